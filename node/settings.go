package node

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"time"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/latest"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/node/customers"
	"outrider/node/routes"
	"outrider/sbas"
)

// vrpWait is how long the feeds and the first hello wait for RPKI data that they rely on.
const vrpWait = 15 * time.Second

// settings is what a reload, an enrolment or new RPKI data can change. One value is never changed.
type settings struct {
	// cfg is the file's, with the enrolled customers.
	cfg            config.Config
	vrps           *rpki.Set
	prefixes       []message.EnrolledPrefix
	offer          *message.TunnelOffer
	authorisations []sbas.Authorisation
	owners         []message.EnrolledPrefix
	// members have the roster's present grants.
	members []identity.Member
	// targets are the enrolled ones.
	targets []message.Target
	// refusals name the enrolled customers that are left out.
	refusals []message.Refusal
	// advice is about the ROAs and deeds; trouble about the RPKI data itself.
	advice, trouble []string
}

func (s *settings) warnings() []string { return slices.Concat(s.trouble, s.advice) }

// configurer keeps the settings, the feeds and the RPKI source in step with the config and the registry.
type configurer struct {
	n        *Node
	file     config.Config
	members  []identity.Member
	registry message.Registry
	// review is when the settings are worked out again; zero after a change to the three above.
	review time.Time
	// newRules says that the detectors have yet to meet the file's rules; rewatched that the feeds and the standing routes have.
	newRules, rewatched bool

	steady    rpki.Steady
	delivered time.Time
	sets      latest.Slot[*rpki.Set]
	stopVRPs  func()
}

func newConfigurer(n *Node) *configurer {
	c := &configurer{n: n, file: n.Config, members: n.Identity.Current().Members, newRules: true, stopVRPs: func() {}}
	n.settings.Store(&settings{cfg: n.Config, advice: n.advice})
	if n.VRPs != nil {
		c.take(n.VRPs)
	}
	return c
}

func (c *configurer) run(ctx context.Context, reloads <-chan *Plan) error {
	n := c.n
	defer func() {
		c.stopVRPs()
		for _, f := range n.feeds.list() {
			f.stop()
		}
	}()
	c.startVRPs(ctx, n.Plan)
	c.awaitVRPs(ctx)
	close(n.configured)
	c.startFeeds(ctx)
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	changed := n.Identity.Changed()
	c.followRoster()
	for wasReloaded := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case err := <-n.feeds.failed:
			if !wasReloaded {
				return err
			}
			n.log.Error("a feed cannot start", "error", err)
		case set := <-c.sets:
			c.take(set)
		case registry := <-n.registries:
			c.takeRegistry(registry)
		case now := <-ticker.C:
			n.feeds.check(now)
			if n.disk.failing(customers.File) {
				c.saveRegistry()
			}
		case <-changed:
			changed = n.Identity.Changed()
			c.followRoster()
		case plan := <-reloads:
			wasReloaded = true
			c.reload(ctx, plan)
		}
		if c.settle(); c.rewatched {
			c.recheck(ctx)
		}
	}
}

func (c *configurer) take(set *rpki.Set) {
	c.delivered = time.Now()
	c.steady.Offer(c.delivered, set)
}

func (c *configurer) startVRPs(ctx context.Context, plan *Plan) {
	c.stopVRPs()
	c.sets = latest.New[*rpki.Set]()
	if plan.VRPs != nil {
		c.take(plan.VRPs)
	}
	sets := c.sets
	c.stopVRPs = background(ctx, func(ctx context.Context) { c.n.followVRPs(ctx, plan.Config, plan.vrpsModified, sets) })
}

// awaitVRPs keeps routes that are allowed for being RPKI-valid from all raising alarms at the
// start, and the first enrolment from lacking the terms that an order in force rests on.
func (c *configurer) awaitVRPs(ctx context.Context) {
	cfg := c.n.settings.Load().cfg
	needed := slices.ContainsFunc(cfg.Rules.Rules, func(r rules.Rule) bool { return r.AcceptRPKIValid }) ||
		slices.ContainsFunc(cfg.Prefixes, func(p config.Prefix) bool { return p.Mode != message.Observe })
	if cfg.RTRServer == "" || !needed {
		return
	}
	select {
	case set := <-c.sets:
		c.take(set)
		c.settle()
	case <-time.After(vrpWait):
	case <-ctx.Done():
	}
}

func (c *configurer) startFeeds(ctx context.Context) {
	c.rewatched = false
	c.n.feeds.match(ctx, c.n.settings.Load().cfg.Feeds, withChecker(c.n.routes, (*routes.Checker).Interest))
}

// reload takes over what can change while running.
func (c *configurer) reload(ctx context.Context, plan *Plan) {
	n, old := c.n, c.file
	cfg, ignored := reloaded(old, plan.Config, n.canServe(plan.Config))
	if len(ignored) > 0 {
		n.log.Warn("these changes need a restart: " + strings.Join(ignored, ", "))
	}
	sameSource := cfg.RPKIFile == old.RPKIFile && cfg.RTRServer == old.RTRServer
	if !sameSource {
		c.steady = rpki.Steady{}
	}
	if !sameSource || cfg.RPKIFile != "" {
		c.startVRPs(ctx, plan)
	}
	if err := n.routes.mergeHistory(); err != nil {
		n.log.Error("keeping the link history read before", "error", err)
	}
	n.origins.Store(plan.asnDatabase)
	c.file, c.review, c.newRules = cfg, time.Time{}, true
	c.followRoster()
	c.settle()
	c.recheck(ctx)
	n.log.Info("config is reloaded", "rules", len(cfg.Rules.Rules), "feeds", len(cfg.Feeds))
}

