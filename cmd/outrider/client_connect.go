package main

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"outrider/internal/parse"
	"outrider/internal/textfile"
	"outrider/sbas/client"
)

// profileCommand makes a command that works from a profile and the keys.
func profileCommand(use, short string, run func(*cobra.Command, client.Setup) error) *cobra.Command {
	var setup client.Setup
	cmd := &cobra.Command{
		Use: use, Short: short,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(setup.Local) == 0 {
				return morePrefixes(&setup.SBASOnly)(cmd, args)
			}
			if len(setup.SBASOnly) == 0 {
				return morePrefixes(&setup.Local)(cmd, args)
			}
			return takes(1, 1)(cmd, args) // a loose prefix could belong to either
		},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if setup.Profile, err = client.ReadProfile(args[0]); err != nil {
				return err
			}
			return run(cmd, setup)
		},
	}
	keyDirFlag(cmd, &setup.Dir)
	cmd.Flags().Var(parsedList(&setup.SBASOnly, "prefix", parse.Prefix), "sbas-only", "your prefixes that the PoPs must keep off the Internet")
	cmd.Flags().Var(parsedList(&setup.Local, "prefix", parse.Prefix), "local", "your networks behind other routers, which need no tunnel")
	return cmd
}

func clientConnectCommand() *cobra.Command {
	return profileCommand("connect PROFILE", "Connect to your PoPs and route through them, until stopped",
		func(cmd *cobra.Command, setup client.Setup) error {
			return client.Connect(cmd.Context(), setup, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
		})
}

func clientPrintCommand() *cobra.Command {
	var output string
	cmd := profileCommand("print PROFILE", "Print wg-quick and BIRD configs that connect without Outrider",
		func(cmd *cobra.Command, setup client.Setup) error {
			files, err := client.Print(setup)
			if err != nil {
				return err
			}
			if setup.FromPool() && len(setup.Tunnels) > 1 {
				warn(cmd, []string{"wg-quick cannot tell that a PoP has died: the backup takes over only when you take the primary's tunnel down. `outrider client connect` fails over by itself"})
			}
			if output != "" {
				return writeClientConfigs(cmd, output, files)
			}
			for _, file := range files {
				if _, err := fmt.Fprintf(cmd.OutOrStdout(), "# ---- %s ----\n%s\n", file.Name, file.Content); err != nil {
					return err
				}
			}
			return nil
		})
	cmd.Flags().StringVarP(&output, "output", "o", "", "write the files into this `directory`")
	return cmd
}

func writeClientConfigs(cmd *cobra.Command, dir string, files []client.File) error {
	for _, file := range files {
		name := filepath.Join(dir, file.Name)
		if old, _ := os.ReadFile(name); holdsData(name) && !client.IsPrinted(old) {
			return fmt.Errorf("%s exists and is not from this command; name another --output", name)
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, file := range files {
		name := filepath.Join(dir, file.Name)
		if err := textfile.Write(name, file.Content, 0o600); err != nil {
			return err
		}
		start := "wg-quick up"
		if file.Name == client.BIRDFile {
			start = "bird -c"
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s; start it with `%s %[1]s`.\n", name, start)
	}
	return nil
}
