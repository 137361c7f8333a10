// Package node is the PoP daemon. It joins the detectors, the feeds, gossip, the probes and
// the routing plane to the coordinator, so that none of them waits for another.
package node

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"github.com/oschwald/maxminddb-golang/v2"
	"golang.org/x/sync/errgroup"

	"outrider/internal/identity"
	"outrider/internal/latest"
	"outrider/internal/message"
	"outrider/node/defence"
	"outrider/node/gossip"
	"outrider/node/locate"
	"outrider/node/probe"
	"outrider/node/routes/reference"
	"outrider/node/script"
	"outrider/node/sentry"
	"outrider/sbas"
)

// Node is a running PoP.
type Node struct {
	*Plan
	log *slog.Logger
	// memberAddresses are those of the roster at the start.
	memberAddresses map[netip.Addr]bool

	// engine is nil on a PoP that can have no home prefix, overlay in a federation of one, and prober where both are and no target is named.
	engine     engine
	planner    *defence.Planner
	restrainer *restrainer
	overlay    *gossip.Overlay
	prober     *probe.Prober
	surveyor   *surveyor
	uplink     *uplink
	routes     *routeWatch
	feeds      *feeds
	scripts    *script.Runner

	stateDir *os.File
	disk     disk
	duty     duty
	relay    *relay
	// unsaved wakes keepDuty. Each channel in passes asks for a pass over the orders, and gets its result.
	unsaved chan struct{}
	passes  chan chan<- error

	// alarms, this PoP's, and gossiped, its old ones that others still hold, are on their way to announceAlarms.
	alarms      chan ownAlarm
	gossiped    chan message.AnyAlarm
	assignments latest.Slot[message.Assignment]
	registries  latest.Slot[message.Registry]
	settings    atomic.Pointer[settings]
	// origins is nil without `probes.asn_mmdb`.
	origins atomic.Pointer[maxminddb.Reader]
	// configured is closed once the settings are as complete as they will be for now.
	configured chan struct{}
	// inForce is what the last pass over the orders achieved.
	inForce atomic.Pointer[inForce]

	mu      sync.Mutex
	sentry  *sentry.Sentry
	passing locate.Passing
}

// Run runs a node until ctx ends, then removes all that it added to the host.
// Each plan from reloads replaces the parts of the first that can change while running.
func Run(ctx context.Context, plan *Plan, reloads <-chan *Plan, log *slog.Logger) (err error) {
	n := &Node{
		Plan: plan, log: log, uplink: newUplink(), configured: make(chan struct{}),
		assignments: latest.New[message.Assignment](), registries: latest.New[message.Registry](),
		alarms: make(chan ownAlarm, backlog), gossiped: make(chan message.AnyAlarm, backlog),
		relay: newRelay(), unsaved: make(chan struct{}, 1), passes: make(chan chan<- error),
		sentry: sentry.New(plan.Identity.Name, plan.Detector, plan.Identity),
	}
	n.memberAddresses = addressesOf(plan.Identity.Roster)
	n.routes, n.feeds = newRouteWatch(n), &feeds{n: n, failed: make(chan error, 1)}
	n.restrainer, n.surveyor = newRestrainer(n), newSurveyor(n)
	n.origins.Store(plan.asnDatabase)
	plan.heard, plan.activeHosts = n.routes.observe, n.activeHosts
	c := newConfigurer(n)
	n.inForce.Store(&inForce{})
	defer func() { err = errors.Join(err, n.close()) }()
	if err := n.open(c); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	start := func(run func(context.Context) error) { group.Go(func() error { return run(ctx) }) }
	if n.engine != nil {
		start(func(ctx context.Context) error { return n.engine.Run(ctx, n.observe) })
		start(n.tendProfiles)
		if n.Config.OnAlarm != nil {
			start(n.restrainer.run)
		}
	}
	if n.prober != nil {
		start(n.surveyor.run)
	}
	if n.overlay != nil {
		start(n.overlay.Run)
		start(func(ctx context.Context) error { return n.relay.run(ctx, n.uplink.relayed) })
	}
	if n.routing != nil {
		start(n.routing.Run)
		start(n.tapBackbone)
	}
	start(func(ctx context.Context) error { return c.run(ctx, reloads) })
	start(n.routes.run)
	start(n.routes.keepSaving)
	start(func(ctx context.Context) error {
		return reference.Keep(ctx, n.log, n.Config.Geography, n.routes.change)
	})
	start(n.scripts.Run)
	start(n.announceAlarms)
	start(n.attend)
	start(n.obey)
	start(n.keepDuty)
	start(n.serveControl)
	log.Info("node is running", "pop", n.Identity.Name, "prefixes", len(n.Prefixes), "rules", len(n.Config.Rules.Rules), "feeds", len(n.Config.Feeds))
	return group.Wait()
}

func (n *Node) open(c *configurer) (err error) {
	if n.stateDir, err = lockStateDir(n.Config.StateDir); err != nil {
		return err
	}
	if err := n.restoreDuty(); err != nil {
		return err
	}
	if n.detects() {
		if err := n.openDetector(); err != nil {
			return err
		}
	}
	// What is restored below is kept only where it is about a present home prefix or rule.
	if err := c.restoreRegistry(); err != nil {
		return err
	}
	c.settle()
	if err := n.routes.restore(); err != nil {
		return err
	}
	if n.scripts, err = script.Open(n.statePath(scriptsFile), n.log, func() { offer(n.uplink.news, struct{}{}) }); err != nil {
		return err
	}
	if n.engine != nil {
		if err := n.restoreProfiles(); err != nil {
			return err
		}
	}
	federated := len(n.Identity.Roster.PoPs()) > 1
	// A lone node that only checks routes needs no privileges.
	if federated || n.engine != nil || len(n.Config.Probes.Targets) > 0 {
		cfg := probe.Config{Rate: n.Config.Probes.Rate}
		if n.routing != nil {
			cfg.Mark = sbas.ProbeMark
		}
		if n.prober, err = probe.Open(cfg); err != nil {
			return err
		}
	}
	if federated {
		var options []gossip.Option
		if n.Config.Backbone.Kind != "" {
			options = append(options, gossip.OverBackbone(func(m identity.Member) bool { return n.linked(m.Name) }))
		}
		n.overlay, err = gossip.Open(n.Identity, n.Config.Bind(n.Identity.GossipAddr()), n.log, n.hear, options...)
	}
	return err
}

func (n *Node) openDetector() (err error) {
	// The plan has given the warnings.
	if n.planner, _, err = defence.NewPlanner(n.Config.Geography); err != nil {
		return err
	}
	n.engine, err = n.openEngine()
	return err
}

func (n *Node) close() error {
	var errs []error
	if n.planner != nil {
		errs = append(errs, n.planner.Close())
	}
	if n.engine != nil {
		errs = append(errs, n.engine.Close())
	}
	if n.prober != nil {
		errs = append(errs, n.prober.Close())
	}
	if n.stateDir != nil {
		errs = append(errs, n.stateDir.Close())
	}
	return errors.Join(errs...)
}
