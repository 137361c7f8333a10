package sbas

import (
	"maps"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
)

// secureRoute has no owner where it only keeps a wider route from taking the prefix.
type secureRoute struct {
	owner ids.PoP
	route kernel.Route
}

// secureTable holds who delivers each secure prefix.
type secureTable map[netip.Prefix]secureRoute

// covering returns the longest route that covers prefix, if a PoP delivers it.
func (t secureTable) covering(prefix netip.Prefix) (secureRoute, bool) {
	route, _ := longest(t, prefix)
	return route, route.owner != ""
}

// choose takes our own route unless it is in doubt, and otherwise the best.
func (in *imports) choose(candidates []candidate) candidate {
	for _, c := range candidates {
		if c.pop == in.Name && c.prepends < doubtPrepends {
			return c
		}
	}
	return candidates[0]
}

// serves tells whether a route for whole may also deliver its part.
func (in *imports) serves(c candidate, whole, part netip.Prefix) bool {
	if owner, ok := longest(in.authority.byPrefix, part); !ok || owner[0].Prefix.Bits() <= whole.Bits() {
		return true
	}
	_, authorised := in.authority.rank(c.pop, part, c.origin)
	return authorised
}

// serving returns, longest first, the routes of each length that cover prefix and whose PoP may deliver it.
func (in *imports) serving(prefix netip.Prefix) (lengths [][]candidate) {
	for wider := range around(prefix) {
		candidates := slices.DeleteFunc(slices.Clone(in.candidates[wider]), func(c candidate) bool { return !in.serves(c, wider, prefix) })
		if len(candidates) > 0 {
			lengths = append(lengths, candidates)
		}
	}
	return lengths
}

// routeFor prefers a wider route through a live PoP to a narrower one through a dead PoP.
func (in *imports) routeFor(prefix netip.Prefix) secureRoute {
	route := kernel.Route{Table: kernel.TableSecure, To: prefix, Action: kernel.Unreachable}
	lengths := in.serving(prefix)
	if len(lengths) == 0 {
		return secureRoute{route: route}
	}
	chosen := in.choose(lengths[max(0, slices.IndexFunc(lengths, func(c []candidate) bool { return c[0].up }))])
	if route.Action, route.Device = kernel.Forward, chosen.device; chosen.device == "" {
		route.Action = kernel.Throw // on to priorityHomeMain
	}
	return secureRoute{chosen.pop, route}
}

// secureTable has a route for each prefix with a candidate. A prefix with an authorisation
// of its own gets one too, if a wider route would otherwise take it to the wrong PoP.
func (in *imports) secureTable() secureTable {
	table := secureTable{}
	for _, pool := range in.Pools {
		table[pool] = secureRoute{route: kernel.Route{Table: kernel.TableSecure, To: pool, Action: kernel.Unreachable}}
	}
	for prefix := range in.candidates {
		table[prefix] = in.routeFor(prefix)
	}
	for _, prefix := range in.authority.sorted {
		if wider, covered := longest(table, prefix); covered && wider.route.To != prefix && !in.pool(prefix).IsValid() {
			if route := in.routeFor(prefix); route.owner != wider.owner {
				table[prefix] = route
			}
		}
	}
	return table
}

// shared returns the prefixes of the secure routes that PoPs and customers send through tunnels.
func (in *imports) shared() []netip.Prefix {
	return slices.DeleteFunc(slices.SortedFunc(maps.Keys(in.candidates), netip.Prefix.Compare), func(prefix netip.Prefix) bool {
		return in.choose(in.candidates[prefix]).private
	})
}

// SecureRoute tells which PoP delivers the longest secure route that covers prefix.
func (p *PoP) SecureRoute(prefix netip.Prefix) (owner ids.PoP, ok bool) {
	route, ok := p.secure.Load().covering(prefix)
	return route.owner, ok
}

// Delivers tells whether pop has a valid secure route that covers prefix, chosen or not.
func (p *PoP) Delivers(pop ids.PoP, prefix netip.Prefix) bool {
	return slices.ContainsFunc(slices.Concat(p.imported.Load().serving(prefix)...), func(c candidate) bool { return c.pop == pop })
}

// SecurePrefixes returns, sorted, the prefixes for which some PoP has a valid secure route.
func (p *PoP) SecurePrefixes() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(p.imported.Load().candidates), netip.Prefix.Compare)
}
