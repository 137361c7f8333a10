package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"outrider/api"
)

// The conditions here read a node's own account, for what no packet shows: on whose word it acts, and what it has heard or dropped.

// state returns what `outrider status --local` shows, or nil while the node does not answer.
func (n *node) state() *api.NodeState {
	conn, err := grpc.NewClient("unix://"+filepath.Join(n.settings.StateDir, "node.sock"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return nil
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.Background(), longestSpan)
	defer cancel()
	state, _ := api.NewNodeClient(conn).State(ctx, &api.NodeStateRequest{})
	return state
}

// account is a demand on what each of some nodes says.
func account(want string, pops []string, fits func(*api.NodeState) bool) condition {
	want = "Outrider says that " + want
	return condition{want, func(s span) (string, bool) {
		for _, pop := range pops {
			said := s.after.pops[pop].said
			if said == nil {
				return "PoP " + pop + " does not answer", false
			}
			if health := said.GetHealth(); !fits(said) {
				return fmt.Sprintf("PoP %s follows %q with the orders %v and the local shifts %v; it sees %d members, has heard %d alarms and has dropped %v", pop,
					said.GetCoordinator(), said.GetOrders(), said.GetLocalShifts(), health.GetGossipMembers(), health.GetAlarmsHeard(), health.GetDropped()), false
			}
		}
		return want, true
	}}
}

func ordersAbout(said *api.NodeState, prefix netip.Prefix) []*api.HeldOrder {
	return slices.DeleteFunc(slices.Clone(said.GetOrders()), func(o *api.HeldOrder) bool {
		return o.GetRefusal() != "" || !strings.Contains(o.GetCure(), prefix.String())
	})
}

func shiftsItself(said *api.NodeState, remote netip.Prefix) bool {
	return slices.ContainsFunc(said.GetLocalShifts(), func(s *api.StandingShift) bool { return s.GetRemote() == remote.String() })
}

// ordered: the PoP has a coordinator, and acts on its order about the prefix and not on its own.
func ordered(pop string, prefix netip.Prefix) condition {
	return account(fmt.Sprintf("PoP %s has a coordinator's order for %s", pop, prefix), []string{pop}, func(said *api.NodeState) bool {
		return said.GetCoordinator() != "" && len(ordersAbout(said, prefix)) == 1 && !shiftsItself(said, prefix)
	})
}

// onItsOwn: the PoP has no coordinator and no order about the prefix, and shifts it all the same.
func onItsOwn(pop string, remote netip.Prefix) condition {
	return account(fmt.Sprintf("PoP %s shifts %s with no coordinator and no order", pop, remote), []string{pop}, func(said *api.NodeState) bool {
		return said.GetCoordinator() == "" && len(ordersAbout(said, remote)) == 0 && shiftsItself(said, remote)
	})
}

func leaderless(pops ...string) condition {
	return account("there is no coordinator at PoP "+list(pops), pops, func(said *api.NodeState) bool { return said.GetCoordinator() == "" })
}

func following(pops ...string) condition {
	return account("there is a coordinator at PoP "+list(pops), pops, func(said *api.NodeState) bool { return said.GetCoordinator() != "" })
}

// gossipHas: the PoPs have heard another's alarm by gossip, or none.
func gossipHas(some bool, pops ...string) condition {
	want := map[bool]string{true: "another PoP's alarm", false: "no alarm"}[some]
	return account(fmt.Sprintf("the gossip has %s at PoP %s", want, list(pops)), pops, func(said *api.NodeState) bool {
		return (said.GetHealth().GetAlarmsHeard() > 0) == some
	})
}

func gossipMembers(members uint32, pops ...string) condition {
	return account(fmt.Sprintf("the gossip has %d members at PoP %s", members, list(pops)), pops, func(said *api.NodeState) bool {
		return said.GetHealth().GetGossipMembers() == members
	})
}

func hasDropped(cause string, pops ...string) condition {
	return account(fmt.Sprintf("messages were dropped as %s at PoP %s", cause, list(pops)), pops, func(said *api.NodeState) bool {
		return said.GetHealth().GetDropped()[cause] > 0
	})
}

// noConflict: no number stands for two cures, and no two orders in force are about one of the remote prefixes.
func noConflict(remotes ...netip.Prefix) condition {
	const want = "Outrider says that no two orders share a number or a prefix"
	return condition{want, func(s span) (string, bool) {
		cures, numbers := map[uint64]string{}, map[netip.Prefix]uint64{}
		for _, v := range s.after.pops {
			for _, o := range v.said.GetOrders() {
				if other, taken := cures[o.GetNumber()]; taken && other != o.GetCure() {
					return fmt.Sprintf("order %d is both %q and %q", o.GetNumber(), other, o.GetCure()), false
				}
				cures[o.GetNumber()] = o.GetCure()
			}
			for _, remote := range remotes {
				for _, o := range ordersAbout(v.said, remote) {
					if other, taken := numbers[remote]; taken && other != o.GetNumber() {
						return fmt.Sprintf("orders %d and %d are both about %s", other, o.GetNumber(), remote), false
					}
					numbers[remote] = o.GetNumber()
				}
			}
		}
		return want, true
	}}
}
