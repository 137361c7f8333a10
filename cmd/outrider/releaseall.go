package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"outrider/api"
	"outrider/internal/parse"
	"outrider/node"
)

// reachedRow is what became of a hold, or of its end, at the node or at the coordinator.
type reachedRow struct {
	Where   string `json:"where"`
	Reached bool   `json:"reached"`
	// Orders and LocalShifts count those that ended.
	Orders      int      `json:"orders"`
	LocalShifts int      `json:"local_shifts"`
	Problems    []string `json:"problems"`

	done string
}

// bothHolds acts on the node on this host, and then on the coordinator, whatever became of the first.
type bothHolds struct {
	local, needsCoordinator bool
	atNode                  func(context.Context, api.NodeClient) (*api.HoldResponse, error)
	describe                func(*reachedRow, *api.HoldResponse)
	atCoordinator           func(*reachedRow) error
	// withoutCoordinator says what follows from not reaching it.
	withoutCoordinator string
}

func (b bothHolds) run(cmd *cobra.Command) error {
	asJSON := cmd.Flag("json").Value.String() == "true"
	show := func(row reachedRow, err error) error {
		if row.Reached = err == nil; err != nil {
			row.Problems = append(row.Problems, err.Error())
			row.done = "NOT REACHED."
		}
		if row.Problems = list(row.Problems); asJSON {
			return printJSON(cmd.OutOrStdout(), row)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "The %s: %s\n", row.Where, row.done)
		for _, problem := range row.Problems {
			fmt.Fprintf(cmd.OutOrStdout(), "  %s\n", printable(problem))
		}
		return err
	}
	here, there := reachedRow{Where: "node"}, reachedRow{Where: "coordinator"}
	response, nodeErr := askNode(cmd, b.atNode)
	if nodeErr != nil && b.local {
		return nodeErr
	} else if nodeErr == nil {
		here.Problems = response.GetProblems()
		b.describe(&here, response)
	}
	errs := []error{show(here, nodeErr)}
	if len(here.Problems) > 0 {
		errs = append(errs, errors.New("the node did only a part of it"))
	}
	if !b.local {
		err := b.atCoordinator(&there)
		errs = append(errs, show(there, err))
		if err != nil && (nodeErr != nil || b.needsCoordinator) {
			errs = append(errs, errors.New(b.withoutCoordinator))
		} else if err != nil {
			warn(cmd, []string{b.withoutCoordinator})
		}
	}
	return errors.Join(errs...)
}

// withReleaseAll makes cmd release one incident, or with --all everything.
func withReleaseAll(cmd *cobra.Command, one clientFunc) *cobra.Command {
	flags, hold := cmd.Flags(), time.Hour
	all := flags.Bool("all", false, "end all orders and local shifts on this node, and your operator's orders everywhere")
	flags.Var(parsed(&hold, "duration", parse.Duration), "for", "with --all: how long new ones are held back")
	local := flags.Bool("local", false, "with --all: act only on the node on this host")
	everywhere := flags.Bool("everywhere", false, "with --all: end all operators' orders; needs a coordinator's certificate")
	var ended int
	withCoordinator(cmd, func(ctx context.Context, client api.CoordinatorClient, args []string) error {
		if !*all {
			return one(ctx, client, args)
		}
		response, err := client.ReleaseAll(ctx, &api.ReleaseAllRequest{Hold: durationpb.New(hold), OwnOnly: !*everywhere})
		ended = len(response.GetOrders())
		return err
	})
	checkID, callCoordinator := cmd.Args, cmd.RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch {
		case !*all && slices.ContainsFunc([]string{"for", "local", "everywhere"}, flags.Changed):
			return usageErrorf("--for, --local and --everywhere go with --all")
		case !*all:
			return checkID(cmd, args)
		case len(args) > 0:
			return usageErrorf("give an incident's number or --all, not both")
		case *local && *everywhere:
			return usageErrorf("give --local or --everywhere, not both")
		case hold > node.MaxHold:
			return usageErrorf("--for may be at most %s", node.MaxHold)
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !*all {
			return callCoordinator(cmd, args)
		}
		whose := "your operator's PoPs"
		if *everywhere {
			if err := needCoordinatorRole(cmd); err != nil {
				return err
			}
			whose = "any PoP"
		}
		who, why := whoAndWhy(cmd)
		return bothHolds{
			local: *local, needsCoordinator: *everywhere,
			atNode: func(ctx context.Context, client api.NodeClient) (*api.HoldResponse, error) {
				return client.Hold(ctx, &api.HoldRequest{Duration: durationpb.New(hold), User: who, Reason: why})
			},
			describe: describeHold,
			atCoordinator: func(row *reachedRow) error {
				err := callCoordinator(cmd, args)
				row.Orders, row.done = ended, fmt.Sprintf("orders ended: %d. It gives none for %s for %s.", ended, whose, hold)
				return err
			},
			withoutCoordinator: "the other PoPs keep their orders until the leases end; run `outrider release --all --local` on each",
		}.run(cmd)
	}
	return cmd
}

func describeHold(row *reachedRow, response *api.HoldResponse) {
	for _, order := range response.GetBefore().GetOrders() {
		if order.GetRefusal() == "" {
			row.Orders++
		}
	}
	row.LocalShifts = len(response.GetBefore().GetLocalShifts())
	row.done = fmt.Sprintf("orders ended: %d, local shifts ended: %d. It refuses all until %s UTC, or `outrider resume`.", row.Orders, row.LocalShifts, clock(response.GetHeldUntil()))
}

func needCoordinatorRole(cmd *cobra.Command) error {
	cfg, err := ownConfig(cmd)
	if err != nil {
		return err
	}
	id, err := cfg.LoadIdentity()
	if err == nil && !id.Coordinator {
		return usageErrorf("nothing was released: --everywhere needs a coordinator's certificate, and %s has none", id.Name)
	}
	return err
}

func resumeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "resume", Short: "End the hold of `release --all`, on this node and at the coordinator", Args: takes(0, 0)}
	jsonFlag(cmd)
	local := cmd.Flags().Bool("local", false, "act only on the node on this host")
	callCoordinator := withCoordinator(cmd, func(ctx context.Context, client api.CoordinatorClient, _ []string) error {
		_, err := client.Resume(ctx, &api.ResumeRequest{})
		return err
	}).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		who, why := whoAndWhy(cmd)
		return bothHolds{
			local: *local,
			atNode: func(ctx context.Context, client api.NodeClient) (*api.HoldResponse, error) {
				return client.EndHold(ctx, &api.EndHoldRequest{User: who, Reason: why})
			},
			describe: func(row *reachedRow, response *api.HoldResponse) {
				if row.done = "it obeys orders again."; response.GetBefore().GetHeldUntil() == nil {
					row.done = "it was not on hold."
				}
			},
			atCoordinator: func(row *reachedRow) error {
				row.done = "it gives orders again."
				return callCoordinator(cmd, args)
			},
			withoutCoordinator: "a hold at the coordinator stays; run `outrider resume` again when it is back",
		}.run(cmd)
	}
	return cmd
}
