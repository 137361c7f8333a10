package resilience

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"outrider/internal/ids"
	"outrider/internal/topology"
)

// Study runs many attacks of one type on all cores. Its results do not depend on how many there are.
type Study struct {
	Graph      *topology.Graph
	Conditions Conditions
	Type       int
	// Pollution also measures Result.Pollution, which doubles the work.
	Pollution bool
	// Progress, if set, is called after each attack, from several goroutines.
	Progress func()
}

// Result holds shares of the ASes other than the victim, the attacker and the PoPs.
type Result struct {
	PoPs                          []ids.ASN
	Resilience, Hijacked, NoRoute Distribution
	// Pollution is Hijacked less the ASes whose path crossed the attacker anyway.
	Pollution Distribution
}

// Distribution has a value for each group of a sample, in rising order.
type Distribution []float64

// Mean returns the average.
func (d Distribution) Mean() float64 {
	sum := 0.0
	for _, value := range d {
		sum += value
	}
	return sum / float64(len(d))
}

// Median returns the middle value.
func (d Distribution) Median() float64 { return (d[(len(d)-1)/2] + d[len(d)/2]) / 2 }

// StandardError returns that of the mean. It needs two values.
func (d Distribution) StandardError() float64 {
	mean, squares := d.Mean(), 0.0
	for _, value := range d {
		squares += (value - mean) * (value - mean)
	}
	return math.Sqrt(squares / float64(len(d)-1) / float64(len(d)))
}

type measurement struct {
	Outcome
	polluted int
}

// Measure simulates every attack of a sample against the same PoPs.
func (s Study) Measure(ctx context.Context, sample Sample, pops []ids.ASN) (Result, error) {
	measured, err := s.simulate(ctx, slices.Concat(sample...), pops)
	if err != nil {
		return Result{}, err
	}
	distribution := func(count func(measurement) int) Distribution {
		values, rest := make(Distribution, len(sample)), measured
		for i, group := range sample {
			for _, one := range rest[:len(group)] {
				values[i] += one.share(count(one))
			}
			values[i] /= float64(len(group))
			rest = rest[len(group):]
		}
		slices.Sort(values)
		return values
	}
	result := Result{
		PoPs:       pops,
		Resilience: distribution(func(m measurement) int { return m.Reached }),
		Hijacked:   distribution(func(m measurement) int { return m.Hijacked }),
		NoRoute:    distribution(func(m measurement) int { return m.NoRoute }),
	}
	if s.Pollution {
		result.Pollution = distribution(func(m measurement) int { return m.polluted })
	}
	return result, nil
}

func (s Study) simulate(ctx context.Context, pairs []Pair, pops []ids.ASN) ([]measurement, error) {
	measured := make([]measurement, len(pairs))
	var taken atomic.Int64
	workers, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0), len(pairs)) {
		workers.Go(func() (err error) {
			routes, before := NewRoutes(s.Graph), NewRoutes(s.Graph)
			for ctx.Err() == nil {
				i := int(taken.Add(1)) - 1
				if i >= len(pairs) {
					return nil
				}
				measured[i].Outcome, err = routes.Simulate(Attack{pairs[i].Victim, pairs[i].Attacker, pops, s.Type}, s.Conditions)
				if err == nil && s.Pollution {
					measured[i].polluted, err = routes.polluted(before)
				}
				if err != nil {
					return err
				}
				if s.Progress != nil {
					s.Progress()
				}
			}
			return context.Cause(ctx)
		})
	}
	return measured, workers.Wait()
}

// Choose picks count candidates in turn, each time the one that gives the highest mean
// resilience beside pops and the earlier picks. Of equals it takes the lowest AS number.
func (s Study) Choose(ctx context.Context, sample Sample, pops, candidates []ids.ASN, count int) ([]ids.ASN, error) {
	s.Pollution = false
	left := slices.Compact(slices.Sorted(slices.Values(candidates)))
	if count > len(left) {
		return nil, fmt.Errorf("cannot choose %d PoPs from %d candidates", count, len(left))
	}
	var chosen []ids.ASN
	for range count {
		best, highest := 0, -1.0
		for i, candidate := range left {
			result, err := s.Measure(ctx, sample, slices.Concat(pops, chosen, []ids.ASN{candidate}))
			if err != nil {
				return nil, err
			}
			const rounding = 1e-12
			if mean := result.Resilience.Mean(); mean > highest+rounding {
				best, highest = i, mean
			}
		}
		chosen = append(chosen, left[best])
		left = slices.Delete(left, best, best+1)
	}
	return chosen, nil
}

// ChoiceRounds returns how many times Choose goes through its sample.
func ChoiceRounds(candidates, count int) int { return count*candidates - count*(count-1)/2 }
