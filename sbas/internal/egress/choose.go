// Package egress chooses the PoP by which traffic leaves for the Internet, from
// what each PoP's upstreams offer. It changes nothing in the kernel.
package egress

import (
	"math"
	"slices"
	"time"

	"outrider/internal/ids"
)

// PoP numbers the PoPs as one of them sees them: Local, and then the others.
type PoP uint8

// Local is the PoP that chooses.
const Local PoP = 0

// Offer is a PoP's best route for a prefix.
type Offer struct {
	// Change is nil unless the origin changed lately.
	Change *Change
	Origin ids.ASN
	// Length is that of the AS path, or Stale.
	Length uint8
}

// Stale is the length of a route that is kept only while its upstream restarts.
const Stale = math.MaxUint8

// Change tells of a new origin. It is never modified.
type Change struct {
	At time.Time
	// Last is the origin before this change, and First the one before the whole run of changes.
	First, Last ids.ASN
}

// Match is an offer that covers a destination.
type Match struct {
	Offer
	Bits int
}

// Policy is what a choice depends on besides the destination. Its slices have an item for each PoP.
type Policy struct {
	// ByLength prefers the shortest AS path.
	ByLength bool
	// Usable marks the PoPs that can be reached and whose offers are known.
	Usable, Avoid []bool
	// Order breaks ties: Local, and then the nearest over the backbone.
	Order []PoP
}

// Verdict is what probes have shown of a destination.
type Verdict struct {
	// Fastest has the PoPs through which it answers, the best first.
	Fastest []PoP
	// Dropping has those through which it does not.
	Dropping []PoP
}

// Choice is the way out for one destination.
type Choice struct {
	Via PoP
	// Shunned is set where the traffic would leave by Suspect but for a changed origin there.
	Shunned bool
	Suspect PoP
}

// The length of a route that says nothing of the way to the destination.
const unknownLength = math.MaxUint8

// Choose picks the PoP for one destination. matches has, for each PoP, the
// offers that cover the destination, from the widest to the narrowest.
// Where no PoP will do, the choice is Local.
func (p Policy) Choose(matches [][]Match, verdict Verdict) Choice {
	best, trusting := math.MaxInt, math.MaxInt
	var choice Choice
	for place, pop := range p.Order {
		if !p.hasRoute(matches, pop) || slices.Contains(verdict.Dropping, pop) {
			continue
		}
		// From the weightiest: avoided, distrusted, stale, the metric, the order.
		const avoided, distrusted, stale, metric = 1 << 18, 1 << 17, 1 << 16, 1 << 8
		cost := place + metric*p.measure(matches, verdict, pop)
		if p.Avoid[pop] {
			cost += avoided
		}
		if narrowest(matches[pop]).Length == Stale {
			cost += stale
		}
		if cost < trusting {
			trusting, choice.Suspect = cost, pop
		}
		if p.distrusts(matches, pop) {
			cost += distrusted
		}
		if cost < best {
			best, choice.Via = cost, pop
		}
	}
	if choice.Via == choice.Suspect {
		return Choice{Via: choice.Via}
	}
	choice.Shunned = true
	return choice
}

func (p Policy) hasRoute(matches [][]Match, pop PoP) bool {
	return p.Usable[pop] && len(matches[pop]) > 0
}

func narrowest(matches []Match) Match { return matches[len(matches)-1] }

func (p Policy) measure(matches [][]Match, verdict Verdict, pop PoP) int {
	if p.ByLength {
		return p.length(matches, pop)
	}
	if place := slices.Index(verdict.Fastest, pop); place >= 0 {
		return place
	}
	return len(verdict.Fastest)
}

// length lets a more-specific that only one PoP has count as no shorter than
// that PoP's route around it, since a hijack looks just like that.
func (p Policy) length(matches [][]Match, pop PoP) int {
	own, elsewhere := narrowest(matches[pop]), -1
	for _, other := range p.Order {
		if other != pop && p.hasRoute(matches, other) {
			if elsewhere = max(elsewhere, narrowest(matches[other]).Bits); elsewhere >= own.Bits {
				return own.length()
			}
		}
	}
	around := unknownLength
	for _, match := range matches[pop] {
		if match.Bits <= elsewhere {
			around = match.length()
		}
	}
	if pop == Local && around == unknownLength {
		return own.length() // to stay is not to be attracted
	}
	return max(own.length(), around)
}

func (m Match) length() int {
	if m.Bits == 0 {
		return unknownLength
	}
	return int(m.Length)
}

func (p Policy) distrusts(matches [][]Match, pop PoP) bool {
	own := narrowest(matches[pop])
	return own.Change != nil && slices.ContainsFunc(p.Order, func(other PoP) bool {
		if other == pop || !p.hasRoute(matches, other) {
			return false
		}
		origin := narrowest(matches[other]).Origin
		return origin == own.Change.First || origin == own.Change.Last
	})
}

// Reorder sorts PoPs by time, but lets one pass another only if it is faster by
// a fifth and by the margin, so that jitter moves nothing.
func Reorder(order []PoP, times []time.Duration, margin time.Duration) {
	for i := 1; i < len(order); i++ {
		for j := i; j > 0; j-- {
			ahead, behind := times[order[j-1]], times[order[j]]
			if ahead-behind <= max(margin, ahead/5) {
				break
			}
			order[j-1], order[j] = order[j], order[j-1]
		}
	}
}
