package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"outrider/api"
	"outrider/internal/message"
)

type coordinatorRow struct {
	Name      string `json:"name"`
	Operator  string `json:"operator"`
	Address   string `json:"address"`
	Voter     bool   `json:"voter"`
	Leader    bool   `json:"leader"`
	Reachable bool   `json:"reachable"`
	Problem   string `json:"problem,omitempty"`
}

func (r coordinatorRow) String() string {
	said := map[bool]string{true: "yes", false: "no"}
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s", printable(r.Name), printable(cmp.Or(r.Operator, "-")), printable(cmp.Or(r.Address, "-")),
		said[r.Voter], said[r.Leader], said[r.Reachable])
}

func coordinatorsCommand() *cobra.Command {
	cmd := group("coordinators", "List the coordinators, and add or remove voters",
		voterCommand("add", "Give a running coordinator the state and a vote", api.CoordinatorClient.AddVoter),
		voterCommand("remove", "Take a coordinator's vote away", api.CoordinatorClient.RemoveVoter))
	unknown, asJSON := cmd.RunE, jsonFlag(cmd)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return unknown(cmd, args)
		}
		return nil
	}
	return withCoordinator(cmd, func(ctx context.Context, client api.CoordinatorClient, _ []string) error {
		response, err := client.ListCoordinators(ctx, &api.ListCoordinatorsRequest{})
		if err != nil {
			return err
		}
		return printCoordinators(cmd, response, *asJSON)
	})
}

type voterCall func(api.CoordinatorClient, context.Context, *api.VoterRequest, ...grpc.CallOption) (*api.ListCoordinatorsResponse, error)

func voterCommand(verb, short string, change voterCall) *cobra.Command {
	cmd := audited(&cobra.Command{Use: verb + " NAME", Short: short, Args: takes(1, 1)})
	asJSON := jsonFlag(cmd)
	return withCoordinator(cmd, func(_ context.Context, client api.CoordinatorClient, args []string) error {
		ctx, cancel := longCall(cmd)
		defer cancel()
		response, err := change(client, ctx, &api.VoterRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return printCoordinators(cmd, response, *asJSON)
	})
}

func printCoordinators(cmd *cobra.Command, response *api.ListCoordinatorsResponse, asJSON bool) error {
	out := cmd.OutOrStdout()
	rows := message.Map(response.GetCoordinators(), func(c *api.CoordinatorStatus) coordinatorRow {
		return coordinatorRow{c.GetName(), c.GetOperator(), c.GetAddress(), c.GetVoter(), c.GetLeader(), c.GetReachable(), c.GetProblem()}
	})
	if asJSON {
		return printJSON(out, rows...)
	}
	err := printTable(out, "NAME\tOPERATOR\tADDRESS\tVOTER\tLEADER\tREACHABLE", rows)
	for _, row := range rows {
		if row.Problem != "" {
			fmt.Fprintf(out, "%s cannot lead: %s.\n", printable(row.Name), printable(row.Problem))
		}
	}
	if voters := len(slices.DeleteFunc(rows, func(r coordinatorRow) bool { return !r.Voter })); voters%2 == 0 {
		fmt.Fprintf(out, "%d voters survive no more failures than %d do; add or remove one.\n", voters, voters-1)
	}
	return err
}
