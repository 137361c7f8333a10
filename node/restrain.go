package node

import (
	"context"
	"fmt"
	"reflect"
	"sync"
	"time"

	"outrider/internal/message"
	"outrider/node/restraint"
	"outrider/node/rtt"
)

// maxHoldsListed keeps the status short.
const maxHoldsListed = 5

// restrainer carries out the local action, and probes to learn when it can end.
type restrainer struct {
	n       *Node
	changed chan struct{}

	mu    sync.Mutex
	holds *restraint.Holds
}

func newRestrainer(n *Node) *restrainer {
	return &restrainer{n: n, changed: make(chan struct{}, 1), holds: restraint.New(n.Config.OnAlarm, n.Detector.Window)}
}

// update changes the holds and never waits for the engine.
func (r *restrainer) update(change func(*restraint.Holds) bool) {
	if withHolds(r, change) {
		offer(r.changed, struct{}{})
	}
}

func withHolds[T any](r *restrainer, fn func(*restraint.Holds) T) T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return fn(r.holds)
}

func (r *restrainer) run(ctx context.Context) error {
	var probes sync.WaitGroup
	defer probes.Wait()
	ticker := time.NewTicker(r.n.Detector.Window)
	defer ticker.Stop()
	var inForce []rtt.Restriction
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case now := <-ticker.C:
			for _, alarm := range withHolds(r, func(h *restraint.Holds) []message.Alarm { return h.Due(now) }) {
				probes.Go(func() { r.probe(ctx, alarm) })
			}
			if !failing {
				continue
			}
		case <-r.changed:
		}
		wanted := withHolds(r, (*restraint.Holds).Restrictions)
		if !failing && reflect.DeepEqual(wanted, inForce) {
			continue
		}
		err := r.n.engine.Restrict(wanted)
		if err != nil && !failing {
			r.n.log.Error("the local action is not in force", "error", err)
		} else if err == nil {
			r.n.log.Warn("local action", "pairs_held_back", len(wanted))
		}
		inForce, failing = wanted, err != nil
	}
}

func (r *restrainer) probe(ctx context.Context, alarm message.Alarm) {
	r.n.mu.Lock()
	peer := r.n.sentry.Peer(alarm)
	r.n.mu.Unlock()
	// An answer later than the threshold lifts nothing, but does show that ICMP works.
	way := r.n.wayTo(alarm.Pair.Remote)
	// A probe that cannot be sent lifts nothing either.
	roundTrip, _ := r.n.prober.PingOnce(ctx, peer.Addr(), way, probeWait(alarm))
	if roundTrip == 0 {
		roundTrip, _ = r.n.prober.Connect(ctx, peer, way, probeWait(alarm))
	}
	r.update(func(h *restraint.Holds) bool { return h.Probed(alarm, roundTrip) })
}

func (r *restrainer) describe() (lines []string) {
	held := withHolds(r, (*restraint.Holds).Restrictions)
	for _, restriction := range held[:min(len(held), maxHoldsListed)] {
		lines = append(lines, fmt.Sprintf("traffic of %s is held back by `on_alarm`", restriction.Pair))
	}
	if more := len(held) - maxHoldsListed; more > 0 {
		lines = append(lines, fmt.Sprintf("%d more pairs are held back", more))
	}
	return lines
}
