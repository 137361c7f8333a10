// Package eval measures how often the detectors and their fusion are wrong. It simulates attacks and
// benign changes on an AS graph, and gives what PoPs would see to the code that runs in the product.
package eval

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"outrider/coord/fusion"
	"outrider/internal/topology"
)

// MaxPoPs is the largest federation that is simulated.
const MaxPoPs = 64

// Plan says what to simulate.
type Plan struct {
	Seed uint64
	// Changes is the least number of attacks, and of benign changes.
	Changes int
	// PoPs are the sizes of federation that each change is played to, without the owner's PoP.
	PoPs []int
	// Relationships gives the PoPs an imperfect copy of the graph, as checks.relationships would.
	Relationships bool
}

// Run carries a plan out on all cores. The report does not depend on how many there are.
func Run(ctx context.Context, graph *topology.Graph, noise Noise, plan Plan) (*Report, error) {
	plan.PoPs = slices.Compact(slices.Sorted(slices.Values(plan.PoPs)))
	switch {
	case plan.Changes < 1:
		return nil, errors.New("there must be at least one change")
	case len(plan.PoPs) == 0 || plan.PoPs[0] < 1 || slices.Max(plan.PoPs) > MaxPoPs:
		return nil, fmt.Errorf("a federation must have from 1 to %d PoPs", MaxPoPs)
	case len(noise) == 0:
		return nil, errors.New("there are no ping series")
	}
	in := newInternet(graph)
	if plan.Relationships {
		var err error
		if in.file, err = in.published(plan.Seed); err != nil {
			return nil, err
		}
	}
	results := make([][]result, (plan.Changes+changesPerTarget-1)/changesPerTarget)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range results {
		group.Go(func() (err error) {
			if err = ctx.Err(); err == nil {
				results[i], err = playWorld(in, noise, plan, i)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return &Report{plan: plan, ases: graph.Len(), results: slices.Concat(results...)}, nil
}

// result is what one federation made of one change, with what the report sorts it by.
type result struct {
	outcome
	world, pops int
	plane       fusion.Plane
	// labels are the kind of change, and its traits and the target's.
	labels []string
}

func (r *result) attack() bool { return r.plane != "" }

func playWorld(in *internet, noise Noise, plan Plan, number int) (results []result, err error) {
	w, err := newWorld(in, rand.New(rand.NewPCG(plan.Seed, uint64(number))), slices.Max(plan.PoPs))
	if err != nil {
		return nil, err
	}
	s := newStage(w)
	for range changesPerTarget {
		for _, c := range []change{s.attack(), s.benign()} {
			labels := slices.Concat([]string{c.kind}, s.labels(), c.traits)
			for _, pops := range plan.PoPs {
				o := s.try(c, pops, noise, in.file)
				o.finding.Explanation = nil
				results = append(results, result{outcome: o, world: number, pops: pops, plane: c.plane, labels: labels})
			}
		}
	}
	return results, nil
}

var targetLabels = []string{"protected, with TLS", "protected, without TLS", "remote, with TLS", "remote, without TLS", "protected, with reference points"}

func (s *stage) labels() (labels []string) {
	for i, fits := range []bool{s.protected && s.tls, s.protected && !s.tls, !s.protected && s.tls, !s.protected && !s.tls, s.configured} {
		if fits {
			labels = append(labels, targetLabels[i])
		}
	}
	return labels
}
