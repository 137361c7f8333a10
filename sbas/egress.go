package sbas

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"outrider/internal/ids"
	way "outrider/sbas/internal/egress"
	"outrider/sbas/internal/kernel"
)

// The rules lie just before priorityMain, so that what jumps there is never sent on.
const (
	priorityEgressPause = priorityMain - 20
	priorityEgressMain  = priorityMain - 10
	priorityEgress      = priorityMain - 5
)

// egress tells other PoPs what our upstreams offer and, with a metric, chooses among all offers.
type egress struct {
	p *PoP
	// members is indexed by way.PoP: ourselves, and then the remotes.
	members []Member
	own     *offerer
	chooser *chooser // nil without a metric
	// paused keeps all traffic here while the entries of a lost PoP are being removed.
	paused atomic.Bool

	mu     sync.Mutex
	faults map[string]string // by what they are about
}

func newEgress(p *PoP) *egress {
	e := &egress{p: p, members: append([]Member{p.cfg.self()}, p.cfg.remotes()...), faults: map[string]string{}}
	e.own = newOfferer(e)
	if p.cfg.Egress.Metric != "" {
		e.chooser = newChooser(e)
		e.own.start()
	}
	return e
}

// Egress tells by which PoP home traffic leaves for an Internet address, unless a shift or a secure route takes it.
func (p *PoP) Egress(remote netip.Addr) ids.PoP {
	e := p.egress
	if e.chooser == nil || e.paused.Load() || isClosed(p.stopped) {
		return p.cfg.Name
	}
	return e.members[e.chooser.kernel.Lookup(remote.Unmap())].Name
}

func (e *egress) touch(prefix netip.Prefix) {
	e.p.internet.Touch(prefix)
	e.own.touch(prefix)
}

func (e *egress) touchAll() {
	e.p.internet.TouchAll()
	e.own.touchAll()
}

func (e *egress) run(ctx context.Context) error {
	if len(e.members) == 1 {
		return nil
	}
	group, ctx := errgroup.WithContext(ctx)
	start := func(task func(context.Context)) {
		group.Go(func() error {
			task(ctx)
			return nil
		})
	}
	start(e.own.run)
	for _, member := range e.members[1:] {
		start(func(ctx context.Context) { e.serve(ctx, member) })
	}
	if c := e.chooser; c != nil {
		group.Go(func() error { return c.kernel.Run(ctx) })
		start(c.watchLinks)
		start(c.keepSettled)
		for pop := way.Local + 1; int(pop) < len(e.members); pop++ {
			start(func(ctx context.Context) { c.follow(ctx, pop) })
		}
		if e.p.cfg.Egress.Metric == MetricLatency {
			start(c.measure)
		}
	}
	return group.Wait()
}

// report keeps the latest fault of something for the status, and logs the first. A nil err ends it.
func (e *egress) report(about string, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil {
		delete(e.faults, about)
		return
	}
	if _, known := e.faults[about]; !known {
		e.p.cfg.Logger.Warn(about, "error", err)
	}
	e.faults[about] = about + ": " + err.Error()
}

func (e *egress) warnings() []string {
	e.mu.Lock()
	warnings := slices.Sorted(maps.Values(e.faults))
	e.mu.Unlock()
	if e.chooser != nil {
		warnings = append(warnings, e.chooser.detours.warnings()...)
	}
	return warnings
}

func (e *egress) kernelChanged(change kernel.Change) (handled bool) {
	if change.Lost || change.Link != 0 {
		e.own.touchLinks()
	}
	if e.chooser != nil {
		e.chooser.kernel.Changed(change)
	}
	return change.Table == kernel.TableEgress
}

func (p *plan) addEgress(cfg Config, f facts) {
	if cfg.Egress.Metric == "" {
		return
	}
	for _, family := range cfg.families() {
		p.Rules = append(p.Rules, kernel.Rule{Family: family, Priority: priorityEgressMain, Table: kernel.TableMain, MinBits: 1})
		if f.egressPaused {
			p.Rules = append(p.Rules, kernel.Rule{Family: family, Priority: priorityEgressPause, Goto: priorityMain})
		}
	}
	for home := range p.imports.homes {
		p.Rules = append(p.Rules, kernel.Rule{Family: kernel.FamilyOf(home.Addr()), Priority: priorityEgress, From: home, Table: kernel.TableEgress})
	}
}

func (c *checker) checkEgress() {
	e := c.Egress
	switch e.Metric {
	case "":
		c.require(len(e.Avoid) == 0, "egress: avoiding PoPs needs a metric; choose %q to leave here where possible", MetricLocal)
	case MetricLocal, MetricASPath, MetricLatency:
		c.require(len(c.remotes()) > 0, "egress: the metric %q needs a backbone to other PoPs", e.Metric)
	default:
		c.require(false, "egress: the metric %q is not %s, %s or %s", e.Metric, MetricLocal, MetricASPath, MetricLatency)
	}
	for _, name := range e.Avoid {
		c.require(slices.ContainsFunc(c.Members, func(m Member) bool { return m.Name == name }), "egress: %q, which is to be avoided, is not a member", name)
	}
	c.require(0 <= e.Distrust && e.Distrust <= way.MaxDistrust, "egress: the time of distrust, %s, is not between 0 and %s", e.Distrust, way.MaxDistrust)
}
