package node

import (
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/alone"
)

const (
	// MaxHold is the longest that a node can be put on hold in one go.
	MaxHold         = 30 * 24 * time.Hour
	maxAlarmsListed = 1000
)

// controls is what an operator can ask of the node itself.
type controls struct {
	api.UnimplementedNodeServer
	n *Node
}

func (c controls) State(context.Context, *api.NodeStateRequest) (*api.NodeState, error) {
	return c.n.state(), nil
}

func (n *Node) state() *api.NodeState {
	f, alarms := n.inForce.Load(), n.raised()
	state := &api.NodeState{
		Pop: string(n.Identity.Name), Health: n.health().Proto(),
		Alarms: message.Map(alarms[:min(len(alarms), maxAlarmsListed)], func(a message.AnyAlarm) string { return message.Clip(a.String()) }),
		LocalShifts: message.Map(f.local, func(s alone.Shift) *api.StandingShift {
			return &api.StandingShift{Remote: s.Remote.String(), Via: string(s.Via), Since: timestamppb.New(s.Since), Verified: s.Verified}
		}),
	}
	refusals := map[ids.Order]string{}
	for _, outcome := range slices.Concat(n.scripts.Outcomes(), f.outcomes) {
		refusals[outcome.Order] = message.Clip(outcome.Refusal)
	}
	for _, o := range f.orders {
		state.Orders = append(state.Orders, &api.HeldOrder{Number: uint64(o.Number), Cure: o.Cure(), Expires: timestamppb.New(o.Expires), Refusal: refusals[o.Number]})
	}
	d := &n.duty
	d.mu.Lock()
	defer d.mu.Unlock()
	state.Coordinator, state.Since, state.Term = string(d.coordinator), timestamppb.New(d.since), uint64(d.book.Term())
	if d.book.Held(time.Now()) {
		state.HeldUntil = timestamppb.New(d.book.HeldUntil())
	}
	return state
}

func (c controls) Hold(ctx context.Context, request *api.HoldRequest) (*api.HoldResponse, error) {
	duration := request.GetDuration().AsDuration()
	if duration <= 0 || duration > MaxHold {
		return nil, status.Errorf(codes.InvalidArgument, "the hold must be above zero and at most %s", MaxHold)
	}
	until := time.Now().Add(duration)
	act := message.Act{User: request.GetUser(), Why: request.GetReason(), What: fmt.Sprintf("end all orders and local shifts on this node, and refuse new ones for %s", duration)}
	response, err := c.n.intervene(ctx, act, func(d *duty) {
		d.book.Hold(until)
		d.told = true
	})
	if err == nil {
		response.HeldUntil = timestamppb.New(until)
	}
	return response, err
}

func (c controls) EndHold(ctx context.Context, request *api.EndHoldRequest) (*api.HoldResponse, error) {
	if before := c.n.state(); before.GetHeldUntil() == nil {
		return &api.HoldResponse{Before: before}, nil
	}
	return c.n.intervene(ctx, message.Act{User: request.GetUser(), Why: request.GetReason(), What: "end the hold on this node"}, func(d *duty) { d.book.Resume() })
}

// intervene makes a person's change, and returns once the routes and then the disk have it.
func (n *Node) intervene(ctx context.Context, act message.Act, change func(*duty)) (*api.HoldResponse, error) {
	response := &api.HoldResponse{Before: n.state()}
	act.Time, act.User, act.Why = time.Now(), message.Clip(act.User), message.Clip(act.Why)
	n.duty.mu.Lock()
	change(&n.duty)
	n.duty.pilot.Note(act)
	n.duty.mu.Unlock()
	n.log.Warn("by hand: "+act.What, "user", act.User, "why", act.Why)
	done := make(chan error, 1)
	select {
	case n.passes <- done:
	case <-ctx.Done():
		return nil, status.Error(codes.DeadlineExceeded, "the node has taken the change, but its routing has not answered yet")
	}
	if err := <-done; err != nil {
		response.Problems = append(response.Problems, message.Clip(fmt.Sprintf("the routes are not yet as they should be: %v", err)))
	}
	if err := n.saveDuty(); err != nil {
		response.Problems = append(response.Problems, message.Clip(fmt.Sprintf("a restart would forget this until there is room to store it: %v", err)))
	}
	return response, nil
}
