package resilience

import (
	"errors"
	"fmt"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/topology"
)

// Attack is a hijack of exactly the victim's prefix.
type Attack struct {
	Victim, Attacker ids.ASN
	// PoPs announce beside the victim, validly and with a path as short as its own.
	PoPs []ids.ASN
	// Type is how many hops the attacker claims to be from the victim. At 0 it claims to be the origin.
	Type int
}

// Announcements returns the victim's, then the PoPs', and last the attacker's.
func (a Attack) Announcements() ([]Announcement, error) {
	switch {
	case a.Attacker == a.Victim:
		return nil, fmt.Errorf("AS%d cannot be both the victim and the attacker", a.Attacker)
	case slices.Contains(a.PoPs, a.Attacker):
		return nil, fmt.Errorf("AS%d cannot be both a PoP and the attacker", a.Attacker)
	case a.Type < 0:
		return nil, fmt.Errorf("there is no hijack of type %d", a.Type)
	}
	all := []Announcement{{From: a.Victim}}
	for i, pop := range a.PoPs {
		if pop != a.Victim && !slices.Contains(a.PoPs[:i], pop) {
			all = append(all, Announcement{From: pop})
		}
	}
	if a.Type == 0 {
		return append(all, Announcement{From: a.Attacker, Invalid: true}), nil
	}
	// Prepends stand for the made-up hops: naming a real AS would only make that AS refuse the route.
	return append(all, Announcement{From: a.Attacker, Prepend: min(a.Type-1, maxPrepend), Forged: []ids.ASN{a.Victim}}), nil
}

// Outcome counts where the traffic goes of the ASes other than the victim, the attacker and the PoPs.
type Outcome struct{ Reached, Hijacked, NoRoute int }

// Sources returns how many ASes were counted.
func (o Outcome) Sources() int { return o.Reached + o.Hijacked + o.NoRoute }

// Resilience returns the share whose traffic reaches the victim, itself or through a PoP.
func (o Outcome) Resilience() float64 { return o.share(o.Reached) }

func (o Outcome) share(count int) float64 { return float64(count) / float64(o.Sources()) }

// Simulate converges on an attack, and counts the outcome.
func (r *Routes) Simulate(attack Attack, conditions Conditions) (Outcome, error) {
	announcements, err := attack.Announcements()
	if err != nil {
		return Outcome{}, err
	}
	if err := r.Converge(announcements, conditions); err != nil {
		return Outcome{}, err
	}
	sources := r.graph.Len() - len(announcements)
	if sources == 0 {
		return Outcome{}, errors.New("the topology has no AS besides the victim, the attacker and the PoPs, so there is no traffic to count")
	}
	routed, hijacked := 0, -1 // the attacker has its own route
	for _, learned := range r.learned[topology.Customer:] {
		routed += len(learned)
	}
	for node := range r.chosen {
		if r.hijacked(topology.Node(node)) {
			hijacked++
		}
	}
	return Outcome{Reached: routed - hijacked, Hijacked: hijacked, NoRoute: sources - routed}, nil
}

// hijacked holds after Simulate, where the last of two or more announcements is the attacker's.
func (r *Routes) hijacked(node topology.Node) bool {
	return int(r.chosen[node].announcement) == len(r.announcements)-1
}

// polluted counts the ASes that the attack just simulated has hijacked and whose
// path did not cross the attacker before it. It overwrites before.
func (r *Routes) polluted(before *Routes) (int, error) {
	honest := len(r.announcements) - 1
	if err := before.Converge(r.announcements[:honest], r.conditions); err != nil {
		return 0, err
	}
	attacker, _ := r.graph.Node(r.announcements[honest].From)
	count := 0
	for node := range topology.Node(len(r.chosen)) {
		if r.hijacked(node) && !before.crosses(node, attacker) {
			count++
		}
	}
	return count, nil
}

func (r *Routes) crosses(node, other topology.Node) bool {
	for node != other && r.chosen[node].via != topology.Unrelated {
		node = r.chosen[node].nextHop
	}
	return node == other
}
