// Package topology holds the business relationships between ASes, as CAIDA publishes them.
package topology

import (
	"cmp"
	"fmt"
	"slices"

	"outrider/internal/ids"
)

// Relation says what one AS is to another.
type Relation uint8

// The relations, in the order in which an AS prefers its neighbours' routes.
const (
	Unrelated Relation = iota
	Customer
	Peer
	Provider
)

func (r Relation) String() string { return [...]string{"stranger", "customer", "peer", "provider"}[r] }

func (r Relation) reversed() Relation { return [...]Relation{Unrelated, Provider, Peer, Customer}[r] }

// Link says that A is the Relation of B: its provider, peer or customer.
type Link struct {
	A, B     ids.ASN
	Relation Relation
}

func (l Link) String() string { return fmt.Sprintf("AS%d is a %v of AS%d", l.A, l.Relation, l.B) }

// Node numbers a graph's ASes from zero, in the order of their AS numbers.
type Node int32

// Graph is immutable, and the same whatever the order of its links. Providers may form cycles.
type Graph struct {
	asns  []ids.ASN
	nodes map[ids.ASN]Node
	// neighbors holds three sorted runs for each node: its customers, peers and providers.
	neighbors []Node
	runStarts []int32
}

// New builds a graph. Links may repeat, but not contradict each other.
func New(links []Link) (*Graph, error) {
	return build(links, func(i int) string { return fmt.Sprint("link ", i+1) })
}

func build(links []Link, place func(index int) string) (*Graph, error) {
	links, err := distinct(links, place)
	if err != nil {
		return nil, err
	}
	g := &Graph{nodes: map[ids.ASN]Node{}, neighbors: make([]Node, 2*len(links))}
	for _, link := range links {
		g.nodes[link.A], g.nodes[link.B] = 0, 0
	}
	for asn := range g.nodes {
		g.asns = append(g.asns, asn)
	}
	slices.Sort(g.asns)
	for node, asn := range g.asns {
		g.nodes[asn] = Node(node)
	}
	eachEnd := func(visit func(run int, neighbor Node)) {
		for _, link := range links {
			a, b := g.nodes[link.A], g.nodes[link.B]
			visit(runOf(b, link.Relation), a)
			visit(runOf(a, link.Relation.reversed()), b)
		}
	}
	g.runStarts = make([]int32, 3*len(g.asns)+1)
	eachEnd(func(run int, _ Node) { g.runStarts[run+1]++ })
	for run := range 3 * len(g.asns) {
		g.runStarts[run+1] += g.runStarts[run]
	}
	free := slices.Clone(g.runStarts)
	eachEnd(func(run int, neighbor Node) { // sorted links fill each run in order
		g.neighbors[free[run]] = neighbor
		free[run]++
	})
	return g, nil
}

// distinct returns each link once, with the lower AS first, sorted.
func distinct(links []Link, place func(index int) string) ([]Link, error) {
	type numbered struct {
		Link
		index int
	}
	sorted := make([]numbered, len(links))
	for i, link := range links {
		switch {
		case link.A == link.B:
			return nil, fmt.Errorf("%s: AS%d is linked to itself", place(i), link.A)
		case link.Relation < Customer || link.Relation > Provider:
			return nil, fmt.Errorf("%s: AS%d and AS%d have no relation", place(i), link.A, link.B)
		case link.A > link.B:
			link = Link{link.B, link.A, link.Relation.reversed()}
		}
		sorted[i] = numbered{link, i}
	}
	pair := func(l numbered) uint64 { return uint64(l.A)<<32 | uint64(l.B) }
	slices.SortFunc(sorted, func(x, y numbered) int { return cmp.Or(cmp.Compare(pair(x), pair(y)), x.index-y.index) })
	kept := make([]Link, 0, len(links))
	for i, link := range sorted {
		if i == 0 || pair(link) != pair(sorted[i-1]) {
			kept = append(kept, link.Link)
		} else if earlier := sorted[i-1]; earlier.Relation != link.Relation {
			return nil, fmt.Errorf("%s: %v, but %s says that %v; remove one of them",
				place(link.index), links[link.index], place(earlier.index), links[earlier.index])
		}
	}
	return kept, nil
}

func runOf(node Node, relation Relation) int { return 3*int(node) + int(relation-Customer) }

// Len returns the number of ASes.
func (g *Graph) Len() int { return len(g.asns) }

// Links returns the number of links.
func (g *Graph) Links() int { return len(g.neighbors) / 2 }

// ASN returns a node's AS number.
func (g *Graph) ASN(node Node) ids.ASN { return g.asns[node] }

// Node looks an AS up.
func (g *Graph) Node(asn ids.ASN) (Node, bool) {
	node, ok := g.nodes[asn]
	return node, ok
}

// Neighbors returns a node's customers, peers or providers, sorted. The caller must not change them.
func (g *Graph) Neighbors(node Node, relation Relation) []Node {
	run := runOf(node, relation)
	start, end := g.runStarts[run], g.runStarts[run+1]
	return g.neighbors[start:end:end]
}

// Relation returns what a is to b: Provider if a sells transit to b.
// It is Unrelated if they share no link or either is unknown.
func (g *Graph) Relation(a, b ids.ASN) Relation {
	nodeA, knownA := g.nodes[a]
	nodeB, knownB := g.nodes[b]
	if !knownA || !knownB {
		return Unrelated
	}
	for relation := Customer; relation <= Provider; relation++ {
		if _, found := slices.BinarySearch(g.Neighbors(nodeB, relation), nodeA); found {
			return relation
		}
	}
	return Unrelated
}
