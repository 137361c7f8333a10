package testbed

import (
	"fmt"
	"net/netip"
	"slices"

	"outrider/testbed/bird"
)

// stands: the duped ISP prefers the attacker's route, and no other AS has heard it from the attacker or that ISP.
func stands(h hijack) condition {
	want := fmt.Sprintf("%s alone prefers the attacker's route to %s", h.via, h.prefix)
	return condition{want, func(s span) (string, bool) {
		if !slices.Contains(s.after.routes[h.via], bird.Route{Prefix: h.prefix, From: attacker, Best: true}) {
			return h.via + " does not", false
		}
		for as, routes := range s.after.routes {
			for _, r := range routes {
				if as != h.via && r.Prefix == h.prefix && (r.From == attacker || r.From == h.via) {
					return fmt.Sprintf("%s hears it from %s", as, r.From), false
				}
			}
		}
		return want, true
	}}
}

// reaches: the attacker's neighbour prefers its route, and the ISP at which it is aimed hears that route, whichever it prefers.
func reaches(h hijack) condition {
	want := fmt.Sprintf("the attacker's route to %s reaches %s", h.prefix, h.scope)
	return condition{want, func(s span) (string, bool) {
		for as, from := h.via, attacker; from != h.scope; as, from = s.topology.providerOf(as), as {
			if !slices.ContainsFunc(s.after.routes[as], func(r bird.Route) bool {
				return r.Prefix == h.prefix && r.From == from && (r.Best || as == h.scope)
			}) {
				return fmt.Sprintf("%s does not take it from %s", as, from), false
			}
		}
		return want, true
	}}
}

// announcedBy returns what a PoP's upstream hears from it.
func (s span) announcedBy(v *view, pop string) (prefixes []netip.Prefix) {
	for _, r := range v.routes[s.topology.providerOf(pop)] {
		if r.From == pop {
			prefixes = append(prefixes, r.Prefix)
		}
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return prefixes
}

// allAnnounce: every PoP's upstream hears each of the prefixes from it.
func allAnnounce(prefixes ...netip.Prefix) condition {
	want := "every PoP announces " + list(prefixes)
	return condition{want, func(s span) (string, bool) {
		for _, p := range s.topology.pops {
			for _, prefix := range prefixes {
				if !slices.Contains(s.announcedBy(s.after, p.name), prefix) {
					return fmt.Sprintf("PoP %s does not announce %s", p.name, prefix), false
				}
			}
		}
		return want, true
	}}
}

// aloneAnnounces: this PoP's upstream hears each of the prefixes from it, and no other PoP's does.
func aloneAnnounces(pop string, prefixes ...netip.Prefix) condition {
	want := fmt.Sprintf("PoP %s alone announces %s", pop, list(prefixes))
	return condition{want, func(s span) (string, bool) {
		for _, p := range s.topology.pops {
			for _, prefix := range prefixes {
				if announced := s.announcedBy(s.after, p.name); slices.Contains(announced, prefix) != (p.name == pop) {
					return fmt.Sprintf("PoP %s announces %v", p.name, announced), false
				}
			}
		}
		return want, true
	}}
}

// noUpdates: no PoP, but for any that are named, announces or withdraws anything, however briefly.
func noUpdates(except ...string) condition {
	want := "no PoP sends a BGP update"
	if len(except) > 0 {
		want += ", but for " + list(except)
	}
	return condition{want, func(s span) (string, bool) {
		for _, p := range s.topology.pops {
			if !slices.Contains(except, p.name) && s.after.pops[p.name].bgpChanges != s.before.pops[p.name].bgpChanges {
				return fmt.Sprintf("PoP %s sent BGP updates, and now announces %v", p.name, s.announcedBy(s.after, p.name)), false
			}
		}
		return want, true
	}}
}

// noLeaks: the PoPs announce only their customers' prefixes and these others.
func noLeaks(others ...netip.Prefix) condition {
	want := "the PoPs announce only their customers' prefixes"
	if len(others) > 0 {
		want += " and " + list(others)
	}
	return condition{want, func(s span) (string, bool) {
		allowed := slices.Clone(others)
		for _, c := range s.topology.customers {
			allowed = append(allowed, c.v4, c.v6) // for a pool customer, the pool
		}
		for _, p := range s.topology.pops {
			for _, prefix := range s.announcedBy(s.after, p.name) {
				if !slices.Contains(allowed, prefix) {
					return fmt.Sprintf("PoP %s announces %s", p.name, prefix), false
				}
			}
		}
		return want, true
	}}
}

// restored: every PoP has the routes, rules and announcements that it had before the first step.
func restored() condition {
	const want = "every PoP's routes, rules and announcements are as they were at the start"
	return condition{want, func(s span) (string, bool) {
		for _, p := range s.topology.pops {
			if saw, met := s.unchangedSince(s.first, p.name, want); !met {
				return saw, false
			}
		}
		return want, true
	}}
}

// untouched: no PoP changes a route, a rule or an announcement, however briefly.
func untouched() condition {
	return condition{"no PoP changes a route, a rule or an announcement", func(s span) (string, bool) {
		for _, p := range s.topology.pops {
			before, after := s.before.pops[p.name], s.after.pops[p.name]
			if n := after.kernelChanges - before.kernelChanges; n != 0 {
				return fmt.Sprintf("PoP %s made %d changes to routes or rules (%s)", p.name, n, difference(before.kernel, after.kernel)), false
			}
		}
		if saw, met := noUpdates().look(s); !met {
			return saw, false
		}
		return "no PoP changed a route, a rule or an announcement", true
	}}
}
