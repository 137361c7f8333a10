package testbed

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"outrider/testbed/bird"
)

// asBeforeCrash: a PoP has the devices, rules, routes and announcements that it had before the latest crash, each as often.
func asBeforeCrash(pop string) condition {
	want := fmt.Sprintf("PoP %s's routes, rules and announcements are as they were before the crash, with none doubled", pop)
	return condition{want, func(s span) (string, bool) { return s.unchangedSince(s.beforeCrash, pop, want) }}
}

// restoredAt is restored for one PoP.
func restoredAt(pop string) condition {
	want := fmt.Sprintf("PoP %s's routes, rules and announcements are as they were at the start", pop)
	return condition{want, func(s span) (string, bool) { return s.unchangedSince(s.first, pop, want) }}
}

func (s span) unchangedSince(then *view, pop, want string) (saw string, met bool) {
	if changes := difference(then.pops[pop].kernel, s.after.pops[pop].kernel); changes != "" {
		return fmt.Sprintf("PoP %s %s", pop, changes), false
	}
	if was, is := s.announcedBy(then, pop), s.announcedBy(s.after, pop); !slices.Equal(was, is) {
		return fmt.Sprintf("PoP %s announces %v instead of %v", pop, is, was), false
	}
	return want, true
}

// popsBlackholed: each PoP's ISP prefers the attacker's route to every other PoP.
func popsBlackholed() condition {
	const want = "each PoP's ISP prefers the attacker's routes to the other PoPs"
	return condition{want, func(s span) (string, bool) {
		for _, h := range s.topology.popHijacks() {
			if !slices.Contains(s.after.routes[h.via], bird.Route{Prefix: h.prefix, From: attacker, Best: true}) {
				return fmt.Sprintf("%s does not for %s", h.via, h.prefix), false
			}
		}
		return want, true
	}}
}

func (v popView) intoBackbone(remote netip.Prefix) []string {
	return slices.DeleteFunc(slices.Clone(v.kernel), func(entry string) bool {
		return !strings.HasPrefix(entry, "route "+remote.String()+" ") || !strings.Contains(entry, `dev "outrider-b`)
	})
}

// unshifted: no PoP's kernel sends a remote prefix into the backbone.
func unshifted(remote netip.Prefix) condition {
	want := fmt.Sprintf("no PoP has a route for %s into the backbone", remote)
	return condition{want, func(s span) (string, bool) {
		for pop, v := range s.after.pops {
			if routes := v.intoBackbone(remote); len(routes) > 0 {
				return fmt.Sprintf("PoP %s has %s", pop, list(routes)), false
			}
		}
		return want, true
	}}
}

// shiftedOnce: of all PoPs' kernels together, at most one route sends each remote prefix into the backbone.
func shiftedOnce(remotes ...netip.Prefix) condition {
	want := "the PoPs' kernels never hold two shifts for any of " + list(remotes)
	return condition{want, func(s span) (string, bool) {
		for _, remote := range remotes {
			var routes []string
			for pop, v := range s.after.pops {
				for _, route := range v.intoBackbone(remote) {
					routes = append(routes, route+" at PoP "+pop)
				}
			}
			if len(routes) > 1 {
				return "they hold " + list(routes), false
			}
		}
		return want, true
	}}
}
