package eval

import (
	"net/netip"
	"slices"

	"outrider/coord/fusion"
	"outrider/internal/ids"
	"outrider/sbas/resilience"
)

// state is the Internet before or after a change.
type state struct {
	down links
	// paths has the ASes that each PoP's packets to the target cross, and others those to other ASes, as they are asked for.
	paths  [][]ids.ASN
	others map[ids.ASN][][]ids.ASN
	// hosts has what answers each PoP, or nil; home is what answers the owner's own PoP.
	hosts []hostPool
	home  hostPool
	// diverted says whose packets an attack takes.
	diverted []bool
	// origins has the AS that each PoP's routes give for the target's address.
	origins []ids.ASN
	// rewired is an AS whose inner routes follow another plan, which changes with every round if it is restless.
	rewired, plan     ids.ASN
	restless          bool
	congested, covert ids.ASN
	// announced is the prefix of the collectors' paths.
	announced netip.Prefix
	collected [][]ids.ASN
}

// change is one attack or one benign event.
type change struct {
	kind          string
	before, after *state
	// plane is empty unless it is an attack; traits are then its other properties.
	plane  fusion.Plane
	traits []string
	// anycast is the owner's mark. The owner's config allows these origins and first hops beside the usual.
	anycast            bool
	origins, neighbors []ids.ASN
	allowsSpecific     bool
}

// stage is a network with a target in it.
type stage struct {
	*network
	protected, configured, tls bool
	usual                      *state
}

func newStage(w *world) *stage {
	s := &stage{network: newNetwork(w), protected: chance(w.random, protectedShare)}
	s.configured, s.tls = s.protected && chance(w.random, configuredShare), chance(w.random, tlsShare)
	s.usual = &state{down: w.unused(), others: map[ids.ASN][][]ids.ASN{}, home: newPool(newHost(w.random), w.random, chance(w.random, balancedShare))}
	s.usual = s.rerouted(nil, resilience.Announcement{From: w.victim})
	return s
}

// copyOf returns a state that can be changed without touching the old one.
func copyOf(old *state) *state {
	s := *old
	s.paths, s.hosts, s.origins, s.diverted = slices.Clone(s.paths), slices.Clone(s.hosts), slices.Clone(s.origins), slices.Clone(s.diverted)
	return &s
}

// rerouted returns the state once the announcements have spread, with more links down for the prefix alone.
func (s *stage) rerouted(down links, announcements ...resilience.Announcement) *state {
	return s.reroutedFrom(s.usual, down, announcements...)
}

func (s *stage) reroutedFrom(old *state, down links, announcements ...resilience.Announcement) *state {
	next := copyOf(old)
	s.converge(slices.Concat(old.down, down), announcements...)
	next.paths, next.announced, next.collected = s.paths(s.popASes()), prefix, s.paths(s.collectors)
	next.hosts, next.origins, next.diverted = slices.Repeat([]hostPool{old.home}, len(s.pops)), slices.Repeat([]ids.ASN{s.victim}, len(s.pops)), make([]bool, len(s.pops))
	return next
}

// relinked returns the state with other links down, for every prefix.
func (s *stage) relinked(down links, announcement resilience.Announcement) *state {
	next := copyOf(s.usual)
	next.down, next.others = down, map[ids.ASN][][]ids.ASN{}
	return s.reroutedFrom(next, nil, announcement)
}

// tactic is one choice of an attacker's, which is independent of the others.
type tactic struct {
	share   float64
	yes, no string
}

var (
	near     = tactic{nearShare, "near", "far"}
	forged   = tactic{0.5, "forged origin", "own origin"}
	specific = tactic{0.5, "more-specific", "exact prefix"}
	withheld = tactic{withheldShare, "kept from the collectors", "open to the collectors"}
	covert   = tactic{covertShare, "covert", "overt"}

	tactics = []tactic{near, forged, specific, withheld, covert}
	planes  = []fusion.Plane{fusion.Blackhole, fusion.Imposture, fusion.Interception}
)

// Traits that follow from the others.
const silentBlackhole, byProvider = "BH with silent routers", "by the victim's provider"

// attack draws a hijack.
func (s *stage) attack() change {
	plane := pick(s.random, planes)
	c := change{kind: string(plane), before: s.usual, plane: plane}
	draw := func(t tactic) bool {
		is := chance(s.random, t.share)
		c.traits = append(c.traits, map[bool]string{true: t.yes, false: t.no}[is])
		return is
	}
	attacker := pick(s.random, s.far)
	if draw(near) {
		attacker = pick(s.random, s.near)
	}
	claim, origin := resilience.Announcement{From: attacker}, attacker
	if draw(forged) {
		claim.Forged, origin = []ids.ASN{s.victim}, s.victim
	}
	s.converge(s.usual.down, resilience.Announcement{From: s.victim})
	wayBack := s.path(attacker)[1:]
	if draw(specific) {
		c.after = s.rerouted(nil, claim)
		c.after.announced = moreSpecific
	} else {
		c.after = s.rerouted(nil, resilience.Announcement{From: s.victim}, claim)
	}
	if draw(withheld) {
		c.after.collected = nil
	}
	if draw(covert) {
		c.after.covert = attacker
	}
	if c.after.covert != 0 && plane == fusion.Blackhole {
		c.traits = append(c.traits, silentBlackhole)
	}
	if slices.Contains(s.providers, attacker) {
		c.traits = append(c.traits, byProvider)
	}
	impostor := newPool(s.usual.home[0].impostor(s.random, chance(s.random, mimicShare)), s.random, false)
	for i, path := range c.after.paths {
		at := slices.Index(path, attacker)
		if at < 0 {
			c.after.paths[i] = s.usual.paths[i]
			if len(path) > 0 {
				c.after.paths[i] = path
			}
			continue
		}
		path, c.after.origins[i] = path[:at+1], origin
		switch c.plane {
		case fusion.Blackhole:
			c.after.hosts[i] = nil
		case fusion.Imposture:
			c.after.hosts[i] = impostor
		default:
			path = slices.Concat(path, wayBack)
		}
		// An AS that carried the packets anyway, and still passes them on, has diverted nothing.
		c.after.paths[i], c.after.diverted[i] = path, c.plane != fusion.Interception || !slices.Equal(path, s.usual.paths[i])
	}
	return c
}
