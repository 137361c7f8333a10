// Package fusion reads what all detectors at all PoPs say of one target, and gives one verdict. It does no I/O.
package fusion

import (
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// Evidence is all that is known of one target now.
type Evidence struct {
	Target message.Target
	// Protected says that the prefix is a PoP's home prefix.
	Protected bool
	// Views has one entry for each PoP that was asked, by name.
	Views []View
	// Route is the merged alarm of the route checks about a prefix around the host, if one stands.
	Route *message.RouteAlarm
}

// View is what one PoP says.
type View struct {
	PoP      ids.PoP
	Operator ids.Operator
	// Observation is nil where the PoP has no fresh one.
	Observation *message.Observation
	// Surge is its round-trip alarm about the prefix, if one stands.
	Surge *message.Alarm
}

// Verdict is the kind of a finding.
type Verdict string

// The verdicts.
const (
	Unclear Verdict = "unclear"
	Hijack  Verdict = "hijack"
	// Benign is a change of path that the reference points share.
	Benign Verdict = "benign"
	// Down is a host that answers nobody.
	Down Verdict = "down"
)

// Plane is ARTEMIS's data-plane field.
type Plane string

// What an attacker does with the traffic.
const (
	Blackhole    Plane = "BH"
	Imposture    Plane = "IM"
	Interception Plane = "MM"
)

// Direction says whose prefix is hijacked.
type Direction string

// The directions.
const (
	Inbound  Direction = "inbound"
	Outbound Direction = "outbound"
)

// Finding is the verdict on some evidence. The JSON names are part of the store's format.
type Finding struct {
	// Rule names the row of the table.
	Rule    string  `json:"rule"`
	Verdict Verdict `json:"verdict"`
	// Plane, Direction, Confidence, Fork and Stray are for a hijack. All but Direction and Confidence may be unknown.
	Plane      Plane            `json:"plane,omitempty"`
	Direction  Direction        `json:"direction,omitempty"`
	Confidence rules.Confidence `json:"confidence,omitempty"`
	// Fork is the last AS that the hijacked path shares with the right one, and Stray the next.
	Fork  ids.ASN `json:"fork,omitempty"`
	Stray ids.ASN `json:"stray,omitempty"`
	// Affected are the PoPs whose path is hijacked, and Clean those whose path across the Internet is sound.
	Affected []ids.PoP `json:"affected,omitempty"`
	Clean    []ids.PoP `json:"clean,omitempty"`
	// Rerouted are those of the clean PoPs whose round trip rose together with the one to their reference point.
	Rerouted []ids.PoP `json:"rerouted,omitempty"`
	// Explanation has the verdict first, then who saw what, who saw nothing, and what that rules out.
	Explanation []string `json:"explanation"`
}

// Judge applies the table.
func Judge(evidence Evidence) Finding {
	s := readScene(evidence)
	rule := table[slices.IndexFunc(table, func(r rule) bool { return r.fits(s) })]
	f := Finding{Rule: rule.name, Verdict: rule.verdict, Confidence: rule.confidence}
	if f.Verdict == Hijack {
		s.markAffected()
		f.Plane, f.Direction = s.plane(), Outbound
		f.Fork, f.Stray = s.parting()
		if s.Protected {
			f.Direction = Inbound
		}
	}
	f.Affected = s.names(func(v *sight) bool { return v.affected })
	f.Clean = s.names(func(v *sight) bool { return v.clean() })
	f.Rerouted = s.names(func(v *sight) bool { return v.clean() && v.rerouted })
	f.Explanation = s.explain(rule, f)
	return f
}
