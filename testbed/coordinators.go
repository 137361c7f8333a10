package testbed

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"time"
)

// threeCoordinators gives every PoP one, as a process of its own, so that killing it leaves the node running.
func threeCoordinators(t *topology) {
	for i := range t.pops {
		t.pops[i].coordinator = true
	}
	t.beside, t.asked = true, true
}

// launchCoordinators starts those that belong beside a node and are not running.
func (l *lab) launchCoordinators() (err error) {
	for _, p := range l.topology.pops {
		if n := l.nodes[p.name]; l.topology.beside && p.coordinator && n.coord == nil {
			if n.coord, err = l.start(n.host, "coord", exec.Command(l.programs["outrider"], "coord", "--config", n.config)); err != nil {
				return err
			}
		}
	}
	return nil
}

// voter is a row of `outrider coordinators`.
type voter struct {
	Name                     string
	Voter, Leader, Reachable bool
}

// awaitLeader waits until one coordinator leads and reaches all others.
func (l *lab) awaitLeader(ctx context.Context) (leader string, err error) {
	err = waitFor(ctx, "a leader that reaches every coordinator", func() error {
		voters, err := rowsOf[voter](ctx, l, "coordinators")
		if err != nil {
			return err
		}
		i := slices.IndexFunc(voters, func(v voter) bool { return v.Leader })
		if i < 0 || slices.ContainsFunc(voters, func(v voter) bool { return !v.Voter || !v.Reachable }) {
			return fmt.Errorf("the coordinators are %+v", voters)
		}
		leader = voters[i].Name
		return nil
	})
	return leader, err
}

// clusterWhole waits until the leader reaches every coordinator.
func clusterWhole() step {
	return withLeader(func(string) []step { return nil })
}

// withLeader plays steps that depend on who leads.
func withLeader(steps func(leader string) []step) step {
	return func(ctx context.Context, l *lab) error {
		leader, err := l.awaitLeader(ctx)
		if err != nil {
			return err
		}
		l.timeline.notef(kindCheck, "Outrider says that %s leads, and reaches every coordinator", leader)
		return l.playAll(ctx, steps(leader))
	}
}

// askFrom requires that a command on a PoP's host reaches the leader.
func askFrom(pop string) step {
	return func(ctx context.Context, l *lab) error {
		if err := waitFor(ctx, "`outrider status` to work at PoP "+pop, func() error {
			_, err := l.command(ctx, l.nodes[pop], "status", "--json")
			return err
		}); err != nil {
			return err
		}
		l.timeline.notef(kindCheck, "`outrider status` at PoP %s reaches the coordinator", pop)
		return nil
	}
}

func (n *node) killCoordinator() {
	if n.coord != nil {
		n.coord.kill()
		<-n.coord.ended
		n.coord = nil
	}
}

// killLeader sends SIGKILL to the coordinator that leads.
func killLeader() step {
	return func(ctx context.Context, l *lab) error {
		leader, err := l.awaitLeader(ctx)
		if err != nil {
			return err
		}
		l.timeline.notef(kindAction, "the leader, %s, is killed", leader)
		l.leaderKilled = time.Now()
		l.nodes[leader].killCoordinator()
		return nil
	}
}

// timeTakeover notes how long after the leader's death the latest attack got its last packet.
func timeTakeover() step {
	return func(_ context.Context, l *lab) error {
		l.outages.Takeover = between(l.leaderKilled, l.attacks[len(l.attacks)-1].last)
		return nil
	}
}

// killCoordinators sends SIGKILL to all that run.
func killCoordinators() step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "every coordinator is killed")
		for _, n := range l.nodes {
			n.killCoordinator()
		}
		return nil
	}
}

// reviveCoordinators starts them again.
func reviveCoordinators() step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "every coordinator is started again")
		return l.launchCoordinators()
	}
}
