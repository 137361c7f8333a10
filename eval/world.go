package eval

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/topology"
	"outrider/sbas/resilience"
)

// internet is the AS graph, and the ASes that actors are drawn from.
type internet struct {
	*topology.Graph
	// edge are those with a provider; transit has each AS once for every customer.
	edge, transit []ids.ASN
	// file is what the PoPs know of the graph, or nil.
	file *topology.Graph
}

func newInternet(graph *topology.Graph) *internet {
	in := &internet{Graph: graph}
	for node := range topology.Node(graph.Len()) {
		if len(graph.Neighbors(node, topology.Provider)) > 0 {
			in.edge = append(in.edge, graph.ASN(node))
		}
		for range graph.Neighbors(node, topology.Customer) {
			in.transit = append(in.transit, graph.ASN(node))
		}
	}
	return in
}

func (in *internet) nodes(as ids.ASN, relation topology.Relation) []topology.Node {
	node, _ := in.Node(as)
	return in.Neighbors(node, relation)
}

func (in *internet) neighbors(as ids.ASN, relations ...topology.Relation) (neighbors []ids.ASN) {
	for _, relation := range relations {
		for _, node := range in.nodes(as, relation) {
			neighbors = append(neighbors, in.ASN(node))
		}
	}
	return neighbors
}

// above returns the graph of some ASes and all their providers, direct or not, with more links. A valley-free
// path between two of them never leaves it, so their routes are those of the whole graph, and far cheaper.
func (in *internet) above(ases []ids.ASN, links ...topology.Link) (*topology.Graph, error) {
	kept := make([]bool, in.Len())
	var members []topology.Node
	var keep func(topology.Node)
	keep = func(node topology.Node) {
		if kept[node] {
			return
		}
		kept[node], members = true, append(members, node)
		for _, provider := range in.Neighbors(node, topology.Provider) {
			links = append(links, topology.Link{A: in.ASN(provider), B: in.ASN(node), Relation: topology.Provider})
			keep(provider)
		}
	}
	for _, as := range ases {
		node, _ := in.Node(as)
		keep(node)
	}
	for _, node := range members {
		for _, peer := range in.Neighbors(node, topology.Peer) {
			if kept[peer] && peer > node {
				links = append(links, topology.Link{A: in.ASN(node), B: in.ASN(peer), Relation: topology.Peer})
			}
		}
	}
	return topology.New(links)
}

