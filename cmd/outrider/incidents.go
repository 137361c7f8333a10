package main

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"outrider/api"
)

func incidentsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "incidents", Short: "List the incidents, or follow them as they happen", Args: takes(0, 0),
		Example: "  outrider incidents\n  outrider incidents show 7\n  outrider incidents --follow --json",
	}
	asJSON := jsonFlag(cmd)
	follow := cmd.Flags().BoolP("follow", "f", false, "print the open incidents' events, then each new one")
	cmd.AddCommand(oneIncidentCommand("show", "Show an incident's verdict and timeline",
		func(ctx context.Context, client api.CoordinatorClient, id uint64) (*api.Incident, error) {
			stream, err := client.ListIncidents(ctx, &api.ListIncidentsRequest{Id: id})
			if err != nil {
				return nil, err
			}
			return stream.Recv()
		}))
	return withCoordinator(cmd, func(ctx context.Context, client api.CoordinatorClient, _ []string) error {
		if *follow {
			return followEvents(cmd.Context(), client, cmd.OutOrStdout(), *asJSON)
		}
		return listIncidents(ctx, client, cmd.OutOrStdout(), *asJSON)
	})
}

func listIncidents(ctx context.Context, client api.CoordinatorClient, out io.Writer, asJSON bool) error {
	stream, err := client.ListIncidents(ctx, &api.ListIncidentsRequest{})
	if err != nil {
		return err
	}
	var rows []incidentRow
	err = each(stream, func(incident *api.Incident) error {
		rows = append(rows, wholeIncidentRow(incident))
		return nil
	})
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(out, rows...)
	case len(rows) == 0:
		_, err := fmt.Fprintln(out, "No incident.")
		return err
	}
	return printIncidents(out, rows)
}

func followEvents(ctx context.Context, client api.CoordinatorClient, out io.Writer, asJSON bool) error {
	stream, err := client.FollowEvents(ctx, &api.FollowEventsRequest{})
	if err != nil {
		return err
	}
	err = each(stream, func(event *api.Event) error {
		row := newEventRow(event)
		if asJSON {
			return printJSON(out, row)
		}
		_, err := fmt.Fprintf(out, "%s  #%d  %s  %-8s  %s\n", row.timeText, row.Incident, row.PoP, row.Kind, printable(row.Text))
		return err
	})
	if ctx.Err() != nil {
		return nil //nolint:nilerr // Ctrl-C is how following ends
	}
	return err
}

func mitigateCommand() *cobra.Command {
	return oneIncidentCommand("mitigate", "Approve the cure for an incident that waits for a person",
		func(ctx context.Context, client api.CoordinatorClient, id uint64) (*api.Incident, error) {
			return client.Mitigate(ctx, &api.MitigateRequest{Incident: id})
		})
}

func releaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "release ID", Short: "End an incident's orders, and accept what it saw as normal; or end all orders with --all",
		Example: "  outrider release 7\n  outrider release --all --for 2h --reason 'maintenance'\n  outrider release --all --local",
	}
	return withReleaseAll(cmd, oneIncident(cmd, func(ctx context.Context, client api.CoordinatorClient, id uint64) (*api.Incident, error) {
		return client.Release(ctx, &api.ReleaseRequest{Incident: id})
	}))
}

type incidentFunc func(context.Context, api.CoordinatorClient, uint64) (*api.Incident, error)

func oneIncidentCommand(name, short string, call incidentFunc) *cobra.Command {
	cmd := &cobra.Command{Use: name + " ID", Short: short}
	return withCoordinator(cmd, oneIncident(cmd, call))
}

// oneIncident gives cmd its argument and --json.
func oneIncident(cmd *cobra.Command, call incidentFunc) clientFunc {
	var id uint64
	cmd.Args = cobra.MatchAll(takes(1, 1), func(_ *cobra.Command, args []string) (err error) {
		if id, err = strconv.ParseUint(strings.TrimPrefix(args[0], "#"), 10, 64); err != nil || id == 0 {
			return usageErrorf("%q is not an incident's number; `outrider incidents` lists them", args[0])
		}
		return nil
	})
	asJSON := jsonFlag(cmd)
	return func(ctx context.Context, client api.CoordinatorClient, _ []string) error {
		incident, err := call(ctx, client, id)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), wholeIncidentRow(incident))
		}
		return wholeIncidentRow(incident).printDetail(cmd.OutOrStdout())
	}
}
