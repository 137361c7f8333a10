package resilience

import (
	"fmt"
	"math"

	"outrider/internal/ids"
	"outrider/internal/topology"
)

// Validators are the ASes of one graph that enforce route origin validation. The zero value has none.
type Validators struct{ enforces []bool }

// NewValidators returns a random share of the ASes, together with the listed ones.
// With the same seed, a larger share holds every smaller one.
func NewValidators(graph *topology.Graph, share float64, listed []ids.ASN, seed uint64) (Validators, error) {
	if !(share >= 0 && share <= 1) {
		return Validators{}, fmt.Errorf("a share of %v is not between 0 and 1", share)
	}
	enforces := make([]bool, graph.Len())
	drawn := int(math.Round(share * float64(graph.Len())))
	for _, node := range random(seed, validatorStream).Perm(graph.Len())[:drawn] {
		enforces[node] = true
	}
	for _, asn := range listed {
		node, err := find(graph, asn)
		if err != nil {
			return Validators{}, err
		}
		enforces[node] = true
	}
	return Validators{enforces}, nil
}

func (v Validators) has(node topology.Node) bool { return v.enforces != nil && v.enforces[node] }
