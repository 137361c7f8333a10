package rules

import (
	"path"
	"slices"
	"strings"
)

// Confidence is how sure a route alarm is.
type Confidence string

// The confidences, from least to most.
const (
	// Suspicious is a new link that failed the first stage.
	Suspicious Confidence = "suspicious"
	// Likely is one that failed the second as well.
	Likely Confidence = "likely"
	// Certain is a route that contradicts the config.
	Certain Confidence = "certain"
)

// AtLeast compares confidences. Every one is at least the empty one.
func (c Confidence) AtLeast(least Confidence) bool {
	order := []Confidence{Suspicious, Likely, Certain}
	return slices.Index(order, c) >= slices.Index(order, least)
}

// Cure is what is done about a hijack.
type Cure string

// The cures.
const (
	// Observe does nothing.
	Observe Cure = "observe"
	// Deaggregate announces more-specifics from the owner's PoP.
	Deaggregate Cure = "deaggregate"
	// Announce announces them from every PoP.
	Announce Cure = "announce"
	// Script runs the operator's program.
	Script Cure = "script"
)

// Clause chooses a cure for the hijacks that meet all of its conditions.
type Clause struct {
	// Types are patterns such as "S|*" or "?|0|*"; none means any.
	Types      []string   `json:"types,omitempty"`
	Confidence Confidence `json:"confidence,omitempty"`
	// Peers and Polluted are the least impact.
	Peers    int  `json:"peers,omitempty"`
	Polluted int  `json:"polluted,omitempty"`
	Cure     Cure `json:"cure"`
	// Manual makes the cure wait for `outrider mitigate`.
	Manual bool `json:"manual,omitempty"`
	// Program is the script's path. It never leaves the node.
	Program string `json:"-"`
}

// Policy is a list of clauses, of which the first that fits counts.
type Policy []Clause

// Default is the policy of a home prefix whose rule gives none. It leaves out
// leaks, since announcing a no-export prefix would only spread it further.
var Default = Policy{{Types: []string{"*|-"}, Confidence: Likely, Cure: Announce}}

// Hijack is what a policy looks at.
type Hijack struct {
	Type string
	// Plane is what probes found for the type's data-plane field, if anything.
	Plane           string
	Confidence      Confidence
	Peers, Polluted int
}

// Choose returns the first clause that fits, and its index; or one that observes, and -1.
func (p Policy) Choose(h Hijack) (Clause, int) {
	for i, c := range p {
		if (c.FitsType(h.Type) || c.FitsType(WithPlane(h.Type, h.Plane))) && h.Confidence.AtLeast(c.Confidence) && h.Peers >= c.Peers && h.Polluted >= c.Polluted {
			return c, i
		}
	}
	return Clause{Cure: Observe}, -1
}

// Planes are the values of a type's data-plane field: blackhole, imposture and man in the middle.
var Planes = []string{"BH", "IM", "MM"}

// WithPlane fills in a type's data-plane field. A clause for the type without it still fits.
func WithPlane(hijackType, plane string) string {
	fields := strings.Split(hijackType, "|")
	if len(fields) == 4 && plane != "" {
		fields[2] = plane
	}
	return strings.Join(fields, "|")
}

// FitsType says whether the clause is for a type of hijack.
func (c Clause) FitsType(hijackType string) bool {
	return len(c.Types) == 0 || slices.ContainsFunc(c.Types, func(pattern string) bool {
		matched, _ := path.Match(pattern, hijackType)
		return matched
	})
}
