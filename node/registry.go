package node

import (
	"errors"
	"os"
	"slices"
	"time"

	"outrider/internal/config"
	"outrider/internal/message"
	"outrider/node/customers"
	"outrider/node/routes"
)

// restoreRegistry lets a node that restarts serve its customers before it hears the coordinator.
func (c *configurer) restoreRegistry() (err error) {
	name := c.n.statePath(customers.File)
	if c.registry, err = customers.Load(name, c.n.Identity); errors.Is(err, customers.ErrDamaged) {
		c.n.log.Error("no enrolled customer is served until the coordinator is heard", "error", err, "kept_as", name+".damaged")
		err = os.Rename(name, name+".damaged")
	}
	return err
}

// takeRegistry refuses an older list, so that a coordinator that lost its store cuts nobody off.
func (c *configurer) takeRegistry(registry message.Registry) {
	if registry.Time.Before(c.registry.Time) {
		c.n.log.Warn("the coordinator's list of customers is older than ours, which we keep; was its store lost?", "its", registry.Time, "ours", c.registry.Time)
		return
	}
	// The same list under a new signature is kept too, since the old signer may be revoked.
	if slices.Equal(registry.Seal.Payload, c.registry.Seal.Payload) && slices.Equal(registry.Seal.Certificate, c.registry.Seal.Certificate) {
		return
	}
	c.registry, c.review = registry, time.Time{}
	c.saveRegistry()
}

func (c *configurer) saveRegistry() {
	_ = c.n.wrote(customers.File, customers.Save(c.n.statePath(customers.File), c.registry)) // the disk has noted it
}

// followRoster takes the present members, grants and revocations.
func (c *configurer) followRoster() {
	c.members, c.review = c.n.Identity.Current().Members, time.Time{}
	// Its owners vouch for each customer still, but the date of a revoked coordinator's list must not keep newer ones out.
	if _, err := message.OpenRegistry(c.n.Identity, c.registry.Seal.Proto()); err != nil {
		c.registry.Time = time.Time{}
	}
}

func (c *configurer) merge(now time.Time) customers.Merged {
	n := c.n
	return customers.Sources{
		Identity: n.Identity, Config: c.file, Members: c.members, Registry: c.registry,
		Fits: func(cfg config.Config) error { return n.routing.Check(n.registryOf(cfg)) },
	}.Merge(now)
}

// reroute gives the routing plane its customers, and what it validates routes against.
func (n *Node) reroute(s *settings) {
	if n.routing == nil {
		return
	}
	registry := n.registryOf(s.cfg)
	registry.Authorisations, registry.VRPs = s.authorisations, s.vrps
	for _, pop := range n.Identity.Roster.PoPs() {
		if !n.linked(pop.Name) {
			registry.Barred = append(registry.Barred, pop.Name)
		}
	}
	if err := n.routing.Update(registry); err != nil {
		n.log.Error("routing does not follow the new settings", "error", err)
	}
}

// rewatch points the detectors at the present home prefixes and rules.
func (n *Node) rewatch(s *settings) {
	set := s.cfg.RouteRules(n.Identity.Roster.AS)
	n.routes.change(func(checker *routes.Checker, now time.Time) { checker.SetRules(now, set) })
	if n.engine == nil {
		return
	}
	if err := n.engine.SetHome(s.cfg.Homes()); err != nil {
		n.log.Error("the detector does not follow the new home prefixes", "error", err)
	}
	n.mu.Lock()
	cleared := n.sentry.SetHome(time.Now(), s.cfg.Homes())
	n.mu.Unlock()
	for _, alarm := range cleared {
		n.publishSurge(alarm)
	}
}

// canServe says whether the running node can take on a config's prefixes and customers.
func (n *Node) canServe(cfg config.Config) bool {
	if n.routing == nil {
		return n.engine != nil && len(cfg.Customers) == 0
	}
	return (n.engine != nil || len(cfg.Prefixes) == 0) && n.routing.Check(n.registryOf(cfg)) == nil
}
