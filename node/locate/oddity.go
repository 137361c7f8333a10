package locate

import (
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/topology"
)

// weigh looks at a changed path for what the reference points cannot tell: whether a new provider would give it too.
func (s *site) weigh(r *round, o *message.Observation, stranger bool) {
	if !s.learned {
		return
	}
	origin := s.otherOrigin(r)
	if origin != 0 {
		o.Oddity = message.OtherOrigin
	}
	if o.Agreement != message.Disagrees {
		if s.endsEarly(r) {
			o.Oddity = message.DeadEnd
		}
		return
	}
	graph, path := r.Relationships, r.way.knownASes()
	switch {
	case loops(path) && !loops(s.usual.knownASes()), s.passesOn(path, origin), graph != nil && s.valley(graph, path):
		o.Oddity = message.Valley
	case graph == nil, origin != 0, o.Rejoins && o.Stray == 0:
	case s.stub(graph, r.way.lastAS()):
		o.Oddity = message.Stub
	case o.Rejoins && !linked(graph, path[max(slices.Index(path, o.Fork), 0):], s.origin):
	case !stranger && s.entersByProvider(r):
		o.Agreement, o.Fork, o.Stray, o.Rejoins = message.Agrees, 0, 0, false
	default:
		o.Rejoins = false // the relationships account for this way to a known entrance
	}
}

// linked says that the graph has every link of a path before the origin, so that none hides a valley.
func linked(graph *topology.Graph, path []ids.ASN, origin ids.ASN) bool {
	for i := 1; i < len(path); i++ {
		if path[i] != origin && graph.Relation(path[i-1], path[i]) == topology.Unrelated {
			return false
		}
	}
	return true
}

// endsEarly says that the way dies before a reference point on the usual way, whose own trace still gets further.
func (s *site) endsEarly(r *round) bool {
	if !r.way.open || s.usual.open {
		return false
	}
	return slices.ContainsFunc(r.References, func(t Trace) bool {
		usual := s.references[t.To]
		if !t.Reached || usual == nil || usual.Hops != len(t.Hops) || !s.usual.passes(t.To) || r.way.passes(t.To) {
			return false
		}
		// A firewall may hide the owner's own routers, so one of another AS must be missing.
		return slices.ContainsFunc(t.Hops, func(h Hop) bool {
			return h.AS != 0 && h.AS != s.origin && s.usual.passes(h.Address) && !r.way.passes(h.Address) && s.usual.place(h.Address) >= len(r.way.hops)
		})
	})
}

// otherOrigin returns the AS that the routes now give for the host, if that is news. A provider
// may announce the prefix for its customer, and an AS with a reference point is a known site.
func (s *site) otherOrigin(r *round) ids.ASN {
	if !r.Target.Reached || len(r.Target.Hops) == 0 || s.origin == 0 {
		return 0
	}
	origin := r.Target.Hops[len(r.Target.Hops)-1].AS
	hasReference := slices.ContainsFunc(r.References, func(t Trace) bool { return t.Reached && way{hops: t.Hops}.lastAS() == origin })
	if s.expects(origin) || hasReference || r.Relationships != nil && r.Relationships.Relation(origin, s.origin) == topology.Provider {
		return 0
	}
	return origin
}

// passesOn says that an AS which claims the prefix hands the packets to another than the owner.
func (s *site) passesOn(path []ids.ASN, claimant ids.ASN) bool {
	at := slices.Index(path, claimant)
	return at >= 0 && at < len(path)-1 && path[at+1] != s.origin
}

// stub says that a new AS sells no transit. One that the graph lacks may be anything.
func (s *site) stub(graph *topology.Graph, as ids.ASN) bool {
	node, listed := graph.Node(as)
	return listed && !s.expects(as) && len(graph.Neighbors(node, topology.Customer)) == 0
}

// valley says that a new AS takes the packets from one provider and hands them to another, or passes them on without having customers.
func (s *site) valley(graph *topology.Graph, path []ids.ASN) bool {
	descended := false
	for i := 1; i < len(path)-1; i++ {
		descended = descended || graph.Relation(path[i-1], path[i]) == topology.Provider
		if !s.expects(path[i]) && (descended && graph.Relation(path[i], path[i+1]) == topology.Customer || s.stub(graph, path[i]) && path[i+1] != s.origin) {
			return true
		}
	}
	return false
}

// entersByProvider says that the way reaches the host by a known provider of the usual origin, and goes no further.
func (s *site) entersByProvider(r *round) bool {
	if !r.Target.Reached || s.origin == 0 || r.Relationships.Relation(r.way.lastBefore(s.origin), s.origin) != topology.Provider {
		return false
	}
	// Unknown hops behind the provider may be another of its customers.
	return r.way.lastAS() == s.origin || r.way.unknownAtEnd() <= s.usual.unknownAtEnd()
}

func (w way) knownASes() []ids.ASN { return slices.DeleteFunc(w.asPath(way{}), unmapped) }

func (w way) unknownAtEnd() (count int) {
	for count < len(w.hops) && w.hops[len(w.hops)-1-count].AS == 0 {
		count++
	}
	return count
}

// tail has the least round trips to the host and to the last router before it, for as long as that router is the same.
type tail struct {
	router        netip.Addr
	toRouter, rtt time.Duration
}

func (t *tail) note(r *round) {
	var router netip.Addr
	for _, hop := range r.Target.Hops {
		if hop.Address.IsValid() && hop.Address != r.Target.To {
			router = hop.Address
		}
	}
	switch {
	case !r.Target.Reached:
	case router != t.router:
		*t = tail{router, r.Target.RouterRTT, r.Target.RTT}
	default:
		t.toRouter, t.rtt = min(t.toRouter, r.Target.RouterRTT), min(t.rtt, r.Target.RTT)
	}
}

// tunnelDelay is more than the owner's own silent routers add.
const tunnelDelay = 12 * time.Millisecond

// hidesTunnel says that a new way ends in silent hops which take far longer than the end of a way does.
func (s *site) hidesTunnel(r *round, t tail) bool {
	hops := r.Target.Hops
	if !r.Target.Reached || s.usual.open || len(hops) < 2 || hops[len(hops)-2].Address.IsValid() || t.toRouter == 0 {
		return false
	}
	return !s.usual.passes(t.router) && r.way.lastAS() != s.origin && t.rtt-t.toRouter >= tunnelDelay
}
