package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/user"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/metadata"

	"outrider/api"
)

type auditRow struct {
	ID       uint64  `json:"id"`
	Time     float64 `json:"time"`
	Who      string  `json:"who"`
	User     string  `json:"user"`
	Action   string  `json:"action"`
	Incident uint64  `json:"incident,omitempty"`
	Order    uint64  `json:"order,omitempty"`
	What     string  `json:"what"`
	Why      string  `json:"why"`

	timeText string
}

func (r auditRow) String() string {
	who := cmp.Or(r.Who, "(automatic)")
	if r.User != "" {
		who = r.User + "@" + who
	}
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s", r.timeText, printable(who), printable(r.Action), printable(r.What), printable(cmp.Or(r.Why, "-")))
}

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "audit", Short: "List every order and every action of a person, with who and why", Args: takes(0, 0),
		Example: "  outrider audit\n  outrider audit --json --after 1200 >> audit.jsonl",
	}
	asJSON, after := jsonFlag(cmd), cmd.Flags().Uint64("after", 0, "list only the entries after the one with this `id`")
	return withCoordinator(cmd, func(ctx context.Context, client api.CoordinatorClient, _ []string) error {
		stream, err := client.ListAudit(ctx, &api.ListAuditRequest{After: *after})
		if err != nil {
			return err
		}
		var rows []auditRow
		err = each(stream, func(a *api.AuditEntry) error {
			rows = append(rows, auditRow{
				ID: a.GetId(), Time: unixSeconds(a.GetTime()), timeText: clock(a.GetTime()), Who: a.GetWho(), User: a.GetUser(),
				Action: a.GetAction(), Incident: a.GetIncident(), Order: a.GetOrder(), What: a.GetWhat(), Why: a.GetWhy(),
			})
			return nil
		})
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), rows...)
		}
		return printTable(cmd.OutOrStdout(), "TIME (UTC)\tWHO\tACTION\tWHAT\tWHY", rows)
	})
}

// audited gives a command that changes something its --reason.
func audited(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("reason", "", "why, for the audit log")
	return cmd
}

// whoAndWhy returns what a command tells the audit log.
func whoAndWhy(cmd *cobra.Command) (who, why string) {
	if account, err := user.Current(); err == nil {
		who = account.Username
	}
	if flag := cmd.Flags().Lookup("reason"); flag != nil {
		why = flag.Value.String()
	}
	return cmp.Or(os.Getenv("SUDO_USER"), who), why
}

func withWhoAndWhy(ctx context.Context, cmd *cobra.Command) context.Context {
	who, why := whoAndWhy(cmd)
	return metadata.AppendToOutgoingContext(ctx, api.UserKey, who, api.ReasonKey, why)
}
