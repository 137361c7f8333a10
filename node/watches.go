package node

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"outrider/internal/latest"
	"outrider/internal/message"
	"outrider/node/probe"
	"outrider/node/restraint"
	"outrider/node/rtt"
	"outrider/sbas"
)

const (
	// minInterval is the fastest that any coordinator can make a watch probe.
	minInterval = 100 * time.Millisecond
	// A probe is waited for twice as long as the diverted path takes, within these bounds.
	minProbeWait, maxProbeWait = 300 * time.Millisecond, 1500 * time.Millisecond
	// maxRoutes bounds the heard routes in one measurement.
	maxRoutes = 64
)

// watches runs one goroutine for each watch of the latest assignment.
type watches struct {
	n       *Node
	out     chan<- message.Measurement
	running map[message.WatchID]runningWatch
	group   sync.WaitGroup
}

type runningWatch struct {
	updates latest.Slot[message.Watch]
	cancel  context.CancelFunc
}

func newWatches(n *Node, out chan<- message.Measurement) *watches {
	return &watches{n: n, out: out, running: map[message.WatchID]runningWatch{}}
}

func (ws *watches) match(ctx context.Context, wanted []message.Watch) {
	if ws.n.prober == nil {
		return
	}
	kept := map[message.WatchID]runningWatch{}
	for _, w := range wanted[:min(len(wanted), message.MaxWatches)] {
		r, ok := ws.running[w.ID]
		if ok {
			r.updates.Put(w)
		} else {
			var watchCtx context.Context
			watchCtx, r.cancel = context.WithCancel(ctx)
			r.updates = latest.New[message.Watch]()
			ws.running[w.ID] = r
			ws.group.Go(func() { ws.n.watch(watchCtx, w, r.updates, ws.out) })
		}
		kept[w.ID] = r
	}
	for id, r := range ws.running {
		if _, ok := kept[id]; !ok {
			r.cancel()
		}
	}
	ws.running = kept
}

func (ws *watches) stop() {
	for _, r := range ws.running {
		r.cancel()
	}
	ws.group.Wait()
}

func (n *Node) watch(ctx context.Context, w message.Watch, updates <-chan message.Watch, out chan<- message.Measurement) {
	meter := n.prober.Meter(n.wayTo(w.Alarm.Pair.Remote))
	var started time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case w = <-updates:
		case <-time.After(time.Until(started.Add(max(w.Interval, minInterval)))):
			started = time.Now()
			m := n.measure(ctx, w, meter)
			select {
			case out <- m:
			case <-ctx.Done():
			}
		}
	}
}

func probeWait(a message.Alarm) time.Duration { return min(max(2*a.After, minProbeWait), maxProbeWait) }

// mayProbe keeps another member's alarm from pointing this PoP's probes at its own insides.
func (n *Node) mayProbe(a message.Alarm) bool {
	addr := a.Peer.Addr()
	return a.PoP == n.Identity.Name || addr.IsGlobalUnicast() && !addr.IsPrivate()
}

// measure does one round. The references are probed at the same moment as the
// peer, so that they meet the same queues.
func (n *Node) measure(ctx context.Context, w message.Watch, meter *probe.Meter) message.Measurement {
	wait := probeWait(w.Alarm)
	n.mu.Lock()
	peer, targets := n.sentry.Targets(time.Now(), w, func(remote netip.Prefix) bool { return n.inForce.Load().shifted(remote) || n.secure(remote) })
	n.mu.Unlock()
	references := make([]message.Reference, len(targets))
	var probes sync.WaitGroup
	for i, target := range targets {
		probes.Go(func() {
			answer, _ := n.prober.Ping(ctx, target.Peer.Addr(), probe.Unprotected, max(wait, 2*target.Baseline))
			references[i] = message.Reference{Remote: rtt.RemotePrefix(target.Peer.Addr()), Baseline: target.Baseline, Probe: answer}
		})
	}
	var answer time.Duration
	if n.mayProbe(w.Alarm) {
		answer, _ = meter.Measure(ctx, peer, wait) // a probe that cannot be sent has no answer
	}
	probes.Wait()

	n.mu.Lock()
	m := n.sentry.Measure(time.Now(), w)
	n.mu.Unlock()
	m.Probe, m.Secure = answer, n.secure(w.Alarm.Pair.Remote)
	m.Restricted = withHolds(n.restrainer, func(h *restraint.Holds) bool { return h.Holding(w.Alarm.Pair) })
	m.References = slices.DeleteFunc(references, func(r message.Reference) bool { return r.Probe == 0 })
	for i := range m.Levels {
		m.Levels[i].Retransmits = n.engine.Retransmits(rtt.Pair(m.Levels[i].Pair))
	}
	if n.routing != nil {
		heard := n.routing.Heard(w.Alarm.Pair.Home)
		m.Routes = message.Map(heard[:min(len(heard), maxRoutes)], func(r sbas.Route) message.HeardRoute {
			return message.HeardRoute{Prefix: r.Prefix, Path: r.Path, Age: max(0, time.Since(r.Since))}
		})
	}
	return m
}

// wayTo is the way that traffic to a prefix takes without a cure.
func (n *Node) wayTo(remote netip.Prefix) probe.Way {
	if n.secure(remote) {
		return probe.Own
	}
	return probe.Unprotected
}

func (n *Node) secure(remote netip.Prefix) bool {
	if n.routing == nil {
		return false
	}
	_, ok := n.routing.SecureRoute(remote)
	return ok
}
