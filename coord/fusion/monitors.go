package fusion

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"

	"outrider/internal/ids"
)

// Candidate is a PoP that could monitor a target.
type Candidate struct {
	PoP      ids.PoP
	Operator ids.Operator
	// Route has the routers on its way to the target, with a zero for a silent one.
	Route []netip.Addr
}

// Monitors picks up to count candidates whose paths share the least, or all for a count of 0, and sorts them by name.
// One seed always gives the same choice.
func Monitors(candidates []Candidate, count int, seed uint64) []ids.PoP {
	candidates = slices.SortedFunc(slices.Values(candidates), func(a, b Candidate) int { return cmp.Compare(a.PoP, b.PoP) })
	if count > 0 && count < len(candidates) {
		// The shuffle breaks every tie, so that targets spread over the PoPs.
		rand.New(rand.NewPCG(seed, 0)).Shuffle(len(candidates), func(i, j int) { candidates[i], candidates[j] = candidates[j], candidates[i] })
		candidates = representatives(cluster(candidates, count))
	}
	var names []ids.PoP
	for _, c := range candidates {
		names = append(names, c.PoP)
	}
	slices.Sort(names)
	return names
}

type link struct{ from, to netip.Addr }

// linksOf leaves out those with a silent end, which are shared with nobody.
func linksOf(route []netip.Addr) map[link]bool {
	links := map[link]bool{}
	for i := 1; i < len(route); i++ {
		if route[i-1].IsValid() && route[i].IsValid() {
			links[link{route[i-1], route[i]}] = true
		}
	}
	return links
}

// likeness is a pair of candidates and the correlation of their paths: the common links over the shorter path's.
type likeness struct {
	a, b        int
	correlation float64
}

func likenesses(candidates []Candidate) (pairs []likeness) {
	links := make([]map[link]bool, len(candidates))
	for a, c := range candidates {
		links[a] = linksOf(c.Route)
		for b := range a {
			common := 0
			for l := range links[a] {
				if links[b][l] {
					common++
				}
			}
			shorter := min(len(c.Route), len(candidates[b].Route)) - 1
			pairs = append(pairs, likeness{a, b, float64(common) / float64(max(shorter, 1))})
		}
	}
	return pairs
}

// cluster merges the two most correlated clusters until count are left. The correlation of two
// clusters is that of their closest members, so one pass over the sorted pairs does it.
func cluster(candidates []Candidate, count int) [][]Candidate {
	strangers := func(p likeness) int {
		if candidates[p.a].Operator == candidates[p.b].Operator {
			return 0
		}
		return 1
	}
	pairs := likenesses(candidates)
	slices.SortStableFunc(pairs, func(p, q likeness) int {
		return cmp.Or(cmp.Compare(q.correlation, p.correlation), strangers(p)-strangers(q))
	})
	label := make([]int, len(candidates))
	for i := range label {
		label[i] = i
	}
	left := len(candidates)
	for _, p := range pairs {
		from, to := label[p.a], label[p.b]
		if left == count || from == to {
			continue
		}
		for i := range label {
			if label[i] == from {
				label[i] = to
			}
		}
		left--
	}
	clusters := make([][]Candidate, len(candidates))
	for i, c := range candidates {
		clusters[label[i]] = append(clusters[label[i]], c)
	}
	return slices.DeleteFunc(clusters, func(c []Candidate) bool { return c == nil })
}

// representatives takes one from each cluster, of as many operators as there can be: a bipartite matching.
func representatives(clusters [][]Candidate) []Candidate {
	chosen := make([]Candidate, len(clusters))
	holder := map[ids.Operator]int{}
	var claim func(i int, tried map[ids.Operator]bool) bool
	claim = func(i int, tried map[ids.Operator]bool) bool {
		for _, c := range clusters[i] {
			if tried[c.Operator] {
				continue
			}
			tried[c.Operator] = true
			if other, held := holder[c.Operator]; !held || claim(other, tried) {
				chosen[i], holder[c.Operator] = c, i
				return true
			}
		}
		return false
	}
	for i, members := range clusters {
		if !claim(i, map[ids.Operator]bool{}) {
			chosen[i] = members[0]
		}
	}
	return chosen
}
