package sbas

import (
	"net/netip"

	"outrider/internal/ids"
)

// shortestOwned keeps a default route, or its halves, from claiming every address for the upstream.
const shortestOwned = 8

// Origin returns the AS that announces an address, by the upstreams' longest route, or zero.
// During a hijack that may be the attacker.
func (p *PoP) Origin(addr netip.Addr) ids.ASN {
	for prefix := range around(netip.PrefixFrom(addr, addr.BitLen())) {
		if prefix.Bits() < shortestOwned {
			break
		}
		if route, ok := p.rib.BestRoute(prefix, func(netip.Addr) bool { return true }); ok && len(route.Path) > 0 {
			return route.Path[len(route.Path)-1]
		}
	}
	return 0
}
