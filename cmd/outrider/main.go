// Command outrider finds BGP hijacks and moves the affected traffic onto a secure backbone.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// version is set by the Makefile.
var version = "unknown"

const (
	exitFailed = 1
	exitUsage  = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := group("outrider", "Find BGP hijacks, and move the affected traffic onto a secure backbone",
		nodeCommand(), coordCommand(), withLocalStatus(statusCommand()), incidentsCommand(), audited(mitigateCommand()), audited(releaseCommand()),
		audited(resumeCommand()), auditCommand(),
		coordinatorsCommand(), backupCommand(), restoreCommand(),
		customersCommand(), clientCommand(), resilienceCommand(),
		initCommand(), rttCommand(), routesCommand(), replayCommand(), historyCommand(), coverageCommand(), configCommand(), federationCommand(), testbedCommand())
	root.Version, root.SilenceErrors, root.SilenceUsage = version, true, true
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	for line := range strings.Lines(err.Error() + "\n") {
		fmt.Fprint(stderr, "outrider: ", line)
	}
	if errors.As(err, new(usageError)) {
		fmt.Fprintf(stderr, "See `%s --help`.\n", cmd.CommandPath())
		return exitUsage
	}
	return exitFailed
}

type usageError struct{ error }

func usageErrorf(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// group makes a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return usageErrorf("there is no command %q; did you mean %q?", args[0], similar[0])
			}
			return usageErrorf("there is no command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

// many is an argument count without a limit.
const many = -1

// takes checks the number of arguments against the command's usage line.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return usageErrorf("an argument is missing; usage: %s", cmd.UseLine())
		case most != many && len(args) > most:
			return usageErrorf("unexpected argument %q; usage: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}
