package testbed

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"outrider/testbed/traffic"
	"outrider/testbed/wire"
)

// patience bounds every wait. It only ends a hang, and measures nothing.
const patience = time.Minute

// lab is one run of a scenario. Only the goroutine that plays the steps changes it.
type lab struct {
	scenario Scenario
	topology topology
	engine   string
	dir      string
	programs map[string]string
	timeline *timeline
	sniffer  *sniffer

	// fail ends the run from any goroutine. The first cause stands.
	fail       context.CancelCauseFunc
	background sync.WaitGroup
	cleanups   []func() error

	carrier   *wire.Carrier
	hosts     map[string]*host
	lines     map[hop]*wire.Line
	processes []*process
	nodes     map[string]*node
	desk      *node // where the operator's commands run
	follower  follower
	liar      *liar
	streams   map[flow]*traffic.Stream
	trickles  map[flow]*traffic.Trickle
	visitors  map[flow]*traffic.Visitor
	attacks   []*attack
	counters  map[tally]func() (counts, error)
	outages   Outages

	first, latest *view
	beforeCrash   *view
	leaderKilled  time.Time
	standing      []condition
}

// play builds the lab, plays the scenario and takes everything down again.
func (l *lab) play(ctx context.Context) (err error) {
	ctx, l.fail = context.WithCancelCause(ctx)
	defer func() {
		if err != nil && ctx.Err() != nil { // whatever failed next, this came first
			err = context.Cause(ctx)
		}
		l.fail(nil)
		l.close()
	}()
	if l.carrier, err = wire.NewCarrier(); err != nil {
		return err
	}
	l.spawn(ctx, "the delay lines", l.carrier.Run)
	if err := l.playSteps(ctx); err != nil {
		return err
	}
	return errors.Join(l.stopNodes(ctx), context.Cause(ctx))
}

// playSteps ends the traffic when it returns.
func (l *lab) playSteps(ctx context.Context) error {
	ctx, stopTraffic := context.WithCancel(ctx)
	defer stopTraffic()
	if err := l.setUp(ctx); err != nil {
		return err
	}
	if err := l.playAll(ctx, l.scenario.steps); err != nil {
		return err
	}
	return l.confirmStreams(ctx)
}

func (l *lab) playAll(ctx context.Context, steps []step) error {
	for _, step := range steps {
		if err := step(ctx, l); err != nil {
			return err
		}
	}
	return nil
}

func (l *lab) setUp(ctx context.Context) error {
	if err := l.buildInternet(); err != nil {
		return err
	}
	if err := l.startServers(ctx); err != nil {
		return err
	}
	if err := l.startFederation(ctx); err != nil {
		return err
	}
	if err := l.startRouters(); err != nil {
		return err
	}
	l.timeline.notef(kindSetup, "started %d ASes and %d PoPs in network namespaces", len(l.hosts)-len(l.nodes), len(l.nodes))
	if err := l.startTunnels(ctx); err != nil {
		return err
	}
	if err := l.awaitRoutes(ctx); err != nil {
		return err
	}
	l.timeline.notef(kindSetup, "every BGP session is up, and every AS has a route to every other")
	if err := l.startCollector(); err != nil {
		return err
	}
	if err := l.awaitBackbone(ctx); err != nil {
		return err
	}
	if err := l.enrolCustomers(ctx); err != nil {
		return err
	}
	if err := l.startFlows(ctx); err != nil {
		return err
	}
	if err := l.awaitProfiles(ctx); err != nil {
		return err
	}
	if err := l.awaitCollector(ctx); err != nil {
		return err
	}
	if err := l.awaitLocated(ctx); err != nil {
		return err
	}
	if err := l.startVisits(ctx); err != nil {
		return err
	}
	return l.settle(ctx)
}

// settle waits for a span in which every flow moves and no PoP changes
// anything. Its end is the start that later views are compared with.
func (l *lab) settle(ctx context.Context) (err error) {
	if l.latest, err = l.look(); err != nil {
		return err
	}
	_, err = l.advanceUntil(ctx, patience, []condition{untouched(), flowing()})
	l.first = l.latest
	return err
}

// spawn runs a part of the lab in the background. If it fails, so does the run.
func (l *lab) spawn(ctx context.Context, what string, run func(context.Context) error) {
	l.background.Go(func() {
		if err := run(ctx); err != nil && ctx.Err() == nil {
			l.fail(fmt.Errorf("%s: %w", what, err))
		}
	})
}

// connect lays a link. way is its direction from a to b.
func (l *lab) connect(way hop, a, b wire.End, delay time.Duration) (err error) {
	back := hop{from: way.to, to: way.from, backbone: way.backbone}
	a.Namespace, a.Arrived = l.hosts[way.from].ns, l.sniffer.on(back)
	b.Namespace, b.Arrived = l.hosts[way.to].ns, l.sniffer.on(way)
	l.lines[way], l.lines[back], err = l.carrier.Connect(a, b, delay)
	return err
}

// close returns when every process and goroutine has ended. All else goes with the namespaces.
func (l *lab) close() {
	for _, p := range l.processes {
		p.kill()
	}
	l.background.Wait()
	for _, cleanup := range l.cleanups {
		_ = cleanup()
	}
	if l.carrier != nil {
		l.carrier.Close()
	}
	for _, h := range l.hosts {
		_ = h.ns.Close()
	}
}

// waitFor polls until check returns nil.
func waitFor(ctx context.Context, what string, check func() error) error {
	deadline := time.Now().Add(patience)
	for err := check(); err != nil; err = check() {
		if time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s: %w", what, err)
		}
		if err := pause(ctx, 200*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func pause(ctx context.Context, length time.Duration) error {
	select {
	case <-time.After(length):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