// recheck brings the feeds and the upstreams' standing routes to the present rules.
func (c *configurer) recheck(ctx context.Context) {
	c.startFeeds(ctx)
	if c.n.routing != nil {
		if err := c.n.routing.Refresh(ctx); err != nil {
			c.n.log.Warn("the upstreams' standing routes were not checked against the new rules", "error", err)
		}
	}
}

// settle publishes the settings that follow from the config, the registry and the RPKI data.
func (c *configurer) settle() {
	n, old, now := c.n, c.n.settings.Load(), time.Now()
	next := *old
	use, held := c.steady.Current(now)
	if !now.Before(c.review) || use != old.vrps {
		merged := c.merge(now)
		c.review, next.vrps, next.offer = merged.Review, use, customers.Offer(c.file)
		next.cfg, next.authorisations, next.refusals = merged.Config, merged.Authorisations, merged.Refusals
		next.prefixes, next.advice = enrol(next.cfg, n.Identity.Roster, use)
		next.members, next.owners = c.members, merged.Owners
		_, next.targets = configuredTargets(next.cfg)
		next.advice = append(next.advice, merged.Warnings...)
		n.routes.change(func(checker *routes.Checker, now time.Time) { checker.SetVRPs(now, use) })
		n.reroute(&next)
		if !slices.Equal(old.cfg.Prefixes, next.cfg.Prefixes) || c.newRules {
			n.rewatch(&next)
			c.newRules, c.rewatched = false, true
		}
	}
	next.trouble = vrpTrouble(next.cfg, use, held, c.delivered)
	n.settings.Store(&next)
	for _, warning := range next.warnings() {
		if !slices.Contains(old.warnings(), warning) {
			n.log.Warn(warning)
		}
	}
	for _, refusal := range next.refusals {
		if !slices.Contains(old.refusals, refusal) {
			n.log.Warn(refusal.Reason, "customer", refusal.From)
		}
	}
	if !slices.Equal(old.prefixes, next.prefixes) || !reflect.DeepEqual(old.offer, next.offer) || !reflect.DeepEqual(old.targets, next.targets) {
		n.uplink.startOver()
	}
}

// reloaded returns the running config with the new one's changeable parts, and the keys of the other changes.
// Prefixes and customers can change only where the node has the parts to serve them.
func reloaded(running, next config.Config, servable bool) (cfg config.Config, ignored []string) {
	cfg = running
	cfg.Rules, cfg.Feeds, cfg.RPKIFile, cfg.RTRServer = next.Rules, next.Feeds, next.RPKIFile, next.RTRServer
	cfg.ScriptTimeout, cfg.Policy, cfg.ObserveAlone = next.ScriptTimeout, next.Policy, next.ObserveAlone
	cfg.Probes = next.Probes
	cfg.Probes.Rate = running.Probes.Rate
	cfg.Prefixes = message.Map(running.Prefixes, func(p config.Prefix) config.Prefix {
		// A prefix that is gone from the file must not go on being mitigated.
		p.Mode = message.Observe
		if i := slices.IndexFunc(next.Prefixes, func(q config.Prefix) bool { return q.Prefix == p.Prefix }); i >= 0 {
			p.Mode = next.Prefixes[i].Mode
		}
		return p
	})
	if servable {
		cfg.Prefixes, cfg.Customers = next.Prefixes, next.Customers
	}
	for key, same := range map[string]bool{
		"identity": cfg.Identity == next.Identity, "state_dir": cfg.StateDir == next.StateDir, "listen": cfg.Listen == next.Listen,
		"quorum": cfg.Quorum == next.Quorum, "backbone": reflect.DeepEqual(cfg.Backbone, next.Backbone),
		"coordinator.embed": cfg.EmbedCoordinator == next.EmbedCoordinator, "probes.rate": cfg.Probes.Rate == next.Probes.Rate,
		"prefixes": slices.Equal(cfg.Prefixes, next.Prefixes), "upstreams": slices.Equal(cfg.Upstreams, next.Upstreams),
		"detector": reflect.DeepEqual(cfg.Detector, next.Detector), "tunnel": reflect.DeepEqual(cfg.Tunnel, next.Tunnel),
		"geography": cfg.Geography.Equal(next.Geography), "on_alarm": reflect.DeepEqual(cfg.OnAlarm, next.OnAlarm),
		"egress": reflect.DeepEqual(cfg.Egress, next.Egress), "customers": reflect.DeepEqual(cfg.Customers, next.Customers),
	} {
		if !same {
			ignored = append(ignored, key)
		}
	}
	slices.Sort(ignored)
	return cfg, ignored
}
