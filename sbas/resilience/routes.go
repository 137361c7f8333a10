// Package resilience simulates hijacks on the AS graph under the Gao-Rexford routing policies.
package resilience

import (
	"cmp"
	"fmt"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/topology"
)

// Announcement is one AS's claim to the prefix. Its AS path is From, From again
// Prepend times, and then Forged. From passes on no other route for the prefix.
type Announcement struct {
	From    ids.ASN
	Prepend int
	// Forged ASes see themselves on the path, and so refuse the route.
	Forged []ids.ASN
	// Invalid routes are refused by the ASes that enforce ROV.
	Invalid bool
}

// maxPrepend keeps path lengths within an int32.
const maxPrepend = 1 << 30

func (a *Announcement) length() int32 { return int32(1 + a.Prepend + len(a.Forged)) }

// Conditions are what decides the routes beside the graph and the announcements.
type Conditions struct {
	// Seed fixes the order in which each AS prefers neighbours with equally good routes.
	Seed uint64
	ROV  Validators
	// Down lists links that carry nothing, with their ends in either order.
	Down [][2]ids.ASN
}

// Route is what one AS chose.
type Route struct {
	// Announcement is an index into the announcements.
	Announcement int
	// NextHop and Via are the neighbour and what it is to the AS. An announcer has itself and Unrelated.
	NextHop ids.ASN
	Via     topology.Relation
	// Length counts the ASes on the path as received, so an announcer's own has one less than it sends.
	Length int
}

type choice struct {
	sends        int32 // the length of the path that the AS sends on; 0 without a route
	announcement int32
	nextHop      topology.Node
	via          topology.Relation
}

// Routes holds every AS's route to one prefix. Reuse it from one simulation to
// the next, on one goroutine.
type Routes struct {
	graph         *topology.Graph
	announcements []Announcement
	conditions    Conditions
	salt          uint64
	chosen        []choice
	// learned lists ASes by whom they have their route from, shortest path first.
	// The announcers are under Unrelated.
	learned [topology.Provider + 1][]topology.Node
}

// NewRoutes returns a table in which no AS has a route.
func NewRoutes(graph *topology.Graph) *Routes {
	return &Routes{graph: graph, chosen: make([]choice, graph.Len())}
}

// Converge replaces the routes with those that BGP settles on. It keeps the
// arguments' slices until the next call.
//
// A route gets worse with every hop, so the best ones can be fixed first and never
// revisited: up to providers, across one peering, then down to customers. That
// also holds where providers form a cycle.
func (r *Routes) Converge(announcements []Announcement, conditions Conditions) error {
	if err := r.start(announcements, conditions); err != nil {
		clear(r.chosen)
		return err
	}
	const own = topology.Unrelated
	r.spread(topology.Provider, topology.Customer, own, topology.Customer)
	r.spread(topology.Peer, topology.Peer, own, topology.Customer)
	r.spread(topology.Customer, topology.Provider, own, topology.Customer, topology.Peer, topology.Provider)
	return nil
}

func (r *Routes) start(announcements []Announcement, conditions Conditions) error {
	r.announcements, r.conditions, r.salt = announcements, conditions, mix(conditions.Seed)
	clear(r.chosen)
	for via := range r.learned {
		r.learned[via] = r.learned[via][:0]
	}
	announcers := &r.learned[topology.Unrelated]
	for i, announcement := range announcements {
		node, err := find(r.graph, announcement.From)
		switch {
		case err != nil:
			return err
		case r.chosen[node].sends != 0:
			return fmt.Errorf("AS%d announces twice", announcement.From)
		case announcement.Prepend < 0 || announcement.Prepend > maxPrepend:
			return fmt.Errorf("AS%d cannot prepend %d times", announcement.From, announcement.Prepend)
		}
		r.chosen[node] = choice{sends: announcement.length(), announcement: int32(i), nextHop: node}
		*announcers = append(*announcers, node)
	}
	slices.SortFunc(*announcers, func(a, b topology.Node) int { return cmp.Compare(r.chosen[a].sends, r.chosen[b].sends) })
	return nil
}

