package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"outrider/testbed"
)

func testbedCommand() *cobra.Command {
	customer := &cobra.Command{
		Use: testbed.CustomerCommand, Hidden: true, Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return testbed.ServeCustomer(cmd.Context(), cmd.InOrStdin(), slog.Default())
		},
	}
	collector := &cobra.Command{
		Use: testbed.CollectorCommand, Hidden: true, Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return testbed.ServeCollector(cmd.Context(), cmd.InOrStdin())
		},
	}
	return group("testbed", "Try Outrider against hijacks in a small Internet on this machine", testbedListCommand(), testbedRunCommand(), customer, collector)
}

type scenarioRow struct {
	Name    string `json:"name"`
	Summary string `json:"summary"`
}

func (r scenarioRow) String() string { return r.Name + "\t" + r.Summary }

func testbedListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the scenarios", Args: takes(0, 0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var rows []scenarioRow
		for _, s := range testbed.Scenarios() {
			rows = append(rows, scenarioRow{s.Name, s.Summary})
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), rows...)
		}
		return printTable(cmd.OutOrStdout(), "NAME\tSCENARIO", rows)
	}
	return cmd
}

func testbedRunCommand() *cobra.Command {
	var names []string
	for _, s := range testbed.Scenarios() {
		names = append(names, s.Name)
	}
	cmd := &cobra.Command{
		Use:       "run NAME",
		Short:     "Run one scenario and judge it from outside (needs root)",
		Example:   "  sudo outrider testbed run demo\n  sudo outrider testbed run hijack-inbound --json --keep-logs",
		ValidArgs: names,
	}
	var options testbed.Options
	cmd.Flags().StringVar(&options.Engine, "engine", "ebpf", "the PoPs' RTT engine: ebpf or p4")
	cmd.Flags().BoolVar(&options.KeepLogs, "keep-logs", false, "keep the logs and config files (a failed run always does)")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return usageErrorf("name one scenario: %s", strings.Join(names, ", "))
		}
		index := slices.Index(names, args[0])
		if index < 0 {
			return usageErrorf("there is no scenario %q; choose from %s", args[0], strings.Join(names, ", "))
		}
		if options.Engine != "ebpf" && options.Engine != "p4" {
			return usageErrorf("--engine is ebpf or p4, not %q", options.Engine)
		}
		return runScenario(cmd, testbed.Scenarios()[index], options, *asJSON)
	}
	return cmd
}

func runScenario(cmd *cobra.Command, scenario testbed.Scenario, options testbed.Options, asJSON bool) (err error) {
	if options.Outrider, err = os.Executable(); err != nil {
		return err
	}
	// A closed terminal or pipe should clean up like Ctrl-C. Broken sockets raise SIGPIPE
	// too, so that is only kept from killing us, and the failed write ends the run.
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
	defer stop()
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	printer := scenarioPrinter{out: cmd.OutOrStdout(), asJSON: asJSON, start: time.Now(), broken: stop}
	options.Show = printer.event

	result, err := testbed.Run(ctx, scenario, options)
	printer.result(scenario.Name, result, err)
	if result.Logs != "" {
		fmt.Fprintln(cmd.ErrOrStderr(), "The logs and config files are in", result.Logs)
	}
	if err != nil && !errors.Is(err, testbed.ErrInterrupted) {
		return fmt.Errorf("%s did not pass: %w", scenario.Name, err)
	}
	return err
}

type scenarioPrinter struct {
	out    io.Writer
	asJSON bool
	start  time.Time
	broken context.CancelFunc
}

func (p scenarioPrinter) print(row any, text string) {
	var err error
	if p.asJSON {
		err = printJSON(p.out, row)
	} else {
		_, err = io.WriteString(p.out, text)
	}
	if err != nil {
		p.broken()
	}
}

func (p scenarioPrinter) event(e testbed.Event) {
	row := struct {
		Time     float64        `json:"time"`
		Source   testbed.Source `json:"source"`
		Kind     string         `json:"kind"`
		Incident uint64         `json:"incident,omitempty"`
		PoP      string         `json:"pop,omitempty"`
		Prefix   string         `json:"prefix,omitempty"`
		Text     string         `json:"text"`
	}{float64(e.Time.UnixMicro()) / 1e6, e.Source, e.Kind, e.Incident, e.PoP, e.Prefix, e.Text}
	who := string(e.Source) + " " + e.PoP
	p.print(row, fmt.Sprintf("%7.3f s  %-10s  %-8s  %s\n", e.Time.Sub(p.start).Seconds(), who, e.Kind, printable(e.Text)))
}

func (p scenarioPrinter) result(name string, result testbed.Result, failure error) {
	row := map[string]any{"scenario": name, "passed": failure == nil}
	text := ""
	if failure != nil {
		row["error"] = failure.Error()
	} else {
		text = fmt.Sprintf("\n%s passed in %.1f s\n", name, time.Since(p.start).Seconds())
	}
	if result.Logs != "" {
		row["logs"] = result.Logs
	}
	f := cmp.Or(result.Figures, &testbed.Figures{})
	detected := "first diverted reply to alarm"
	if f.ByProbes {
		detected = "first stolen packet to probe alarm"
	}
	for _, figure := range []struct {
		key, meaning string
		value        *time.Duration
	}{
		{"detect_ms", detected, f.Detect},
		{"order_ms", "first bad update to order", f.Order},
		{"mitigate_ms", "first to last packet at the attacker", f.Mitigate},
		{"reply_to_safe_ms", "first diverted reply to safe", f.ReplyToSafe},
		{"announce_to_safe_ms", "attacker's announcement to safe", f.AnnounceToSafe},
		{"gap_ms", "longest gap after a cut", result.Outages.Gap},
		{"failover_ms", "longest gap after the PoP's death", result.Outages.Failover},
		{"takeover_ms", "leader's death to a new attack's end", result.Outages.Takeover},
	} {
		if figure.value != nil {
			row[figure.key] = millis(*figure.value)
			text += fmt.Sprintf("  %-38s%6d ms\n", figure.meaning, figure.value.Milliseconds())
		}
	}
	if result.Figures != nil {
		row["packets_exposed"] = f.PacketsExposed
		text += fmt.Sprintf("  %-38s%6d\n", "packets exposed", f.PacketsExposed)
	}
	p.print(row, text)
}
