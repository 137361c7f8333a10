package eval

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/topology"
	"outrider/sbas/resilience"
)

// Every world's victim has the same addresses. Other routers are numbered from firstOutside.
var (
	prefix       = netip.MustParsePrefix("198.18.0.0/23")
	moreSpecific = netip.MustParsePrefix("198.18.1.0/24")
	address      = netip.MustParseAddr("198.18.1.10")
	firstOutside = netip.MustParseAddr("198.18.2.1")
)

// router is one interface of an AS: the one facing neighbor on the way in, or else
// the one that is depth hops before the way out to neighbor, which is 0 for a host.
type router struct {
	as, neighbor ids.ASN
	border       bool
	depth        int
}

// hop is a router on a way, and the round trip to it.
type hop struct {
	addr   netip.Addr
	as     ids.ASN
	silent bool
	rtt    time.Duration
}

// way is what packets from one PoP to one address meet. The address itself is not among the hops.
type way struct {
	hops []hop
	// answers is false where the packets are dropped after the last hop.
	answers bool
	rtt     time.Duration
}

// network puts routers into a world's ASes. All that is random about one is a hash of it.
type network struct {
	*world
	numberedOut             bool
	addrs                   map[router]netip.Addr
	routers                 map[netip.Addr]router
	nextInside, nextOutside netip.Addr
}

func newNetwork(w *world) *network {
	return &network{
		world: w, numberedOut: chance(w.random, numberedOutShare), addrs: map[router]netip.Addr{}, routers: map[netip.Addr]router{},
		nextInside: prefix.Addr().Next(), nextOutside: firstOutside,
	}
}

// trait names what a draw decides, so that draws about one thing are independent.
type trait uint32

const (
	muteAS trait = iota
	muteRouter
	unmapped
	borrowed
	routerCount
	crossingDelay
)

// draw returns a number from 0 to below 1 that depends only on the world and the arguments.
func (n *network) draw(t trait, parts ...ids.ASN) float64 {
	x := n.seed + uint64(t)
	for _, part := range parts {
		x = (x ^ x>>31 ^ uint64(part)<<8) * 0x9e3779b97f4a7c15
		x = (x ^ x>>29) * 0xbf58476d1ce4e5b9
	}
	return float64(x>>11) / (1 << 53)
}

func (n *network) has(t trait, share float64, r router) bool {
	place := ids.ASN(r.depth + 1)
	if r.border {
		place = 0
	}
	return n.draw(t, r.as, r.neighbor, place) < share
}

// space returns the AS whose address space a router is in, or 0 if nobody announces that.
func (n *network) space(r router) ids.ASN {
	switch {
	case n.has(unmapped, unmappedShare, r):
		return 0
	case r.border && r.neighbor != 0 && n.has(borrowed, borrowedAddressShare, r):
		return r.neighbor
	}
	return r.as
}

func (n *network) silent(r router) bool {
	return n.draw(muteAS, r.as) < silentASShare || n.has(muteRouter, silentRouterShare, r)
}

func (n *network) addr(r router) netip.Addr {
	addr, known := n.addrs[r]
	if !known {
		next := &n.nextOutside
		if n.space(r) == n.victim && !n.numberedOut && !moreSpecific.Contains(n.nextInside) {
			next = &n.nextInside
		}
		addr, *next = *next, next.Next()
		n.addrs[r], n.routers[addr] = addr, r
	}
	return addr
}

// cross adds the routers that lead through an AS.
func (n *network) cross(w *way, s *state, from, as, to ids.ASN) {
	longest, mean := longestLocal, localDelay
	if len(n.nodes(as, topology.Customer)) >= largeAS {
		longest, mean = longestTransit, transitDelay
	}
	var plan ids.ASN
	if as == s.rewired {
		plan = s.plan
	}
	inner := int(n.draw(routerCount, from, as, to, plan) * float64(longest))
	step := time.Duration(-math.Log(1-n.draw(crossingDelay, from, as, to, plan))*float64(mean)) / time.Duration(inner+1)
	if as == s.congested {
		w.rtt += congestionDelay
	}
	for depth := inner; depth >= 0; depth-- {
		r := router{as: as, neighbor: to, depth: depth}
		if depth == inner {
			r = router{as: as, neighbor: from, border: true}
		}
		w.rtt += step
		w.hops = append(w.hops, hop{addr: n.addr(r), as: n.space(r), silent: n.silent(r) || as == s.covert, rtt: w.rtt})
	}
}

// along returns the way through the ASes of a path, and in the last one towards next.
func (n *network) along(s *state, path []ids.ASN, next ids.ASN) (w way) {
	var from ids.ASN
	for i, as := range path {
		to := next
		if i+1 < len(path) {
			to = path[i+1]
		}
		n.cross(&w, s, from, as, to)
		from = as
	}
	w.answers = len(path) > 0
	return w
}

// toTarget returns a PoP's way to the target.
func (n *network) toTarget(s *state, pop int) way {
	path := s.paths[pop]
	w := n.along(s, path, 0)
	if at := slices.Index(path, s.covert); at >= 0 && at < len(path)-1 && s.diverted[pop] {
		w.hops = n.along(s, path[:at+1], path[at+1]).hops // the rest is in a tunnel
	}
	w.answers = w.answers && s.hosts[pop] != nil
	return w
}

// toRouter returns a PoP's way to a router's address, which follows the routes to that address's AS.
func (n *network) toRouter(s *state, pop int, addr netip.Addr) way {
	r := n.routers[addr]
	space := n.space(r)
	if space == 0 {
		return way{}
	}
	if s.others[space] == nil {
		n.converge(s.down, resilience.Announcement{From: space})
		s.others[space] = n.paths(n.popASes())
	}
	next := r.neighbor
	if space != r.as {
		next = r.as
	}
	w := n.along(s, s.others[space][pop], next)
	if at := slices.IndexFunc(w.hops, func(h hop) bool { return h.addr == addr }); at >= 0 {
		w.hops, w.rtt = w.hops[:at], w.hops[at].rtt
	}
	unplugged := r.border && (slices.Contains(s.down, [2]ids.ASN{r.neighbor, r.as}) || slices.Contains(s.down, [2]ids.ASN{r.as, r.neighbor}))
	w.answers = w.answers && !n.silent(r) && !unplugged
	return w
}

// accessRouters returns what an owner would configure: for each provider, the nearest router that answers and is outside the prefix.
func (n *network) accessRouters(providers []ids.ASN) (references []netip.Addr) {
	for _, provider := range providers {
		for _, r := range []router{{as: n.victim, neighbor: provider, border: true}, {as: provider, neighbor: n.victim}} {
			if n.space(r) != 0 && !n.silent(r) && !prefix.Contains(n.addr(r)) {
				references = append(references, n.addr(r))
				break
			}
		}
	}
	return references
}
