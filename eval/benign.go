package eval

import (
	"slices"

	"outrider/internal/ids"
	"outrider/internal/topology"
	"outrider/sbas/resilience"
)

// The changes that any path has now and then.
const (
	linkFailure   = "link failure"
	innerChange   = "change inside an AS"
	loadBalancing = "load balancing"
)

// benignChanges are drawn equally often. Each touches the first PoP's way, or the target itself.
var benignChanges = []struct {
	kind string
	make func(*stage, *change) (possible bool)
}{
	{linkFailure, (*stage).failLink},
	{"other provider", (*stage).switchProvider},
	{"new provider", (*stage).addProvider},
	{innerChange, func(s *stage, c *change) bool {
		c.after.rewired, c.after.plan = s.onTheWay(), 1
		return true
	}},
	{loadBalancing, func(s *stage, c *change) bool {
		c.after.rewired, c.after.restless = s.onTheWay(), true
		c.after.serve(newPool(s.usual.home[0], s.random, true))
		return true
	}},
	{"host down", func(_ *stage, c *change) bool {
		c.after.serve(nil)
		return true
	}},
	{"host replaced", func(s *stage, c *change) bool {
		c.after.serve(newPool(s.usual.home[0].successor(s.random), s.random, false))
		return true
	}},
	{"firewall", func(_ *stage, c *change) bool {
		c.after.hosts[0] = nil
		return true
	}},
	{"other anycast site", (*stage).switchSite},
	{"new origin", (*stage).changeOrigin},
	{"own more-specific", (*stage).announceSpecific},
	{"congestion", func(s *stage, c *change) bool {
		c.after.congested = s.onTheWay()
		return true
	}},
}

// benign draws a change that is no attack.
func (s *stage) benign() change {
	for {
		kind := pick(s.random, benignChanges)
		if c := (change{kind: kind.kind, before: s.usual, after: copyOf(s.usual)}); kind.make(s, &c) {
			return c
		}
	}
}

func (s *state) serve(pool hostPool) {
	s.home, s.hosts = pool, slices.Repeat([]hostPool{pool}, len(s.hosts))
}

func (s *state) reachesAll() bool {
	return !slices.ContainsFunc(s.paths, func(path []ids.ASN) bool { return path == nil })
}

func (s *stage) onTheWay() ids.ASN { return pick(s.random, s.usual.paths[0]) }

func (s *stage) forewarned() bool { return chance(s.random, forewarnedShare) }

// access returns the link by which the first PoP enters the victim's AS.
func (s *stage) access() [2]ids.ASN {
	path := s.usual.paths[0]
	return [2]ids.ASN{path[len(path)-2], s.victim}
}

func (s *stage) failLink(c *change) bool {
	path := s.usual.paths[0]
	at := s.random.IntN(len(path) - 1)
	c.after = s.relinked(append(s.unused(), [2]ids.ASN{path[at], path[at+1]}), resilience.Announcement{From: s.victim})
	return c.after.paths[0] != nil
}

// switchProvider withdraws the prefix from one neighbour. The link stays up.
func (s *stage) switchProvider(c *change) bool {
	c.after = s.rerouted(links{s.access()}, resilience.Announcement{From: s.victim})
	return c.after.paths[0] != nil
}

// addProvider connects a provider, beside the others or in place of the one that the first PoP uses.
func (s *stage) addProvider(c *change) bool {
	var down links
	if chance(s.random, 0.5) {
		down = links{s.access()}
	}
	if c.after = s.relinked(down, resilience.Announcement{From: s.victim}); s.forewarned() {
		c.neighbors = []ids.ASN{s.spare}
	}
	return slices.ContainsFunc(c.after.paths, func(path []ids.ASN) bool { return slices.Contains(path, s.spare) })
}

// switchSite makes the prefix anycast from two sites, and then withdraws the one that the first PoP uses.
func (s *stage) switchSite(c *change) bool {
	sites := []resilience.Announcement{{From: s.victim}, {From: s.site}}
	twin := newPool(s.usual.home[0].clone(s.random), s.random, false)
	spread := func(sites ...resilience.Announcement) *state {
		next := s.rerouted(nil, sites...)
		for i, path := range next.paths {
			if len(path) > 0 && path[len(path)-1] == s.site {
				next.hosts[i], next.origins[i] = twin, s.site
			}
		}
		return next
	}
	if c.before = spread(sites...); c.before.origins[0] == s.site {
		c.after = spread(sites[0])
	} else {
		c.after = spread(sites[1])
	}
	c.anycast = s.protected && s.forewarned()
	c.origins, c.neighbors = []ids.ASN{s.site}, s.neighbors(s.site, topology.Provider, topology.Peer, topology.Customer)
	return c.before.paths[0] != nil && c.after.paths[0] != nil
}

// changeOrigin has a provider originate the prefix for the victim, whose network stays where it is.
func (s *stage) changeOrigin(c *change) bool {
	provider := pick(s.random, s.providers)
	c.after = s.rerouted(nil, resilience.Announcement{From: provider})
	for i, path := range c.after.paths {
		if c.after.origins[i] = provider; slices.Contains(path, s.victim) {
			c.after.paths[i] = s.usual.paths[i] // the victim's own customer
		} else if path != nil {
			c.after.paths[i] = append(path, s.victim)
		}
	}
	if s.forewarned() {
		c.origins, c.neighbors = []ids.ASN{provider}, s.neighbors(provider, topology.Provider, topology.Peer, topology.Customer)
	}
	return c.after.reachesAll()
}

// announceSpecific has the victim steer half of its prefix through one provider.
func (s *stage) announceSpecific(c *change) bool {
	provider := pick(s.random, s.providers)
	var down links
	for _, neighbor := range s.neighbors(s.victim, topology.Provider, topology.Peer) {
		if neighbor != provider {
			down = append(down, [2]ids.ASN{neighbor, s.victim})
		}
	}
	c.after = s.rerouted(down, resilience.Announcement{From: s.victim})
	c.after.announced, c.allowsSpecific = moreSpecific, s.forewarned()
	return c.after.reachesAll()
}
