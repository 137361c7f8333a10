package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"outrider/coord/decide"
	"outrider/internal/config"
	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/replay"
)

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "replay [--config FILE] [--home PREFIX...] FILE...",
		Short:   "Run the detectors and the coordinator over captures and BGP files",
		Example: "  outrider replay --home 192.0.2.0/24 monday.pcap.gz tuesday.pcap.gz\n  outrider replay --config prefixes.yml updates.*.bz2",
		Args:    takes(1, many),
	}
	var homes []netip.Prefix
	var surge, profile time.Duration
	var surgeShare float64
	configName, asJSON := cmd.Flags().StringP("config", "c", "", "an Outrider, ARTEMIS or BGPalerter config `file`"), jsonFlag(cmd)
	history := cmd.Flags().String("history", "", "a link history `file` from 'outrider history load', for the type N check")
	homeFlag(cmd, &homes)
	cmd.Flags().Var(parsedFlag{kind: "time", set: func(text string) (err error) {
		surge, surgeShare, err = parse.Surge(text)
		return err
	}}, "surge", "how far above its profile a round trip must rise, as a time or a percentage (default 10ms)")
	cmd.Flags().Var(parsed(&profile, "time", parse.Duration), "profile", "how long each prefix is watched before it is judged (default 5s)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		homes, files, err := splitHomes(homes, args)
		if err != nil {
			return err
		}
		cfg := config.Default()
		if *configName != "" {
			if cfg, err = config.Load(*configName); err != nil {
				return err
			}
		}
		if len(homes) > 0 {
			cfg.Prefixes = message.Map(homes, func(home netip.Prefix) config.Prefix { return config.Prefix{Prefix: home} })
		}
		if cmd.Flags().Changed("surge") {
			cfg.Detector.Surge, cfg.Detector.SurgeShare = surge, surgeShare
		}
		cfg.Detector.Profile = cmp.Or(profile, cfg.Detector.Profile)
		result, err := replay.Run(cmd.Context(), replay.Input{Config: cfg, Files: files, History: *history})
		warn(cmd, result.Warnings)
		switch {
		case errors.Is(err, replay.ErrNoHome):
			return usageErrorf("%w; name them with --home, or under `prefixes` in --config", err)
		case errors.Is(err, replay.ErrNoRules):
			return usageErrorf("%w; give a --config that has some, which `outrider init` can write", err)
		case err != nil:
			return err
		}
		rows := replayRows(result.Incidents)
		switch {
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), rows...)
		case len(rows) == 0:
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "No incident. Prefix pairs judged: %d. BGP updates checked: %d.\n", result.Profiled, result.Updates)
			return err
		}
		return printIncidents(cmd.OutOrStdout(), rows)
	}
	return cmd
}

// replayRows gives each route and each remote prefix its own row, also where one incident holds several.
func replayRows(incidents []decide.Incident) []incidentRow {
	var rows []incidentRow
	var parts []decide.Incident
	for _, incident := range incidents {
		if parts = append(parts, incident.Parts...); incident.Parts == nil {
			parts = append(parts, incident)
		}
	}
	for _, incident := range parts {
		wire := incident.Proto()
		if wire.GetRoute() != nil {
			rows = append(rows, newIncidentRow(wire, nil))
		}
		for _, surge := range wire.GetSurges() {
			row := newIncidentRow(wire, surge)
			if surge.GetCleared() && incident.State == decide.Ongoing {
				row.State = string(decide.Resolved)
			}
			rows = append(rows, row)
		}
	}
	slices.SortStableFunc(rows, func(a, b incidentRow) int {
		return cmp.Or(cmp.Compare(a.Started, b.Started), cmp.Compare(a.Prefix, b.Prefix))
	})
	return rows
}
