// Package locate tells from one PoP's probes whether a prefix is still where it was, after
// Zheng et al., "A Light-Weight Distributed Scheme for Detecting IP Prefix Hijacks in Real-Time".
// It does no I/O and reads no clock.
//
// A round is Monitor.Plan, the probes that it names, and Monitor.Observe. Monitor.Wait says when the next is due.
package locate

import (
	"net/netip"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/topology"
)

// Config holds the thresholds.
type Config struct {
	// Past and Recent are the sizes of the two windows of hop counts.
	Past, Recent int
	// HopChange is the ratio of their averages that counts as a move.
	HopChange float64
	// HopSpike is the ratio of two hop counts in a row at which the second is doubted.
	HopSpike float64
	// PathChange is the ratio of the similarities before and now that counts as disagreement.
	PathChange float64
}

// DefaultConfig has the paper's windows and its most sensitive thresholds. It gives no value for HopSpike.
func DefaultConfig() Config {
	return Config{Past: 12, Recent: 10, HopChange: 1.1, HopSpike: 1.5, PathChange: 1.15}
}

// Hop is one step of a trace. Address is zero for a silent router, and AS for an address in no known AS.
type Hop struct {
	Address netip.Addr
	AS      ids.ASN
}

// Trace is the way to one address. If Reached, the last hop is that address.
type Trace struct {
	To      netip.Addr
	Hops    []Hop
	Reached bool
	RTT     time.Duration
	// RouterRTT is the round trip to the last router that answered, or zero.
	RouterRTT time.Duration
}

// Situation is what the PoP knows apart from its probes.
type Situation struct {
	Now time.Time
	// Survey has only the target, where the coordinator has not asked.
	Survey  message.Survey
	Vantage message.Vantage
	// Doubted says that the PoP's own round-trip or route alarm about the prefix stands.
	Doubted bool
	// TTLMoved is when the TTL of passing traffic moved; zero while it is as usual.
	TTLMoved time.Time
}

// suspected says that another detector has its doubts, so that nothing may be learned.
func (s *Situation) suspected() bool { return s.Survey.Suspected || s.Doubted }

// hinted also counts a hop count that moved at some PoP.
func (s *Situation) hinted() bool { return s.suspected() || s.Survey.Interval > 0 }

// Plan is what a round probes besides the path to the target. A masked PoP probes nothing at all.
type Plan struct {
	// References are to be traced.
	References  []netip.Addr
	Fingerprint bool
}

// Findings is what a round's probes found. The monitor keeps the traces, which must not change afterwards.
type Findings struct {
	Target     Trace
	References []Trace
	// Print is nil where none was taken.
	Print      *fingerprint.Print
	Reflection message.Reflection
	// Relationships are those of checks.relationships, or nil.
	Relationships *topology.Graph
}

// Public says whether an address can stand for something across the Internet.
func Public(a netip.Addr) bool {
	return a.IsGlobalUnicast() && !a.IsPrivate() && !a.Is4In6() && a.Zone() == "" && !carrierNAT.Contains(a) && !thisNetwork.Contains(a)
}

var carrierNAT, thisNetwork = netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("0.0.0.0/8")