// spread has the senders offer their routes, shortest first, to one kind of
// neighbour, who learns them via the opposite kind and may so become a sender.
func (r *Routes) spread(to, via topology.Relation, senders ...topology.Relation) {
	var done [len(r.learned)]int
	for {
		var shortest int32
		for _, kind := range senders {
			if waiting := r.learned[kind][done[kind]:]; len(waiting) > 0 {
				if length := r.chosen[waiting[0]].sends; shortest == 0 || length < shortest {
					shortest = length
				}
			}
		}
		if shortest == 0 {
			return
		}
		for _, kind := range senders {
			for _, sender := range r.learned[kind][done[kind]:] {
				if r.chosen[sender].sends != shortest {
					break
				}
				done[kind]++
				if receivers := r.graph.Neighbors(sender, to); len(receivers) > 0 {
					r.offer(sender, receivers, via)
				}
			}
		}
	}
}

func (r *Routes) offer(sender topology.Node, receivers []topology.Node, via topology.Relation) {
	offered := choice{r.chosen[sender].sends + 1, r.chosen[sender].announcement, sender, via}
	announcement := &r.announcements[offered.announcement]
	refusable := announcement.Invalid || len(announcement.Forged) > 0 || len(r.conditions.Down) > 0
	for _, receiver := range receivers {
		held := &r.chosen[receiver]
		if held.sends != 0 && (held.sends != offered.sends || held.via != via || r.rank(receiver, held.nextHop) < r.rank(receiver, sender)) {
			continue
		}
		if refusable && r.refuses(receiver, sender, announcement) {
			continue
		}
		if held.sends == 0 {
			r.learned[via] = append(r.learned[via], receiver)
		}
		*held = offered
	}
}

func (r *Routes) refuses(receiver, sender topology.Node, announcement *Announcement) bool {
	if announcement.Invalid && r.conditions.ROV.has(receiver) {
		return true
	}
	to, from := r.graph.ASN(receiver), r.graph.ASN(sender)
	return slices.Contains(announcement.Forged, to) ||
		slices.Contains(r.conditions.Down, [2]ids.ASN{to, from}) || slices.Contains(r.conditions.Down, [2]ids.ASN{from, to})
}

// rank breaks ties; the lowest wins. It hangs on AS numbers alone, so a change
// elsewhere in the graph or the announcements leaves an AS's preferences as they were.
func (r *Routes) rank(chooser, neighbor topology.Node) uint64 {
	return mix(r.salt ^ (uint64(r.graph.ASN(chooser))<<32 | uint64(r.graph.ASN(neighbor))))
}

// mix is a step of SplitMix64. It is one-to-one, so no two neighbours share a rank.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Of returns an AS's route, if it is in the graph and has one.
func (r *Routes) Of(asn ids.ASN) (Route, bool) {
	node, known := r.graph.Node(asn)
	if !known || r.chosen[node].sends == 0 {
		return Route{}, false
	}
	held := r.chosen[node]
	return Route{int(held.announcement), r.graph.ASN(held.nextHop), held.via, int(held.sends) - 1}, true
}

// AppendPath appends the AS path that an AS would give a route collector: itself
// first, the claimed origin last. Packets follow it as far as the announcer.
// It appends nothing for an AS without a route.
func (r *Routes) AppendPath(path []ids.ASN, asn ids.ASN) []ids.ASN {
	node, known := r.graph.Node(asn)
	if !known || r.chosen[node].sends == 0 {
		return path
	}
	for ; r.chosen[node].nextHop != node; node = r.chosen[node].nextHop {
		path = append(path, r.graph.ASN(node))
	}
	announcement := r.announcements[r.chosen[node].announcement]
	for range 1 + announcement.Prepend {
		path = append(path, announcement.From)
	}
	return append(path, announcement.Forged...)
}

func find(graph *topology.Graph, asn ids.ASN) (topology.Node, error) {
	node, known := graph.Node(asn)
	if !known {
		return 0, fmt.Errorf("AS%d is not in the topology", asn)
	}
	return node, nil
}
