package resilience

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/topology"
)

// Each use of a seed has its own stream, so that one option does not change what another draws.
const (
	validatorStream = iota
	sampleStream
	trialStream
)

func random(seed, stream uint64) *rand.Rand { return rand.New(rand.NewPCG(mix(seed), mix(stream))) }

// maxAttacks bounds a sample's memory. It is hours of work on the real Internet.
const maxAttacks = 10_000_000

// Pair is who attacks whom.
type Pair struct{ Victim, Attacker ids.ASN }

// Sample holds independent groups of attacks, each of which gives one value of the
// distribution: a group for each victim or, where the victim is named, for each attacker.
type Sample [][]Pair

// Attacks returns the number of pairs.
func (s Sample) Attacks() int {
	count := 0
	for _, group := range s {
		count += len(group)
	}
	return count
}

// Plan says which attacks to draw.
type Plan struct {
	// Victim and Attacker are drawn where they are nil.
	Victim, Attacker *ids.ASN
	// Victims is how many to draw, and Attackers how many for each victim. A small graph gives all that it has.
	Victims, Attackers int
	// Honest ASes are never drawn as attackers.
	Honest []ids.ASN
	Seed   uint64
}

// Draw picks ASes uniformly, without repeats, and each victim's attackers afresh.
func (p Plan) Draw(graph *topology.Graph) (Sample, error) { return p.draw(graph, sampleStream) }

// DrawTrial picks about so many attacks, independently of Draw. Choosing PoPs on
// these keeps a lucky choice from flattering the figures measured on the others.
func (p Plan) DrawTrial(graph *topology.Graph, attacks int) (Sample, error) {
	p.Victims, p.Attackers = attacks, attacks
	if p.Victim == nil && graph.Len() > 0 {
		p.Attackers = (attacks-1)/graph.Len() + 1
	}
	return p.draw(graph, trialStream)
}

func (p Plan) draw(graph *topology.Graph, stream uint64) (Sample, error) {
	source := random(p.Seed, stream)
	victims, attackers := pool(graph, p.Victim, nil), pool(graph, p.Attacker, p.Honest)
	if p.Victim != nil {
		p.Victims = 1
	}
	if p.Attacker != nil {
		p.Attackers = 1
	}
	if attacks := min(p.Victims, len(victims)) * min(p.Attackers, len(attackers)); attacks > maxAttacks {
		return nil, fmt.Errorf("%d attacks are more than the %d that a sample can hold; draw fewer", attacks, maxAttacks)
	}
	var sample Sample
	for _, victim := range pick(source, victims, p.Victims, p.Attacker) {
		var group []Pair
		for _, attacker := range pick(source, attackers, p.Attackers, &victim) {
			group = append(group, Pair{victim, attacker})
		}
		if p.Victim != nil {
			sample = slices.Collect(slices.Chunk(group, 1))
		} else if len(group) > 0 {
			sample = append(sample, group)
		}
	}
	if len(sample) == 0 {
		return nil, errors.New("no AS is left to be the attacker: it cannot be the victim, a PoP or a candidate")
	}
	return sample, nil
}

func pool(graph *topology.Graph, named *ids.ASN, without []ids.ASN) []ids.ASN {
	if named != nil {
		return []ids.ASN{*named}
	}
	var all []ids.ASN
	for node := range topology.Node(graph.Len()) {
		if !slices.Contains(without, graph.ASN(node)) {
			all = append(all, graph.ASN(node))
		}
	}
	return all
}

// pick shuffles only as much of the pool as it takes.
func pick(source *rand.Rand, pool []ids.ASN, count int, except *ids.ASN) []ids.ASN {
	var picked []ids.ASN
	for i := 0; i < len(pool) && len(picked) < count; i++ {
		j := i + source.IntN(len(pool)-i)
		pool[i], pool[j] = pool[j], pool[i]
		if except == nil || pool[i] != *except {
			picked = append(picked, pool[i])
		}
	}
	return picked
}