// published returns the graph as inference from collectors gives it: some links are missing, and some providers pass for peers.
func (in *internet) published(seed uint64) (*topology.Graph, error) {
	random := rand.New(rand.NewPCG(seed, math.MaxUint64))
	var links []topology.Link
	for node := range topology.Node(in.Len()) {
		for _, provider := range in.Neighbors(node, topology.Provider) {
			link := topology.Link{A: in.ASN(provider), B: in.ASN(node), Relation: topology.Provider}
			if chance(random, mistakenLinkShare) {
				link.Relation = topology.Peer
			}
			if !chance(random, missingProviderShare) {
				links = append(links, link)
			}
		}
		for _, peer := range in.Neighbors(node, topology.Peer) {
			if peer > node && !chance(random, missingPeerShare) {
				links = append(links, topology.Link{A: in.ASN(node), B: in.ASN(peer), Relation: topology.Peer})
			}
		}
	}
	return topology.New(links)
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func chance(random *rand.Rand, share float64) bool { return random.Float64() < share }

// pop is a member of the federation.
type pop struct {
	name     ids.PoP
	operator ids.Operator
	as       ids.ASN
	// talks says that its traffic goes to the target.
	talks bool
}

// world is one victim, one federation and those who may attack. Several changes are tried in it, each by itself.
type world struct {
	*internet
	random *rand.Rand
	seed   uint64
	routes *resilience.Routes

	victim                ids.ASN
	providers, collectors []ids.ASN
	pops                  []pop
	near, far             []ids.ASN
	// spare is no provider of the victim yet, and site the AS of its other anycast site, if it has one.
	spare, site ids.ASN
}

// maxDraws ends the search for a world in a graph that has none.
const maxDraws = 100

// newWorld draws until every PoP has a route to the victim.
func newWorld(in *internet, random *rand.Rand, pops int) (*world, error) {
	for range maxDraws {
		w := &world{internet: in, random: random, seed: random.Uint64()}
		if len(in.edge) == 0 || !w.cast(pops) {
			continue
		}
		actors := slices.Concat([]ids.ASN{w.victim, w.spare, w.site}, w.collectors, w.near, w.far, w.popASes())
		graph, err := in.above(actors, topology.Link{A: w.spare, B: w.victim, Relation: topology.Provider})
		if err != nil {
			return nil, err
		}
		w.routes = resilience.NewRoutes(graph)
		w.converge(w.unused(), resilience.Announcement{From: w.victim})
		if !slices.ContainsFunc(slices.Concat(w.popASes(), w.near, w.far), func(as ids.ASN) bool { return w.path(as) == nil }) {
			return w, nil
		}
	}
	return nil, fmt.Errorf("the topology is too small or too broken for a victim, its attackers and %d PoPs", pops)
}

// cast draws the actors, and says whether they are distinct where they must be.
func (w *world) cast(pops int) bool {
	w.victim, w.site, w.spare = pick(w.random, w.edge), pick(w.random, w.edge), pick(w.random, w.transit)
	w.providers = w.neighbors(w.victim, topology.Provider)
	for i := range pops {
		name := fmt.Sprintf("p%02d", i)
		p := pop{name: ids.PoP(name), operator: ids.Operator(name), as: pick(w.random, w.edge), talks: i == 0 || chance(w.random, talkerShare)}
		if i > 0 && chance(w.random, operatorShare) {
			p.operator = w.pops[i-1].operator
		}
		w.pops = append(w.pops, p)
	}
	for range collectorPeers {
		w.collectors = append(w.collectors, pick(w.random, w.transit))
	}
	slices.Sort(w.collectors)
	w.collectors = slices.Compact(w.collectors)
	for range attackersPerPlace {
		// A customer of one of the victim's providers, or of the first PoP's; or such a provider itself.
		beside := pick(w.random, []ids.ASN{w.victim, w.victim, w.pops[0].as})
		provider := pick(w.random, w.neighbors(beside, topology.Provider))
		attacker := w.ASN(pick(w.random, w.nodes(provider, topology.Customer)))
		if chance(w.random, providerShare) {
			attacker = pick(w.random, w.providers)
		}
		w.near = append(w.near, attacker)
		w.far = append(w.far, pick(w.random, w.edge))
	}
	honest := append(w.popASes(), w.victim, w.site)
	taken := func(as ids.ASN) bool { return slices.Contains(honest, as) }
	w.near, w.far = slices.DeleteFunc(w.near, taken), slices.DeleteFunc(w.far, taken)
	return len(w.near) > 0 && len(w.far) > 0 && !taken(w.spare) && w.Relation(w.spare, w.victim) == topology.Unrelated &&
		len(slices.Compact(slices.Sorted(slices.Values(honest)))) == len(honest)
}

func (w *world) popASes() (ases []ids.ASN) {
	for _, p := range w.pops {
		ases = append(ases, p.as)
	}
	return ases
}

type links = [][2]ids.ASN

// unused returns the links that are down while nothing has changed.
func (w *world) unused() links { return links{{w.spare, w.victim}} }

func (w *world) converge(down links, announcements ...resilience.Announcement) {
	if err := w.routes.Converge(announcements, resilience.Conditions{Seed: w.seed, Down: down}); err != nil {
		panic(err) // the actors are distinct and in the graph
	}
}

// path returns the AS path that an AS has since the last converge, or nil.
func (w *world) path(from ids.ASN) []ids.ASN { return w.routes.AppendPath(nil, from) }

func (w *world) paths(from []ids.ASN) [][]ids.ASN {
	paths := make([][]ids.ASN, len(from))
	for i, as := range from {
		paths[i] = w.path(as)
	}
	return paths
}
