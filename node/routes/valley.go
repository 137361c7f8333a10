package routes

import (
	"slices"

	"outrider/internal/ids"
	"outrider/internal/rules"
	"outrider/internal/topology"
)

// tierOneCustomers is how many customers an AS with no known provider needs before we believe that it has none.
const tierOneCustomers = 100

// valley is a route that came from a provider or a peer, and went on to a provider. Nobody is paid for that.
// One that goes on to a peer is left out: inferred relationships show that in up to a quarter of ordinary routes.
type valley struct {
	From ids.ASN `json:"from"`
	By   ids.ASN `json:"by"`
	To   ids.ASN `json:"to"`
	// Came is what From is to the next AS: Provider, Peer, or Unrelated where From buys from nobody.
	Came topology.Relation `json:"came"`
	// First and Last are the depths of the far ends of the valley's first and last link.
	First int `json:"first"`
	Last  int `json:"last"`
}

// deep leaves out a route from a peer, since that is what inference most often gets wrong.
func (v valley) deep() bool { return v.Last > 0 && v.Came != topology.Peer }

// findValley returns the first deep valley, or else the first of any kind. A link that the graph lacks may be anything.
func findValley(g *topology.Graph, r *route) (found valley) {
	var v valley
	for depth := 1; depth < len(r.hops); depth++ {
		if len(r.back(depth)) > 1 || len(r.back(depth-1)) > 1 {
			continue
		}
		far, near := r.back(depth)[0], r.back(depth - 1)[0]
		relation := g.Relation(far, near)
		if v.First > 0 && relation == topology.Provider {
			if v.By, v.To, v.Last = near, far, depth; v.deep() {
				return v
			} else if found.Last == 0 {
				found = v
			}
		}
		switch {
		case relation == topology.Provider:
			v = valley{}
		case relation != topology.Unrelated || tierOne(g, near):
			v = valley{From: near, Came: g.Relation(near, far), First: depth}
		}
	}
	return found
}

func tierOne(g *topology.Graph, as ids.ASN) bool {
	node, known := g.Node(as)
	return known && len(g.Neighbors(node, topology.Provider)) == 0 && len(g.Neighbors(node, topology.Customer)) >= tierOneCustomers
}

// kinOf returns an owner of which an AS is a provider or a customer, and which of the two it is.
func kinOf(g *topology.Graph, as ids.ASN, owners rules.ASes) (owner ids.ASN, is topology.Relation) {
	node, known := g.Node(as)
	if !known {
		return 0, topology.Unrelated
	}
	for _, side := range [...]topology.Relation{topology.Provider, topology.Customer} {
		neighbors := g.Neighbors(node, side)
		if i := slices.IndexFunc(neighbors, func(n topology.Node) bool { return owners.Contains(g.ASN(n)) }); i >= 0 {
			owner = g.ASN(neighbors[i])
			return owner, g.Relation(as, owner)
		}
	}
	return 0, topology.Unrelated
}
