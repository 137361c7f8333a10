package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/config"
	"outrider/internal/message"
	"outrider/node"
)

const localTimeout = 10 * time.Second

// ownConfig reads --config. A slip in the file must not keep an operator from the node that runs on the old one.
func ownConfig(cmd *cobra.Command) (config.Config, error) {
	cfg, err := config.Load(cmd.Flag("config").Value.String())
	if cfg.StateDir == "" {
		return cfg, err
	}
	return cfg, nil
}

// askNode calls the node on this host.
func askNode[T any](cmd *cobra.Command, call func(context.Context, api.NodeClient) (*T, error)) (*T, error) {
	cfg, err := ownConfig(cmd)
	if err != nil {
		return nil, err
	}
	conn, err := node.Dial(cfg.StateDir)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(cmd.Context(), localTimeout)
	defer cancel()
	answer, err := call(ctx, api.NewNodeClient(conn))
	if err != nil {
		return nil, errors.New("the node on this host: " + printable(status.Convert(err).Message()))
	}
	return answer, nil
}

// withLocalStatus adds --local, and falls back to it when no coordinator answers. With --json it does not, as the rows differ.
func withLocalStatus(cmd *cobra.Command) *cobra.Command {
	local, federation := cmd.Flags().Bool("local", false, "show the state of the node on this host, with or without a coordinator"), cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) (failure error) {
		asJSON := cmd.Flag("json").Value.String() == "true"
		if !*local {
			if failure = federation(cmd, args); failure == nil || asJSON {
				return failure
			}
		}
		state, err := askNode(cmd, func(ctx context.Context, client api.NodeClient) (*api.NodeState, error) {
			return client.State(ctx, &api.NodeStateRequest{})
		})
		switch {
		case err != nil:
			return cmp.Or(failure, err)
		case asJSON:
			return printJSON(cmd.OutOrStdout(), newNodeRow(state))
		case failure != nil:
			warn(cmd, []string{failure.Error(), "this is only what the node on this host knows"})
		}
		return newNodeRow(state).print(cmd.OutOrStdout())
	}
	return cmd
}

type nodeRow struct {
	PoP         string            `json:"pop"`
	Coordinator string            `json:"coordinator"`
	Since       float64           `json:"since"`
	Term        uint64            `json:"term"`
	Profiled    uint32            `json:"profiled"`
	Alarms      []string          `json:"alarms"`
	AlarmsHeard uint32            `json:"alarms_heard"`
	Gossip      uint32            `json:"gossip_members"`
	Orders      []heldOrderRow    `json:"orders"`
	LocalShifts []localShiftRow   `json:"local_shifts"`
	HeldUntil   float64           `json:"held_until,omitempty"`
	Dropped     map[string]uint64 `json:"dropped"`
	Problems    []string          `json:"problems"`

	sinceText string
}

type heldOrderRow struct {
	Order     uint64  `json:"order"`
	Cure      string  `json:"cure"`
	LeaseEnds float64 `json:"lease_ends"`
	InForce   bool    `json:"in_force"`
	Refusal   string  `json:"refusal"`

	leaseText string
}

func (r heldOrderRow) String() string {
	state := "in force"
	if !r.InForce {
		state = "not in force: " + r.Refusal
	}
	return fmt.Sprintf("%d\t%s\t%s\t%s", r.Order, printable(r.Cure), r.leaseText, printable(state))
}

type localShiftRow struct {
	Remote   string  `json:"remote"`
	Via      string  `json:"via"`
	Since    float64 `json:"since"`
	Verified bool    `json:"verified"`

	sinceText string
}

func (r localShiftRow) String() string {
	return fmt.Sprintf("%s\t%s\t%s\t%t", r.Remote, r.Via, r.sinceText, r.Verified)
}

func newNodeRow(state *api.NodeState) nodeRow {
	health := state.GetHealth()
	row := nodeRow{
		PoP: state.GetPop(), Coordinator: state.GetCoordinator(), Since: unixSeconds(state.GetSince()), sinceText: clock(state.GetSince()), Term: state.GetTerm(),
		Profiled: health.GetProfiled(), Alarms: list(state.GetAlarms()), AlarmsHeard: health.GetAlarmsHeard(), Gossip: health.GetGossipMembers(),
		Orders: list(message.Map(state.GetOrders(), func(o *api.HeldOrder) heldOrderRow {
			return heldOrderRow{o.GetNumber(), o.GetCure(), unixSeconds(o.GetExpires()), o.GetRefusal() == "", o.GetRefusal(), clock(o.GetExpires())}
		})),
		LocalShifts: list(message.Map(state.GetLocalShifts(), func(s *api.StandingShift) localShiftRow {
			return localShiftRow{s.GetRemote(), s.GetVia(), unixSeconds(s.GetSince()), s.GetVerified(), clock(s.GetSince())}
		})),
		Dropped: map[string]uint64{}, Problems: newPoPRow(&api.PopStatus{Health: health}, nil).Problems,
	}
	maps.Copy(row.Dropped, health.GetDropped())
	if state.GetHeldUntil() != nil {
		row.HeldUntil = unixSeconds(state.GetHeldUntil())
	}
	return row
}

func (r nodeRow) print(out io.Writer) error {
	if r.Coordinator == "" {
		fmt.Fprintf(out, "Node %s has had NO COORDINATOR since %s UTC.\n", r.PoP, r.sinceText)
	} else {
		fmt.Fprintf(out, "Node %s has followed coordinator %s since %s UTC, now in term %d.\n", r.PoP, printable(r.Coordinator), r.sinceText, r.Term)
	}
	_, err := fmt.Fprintf(out, "Profiled pairs: %d. Gossip members: %d. Alarms heard: %d. Orders: %d. Local shifts: %d.\n",
		r.Profiled, r.Gossip, r.AlarmsHeard, len(r.Orders), len(r.LocalShifts))
	for _, problem := range r.Problems {
		fmt.Fprintf(out, "At %s, %s.\n", r.PoP, printable(problem))
	}
	for _, cause := range slices.Sorted(maps.Keys(r.Dropped)) {
		fmt.Fprintf(out, "Messages dropped as %s: %d.\n", cause, r.Dropped[cause])
	}
	for _, alarm := range r.Alarms {
		fmt.Fprintf(out, "Alarm: %s.\n", printable(alarm))
	}
	if len(r.Orders) > 0 {
		err = printTable(out, "\nORDER\tCURE\tLEASE ENDS (UTC)\tSTATE", r.Orders)
	}
	if len(r.LocalShifts) > 0 {
		err = printTable(out, "\nLOCAL SHIFT\tBY\tSINCE (UTC)\tVERIFIED", r.LocalShifts)
	}
	return err
}
