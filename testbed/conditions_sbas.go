package testbed

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// routes reports whether the kernel forwards to a prefix. A route that only rejects has no device, or lo.
func (v popView) routes(prefix netip.Prefix) bool {
	return slices.ContainsFunc(v.kernel, func(entry string) bool {
		return strings.HasPrefix(entry, "route "+prefix.String()+" ") && !strings.Contains(entry, `dev ""`) && !strings.Contains(entry, `dev "lo"`)
	})
}

// routedByAll: every PoP's kernel has a route to each of the prefixes.
func routedByAll(prefixes ...netip.Prefix) condition {
	want := "every PoP has a route to " + list(prefixes)
	return condition{want, func(s span) (string, bool) {
		for _, p := range s.topology.pops {
			for _, prefix := range prefixes {
				if !s.after.pops[p.name].routes(prefix) {
					return fmt.Sprintf("PoP %s has none to %s", p.name, prefix), false
				}
			}
		}
		return want, true
	}}
}

// unrouted: no PoP's kernel has a route to any of the prefixes.
func unrouted(prefixes ...netip.Prefix) condition {
	want := "no PoP has a route to " + list(prefixes)
	return condition{want, func(s span) (string, bool) {
		for _, p := range s.topology.pops {
			if i := slices.IndexFunc(prefixes, s.after.pops[p.name].routes); i >= 0 {
				return fmt.Sprintf("PoP %s has one to %s", p.name, prefixes[i]), false
			}
		}
		return want, true
	}}
}

// offTheInternet: no transit AS has a route to any of the prefixes, or to a part of one.
func offTheInternet(prefixes ...netip.Prefix) condition {
	want := "no ISP hears of " + list(prefixes)
	return condition{want, func(s span) (string, bool) {
		for as, routes := range s.after.routes {
			for _, r := range routes {
				if slices.ContainsFunc(prefixes, r.Prefix.Overlaps) {
					return fmt.Sprintf("%s hears %s from %s", as, r.Prefix, r.From), false
				}
			}
		}
		return want, true
	}}
}

// unmoved: these PoPs change no route or rule, however briefly.
func unmoved(pops ...string) condition {
	want := "no route or rule changes at PoP " + list(pops)
	return condition{want, func(s span) (string, bool) {
		for _, pop := range pops {
			if before, after := s.before.pops[pop], s.after.pops[pop]; after.kernelChanges != before.kernelChanges {
				return fmt.Sprintf("PoP %s made %d changes (%s)", pop, after.kernelChanges-before.kernelChanges, difference(before.kernel, after.kernel)), false
			}
		}
		return want, true
	}}
}

// private: the flows make progress, and none of their packets is on any link of the Internet in the clear.
func private(flows ...flow) condition {
	want := "no link of the Internet carries " + list(flows) + " in the clear"
	return condition{want, func(s span) (string, bool) {
		for c := range s.after.packets {
			if slices.Contains(flows, c.flow) && s.packets(c) > 0 {
				return fmt.Sprintf("%d packets of %s went from %s to %s", s.packets(c), c.flow, c.from, c.to), false
			}
		}
		for _, f := range flows {
			if len(s.roundTrips(f)) == 0 {
				return f.String() + " has stopped", false
			}
		}
		return want, true
	}}
}

// leavesBy: the flows go to the Internet from this PoP, and from no other.
func leavesBy(pop string, flows ...flow) condition {
	want := fmt.Sprintf("PoP %s is the way out for %s", pop, list(flows))
	return condition{want, func(s span) (string, bool) {
		for _, f := range flows {
			if pops := s.gateways(f, false); !slices.Equal(pops, []string{pop}) {
				return describeGateways(f, false, pops), false
			}
		}
		return want, true
	}}
}
