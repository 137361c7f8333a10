// Package rules describes which routes are legitimate, and what to do about the rest.
package rules

import (
	"net/netip"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/ids"
)

// Range makes each prefix within Prefix whose length is from Min to Max a
// configured prefix. For a plain prefix both are its length.
type Range struct {
	Prefix   netip.Prefix
	Min, Max int
}

// Exactly returns the range of one prefix.
func Exactly(p netip.Prefix) Range { return Range{p, p.Bits(), p.Bits()} }

// ASRange is the AS numbers from First to Last.
type ASRange struct{ First, Last ids.ASN }

// ASes is a set of AS numbers.
type ASes struct {
	// Any is '*'.
	Any    bool
	Ranges []ASRange
}

// Empty says that the set holds no AS.
func (s ASes) Empty() bool { return !s.Any && len(s.Ranges) == 0 }

// Contains says whether the set holds an AS.
func (s ASes) Contains(as ids.ASN) bool {
	for _, r := range s.Ranges {
		if r.First <= as && as <= r.Last {
			return true
		}
	}
	return s.Any
}

// Checks is a set of kinds of check.
type Checks uint8

// The kinds of check that a rule can turn off.
const (
	// CheckHijack is every verdict in ARTEMIS's form but S|-|-|-, which is CheckMoreSpecific.
	CheckHijack Checks = 1 << iota
	CheckMoreSpecific
	CheckVisibility
	CheckPath
	AllChecks = CheckHijack | CheckMoreSpecific | CheckVisibility | CheckPath
)

// Rule says how some prefixes may be announced.
type Rule struct {
	Prefixes []Range
	// Origins is empty for address space that nobody may announce.
	Origins ASes
	// Neighbors are the allowed first hops; empty allows any.
	Neighbors ASes
	// Prepends are the allowed runs of ASes just before the origin, as written in the path.
	Prepends [][]ids.ASN
	NoExport bool
	// AcceptRPKIValid allows any origin for which the route is RPKI-valid.
	AcceptRPKIValid bool
	// IgnoreMoreSpecifics leaves longer prefixes unchecked.
	IgnoreMoreSpecifics bool
	Skip                Checks
	// Annotations are in falling order of priority.
	Annotations []Annotation
	PathRules   []PathRule
	// Policy is nil where the rule gives none.
	Policy             Policy
	Description, Group string
}

// Annotation labels an incident by the communities of its updates.
type Annotation struct {
	Label string
	// AnyOf holds the conditions, of which one must be met.
	AnyOf []CommunityMatch
}

// CommunityMatch wants all of In and none of Out.
type CommunityMatch struct{ In, Out []bgp.Community }

// Matcher is a regular expression.
type Matcher interface {
	MatchString(text string) bool
	String() string
}

// PathRule raises an alarm for a path that meets all of its conditions. The
// expressions see the path as AS numbers between commas.
type PathRule struct {
	// Match and NotMatch may be nil.
	Match, NotMatch Matcher
	// MinLength and MaxLength are as in BGPalerter; zero leaves one unset.
	MinLength, MaxLength int
	Description          string
}

// OwnAS is an AS that is watched for its own sake.
type OwnAS struct {
	AS ids.ASN
	// Upstreams and Downstreams are the ASes allowed next to it in a path. Nil leaves that side unchecked.
	Upstreams, Downstreams *ASes
	Group                  string
}

// AutoIgnore sets aside a hijack that has stayed small.
type AutoIgnore struct {
	// Peers and Polluted are the counts that it must stay under.
	Peers    int `json:"peers"`
	Polluted int `json:"polluted"`
	// After is how long it must have gone without an update.
	After time.Duration `json:"after"`
}

// AutoIgnoreRule applies an AutoIgnore to prefixes and their more-specifics.
type AutoIgnoreRule struct {
	Prefixes []Range
	AutoIgnore
}

// Set is everything that the route checks are told.
type Set struct {
	// Rules are in the file's order, which matters: the last one's verdict stands.
	Rules      []Rule
	ASes       []OwnAS
	AutoIgnore []AutoIgnoreRule
	// VisibilityPeers is how many peers must withdraw a configured prefix to raise an alarm; zero is off.
	VisibilityPeers int
	NewLinks        NewLinks
	Filters         Filters
}

// NewLinks tunes the second stage of the type N check.
type NewLinks struct {
	// Wait is the time that a new link has to show up in the other direction. Zero leaves out the stage.
	Wait time.Duration
	// MinPeers is how many peers must have seen the link by then.
	MinPeers int
}
