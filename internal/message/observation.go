package message

import (
	"errors"
	"net/netip"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"outrider/api"
	"outrider/internal/fingerprint"
	"outrider/internal/ids"
)

// MaxHops is the longest path that is probed.
const MaxHops = 64

// Vantage says which way a PoP's probes take.
type Vantage string

// The vantages.
const (
	// Outside is the unprotected path across the Internet.
	Outside Vantage = "outside"
	// Inside is the own route of a PoP that delivers the prefix, which no hijack can divert.
	Inside Vantage = "inside"
	// Masked is a PoP whose own announcement attracts its probes, so that it sees nothing.
	Masked Vantage = "masked"
)

// Agreement compares the AS path to a target with the one to its reference point. It is empty where that cannot be told.
type Agreement string

// The agreements.
const (
	Agrees    Agreement = "agrees"
	Disagrees Agreement = "disagrees"
)

// Reflection is the result of a reflect-scan. It is empty without a clear one.
type Reflection string

// The reflections.
const (
	// Reached says that probes from outside reach the host that the owner's own network reaches.
	Reached  Reflection = "reached"
	Diverted Reflection = "diverted"
)

// Oddity is what a changed path shows that no ordinary change of provider would. It is empty without any.
type Oddity string

// The oddities.
const (
	// DeadEnd is a path that dies before its reference point, which still answers by its usual way.
	DeadEnd Oddity = "dead-end"
	// Valley is a path through an AS that, by the AS relationships, nobody pays to carry it.
	Valley Oddity = "valley"
	// Stub is a path that ends in a new AS which, by the AS relationships, is nobody's provider.
	Stub Oddity = "stub"
	// OtherOrigin is a prefix that the PoP's routes now give to an AS not known to lie before it.
	OtherOrigin Oddity = "origin"
)

// Reading is the way to one address.
type Reading struct {
	Hops int
	// RTT is zero without an answer.
	RTT time.Duration
	// Path has a zero for hops that are in no known AS.
	Path []ids.ASN
}

// Observation is one PoP's view of one target.
type Observation struct {
	Prefix  netip.Prefix
	Host    netip.Addr
	Vantage Vantage
	// Baseline says that the PoP has learned what is usual, and that Before holds it.
	Baseline bool
	// Silent counts the rounds in a row in which the host did not answer; Rounds those that gave the same path.
	Silent, Rounds int
	Before, Now    Reading
	// Moved is a change of the hop count; TTLMoved one of the TTL of passing traffic.
	Moved, TTLMoved bool
	// Reference is the reference point whose path is most like the target's.
	Reference                     netip.Addr
	ReferenceBefore, ReferenceNow Reading
	Agreement                     Agreement
	// Fork is the last AS that the two paths share, and Stray the next on the way to the target.
	Fork, Stray ids.ASN
	// Rejoins says that after the fork the path comes back to a known way into the prefix.
	Rejoins bool
	Oddity  Oddity
	// Route has the routers of the usual path, with a zero for a silent one.
	Route []netip.Addr
	// Found are the reference points that this PoP found while all was well.
	Found []netip.Addr
	Print fingerprint.Print
	// Changed compares Print with this PoP's usual one.
	Changed    fingerprint.Comparison
	Reflection Reflection
	// Traffic is the time since passing traffic last gave a round trip, or zero without any.
	Traffic time.Duration
	// Retransmits counts the segments that home hosts have sent to the prefix again.
	Retransmits uint64
}

func addrText(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

func (d *decoder) optionalAddr(text string) netip.Addr {
	if text == "" {
		return netip.Addr{}
	}
	return d.addr(text)
}

func (r Reading) proto() *api.Reading {
	return &api.Reading{Hops: uint32(r.Hops), Rtt: durationpb.New(r.RTT), Path: wireASes(r.Path)}
}

func (d *decoder) reading(wire *api.Reading) Reading {
	if len(wire.GetPath()) > MaxHops {
		d.fail(errors.New("an AS path is too long"))
	}
	return Reading{Hops: int(wire.GetHops()), RTT: d.duration(wire.GetRtt()), Path: asesOf(wire.GetPath())}
}

func (o Observation) proto() *api.Observation {
	return &api.Observation{
		Prefix: o.Prefix.String(), Host: o.Host.String(), Vantage: string(o.Vantage), Baseline: o.Baseline,
		Silent: uint32(o.Silent), Rounds: uint32(o.Rounds), Before: o.Before.proto(), Now: o.Now.proto(), Moved: o.Moved, TtlMoved: o.TTLMoved,
		Reference: addrText(o.Reference), ReferenceBefore: o.ReferenceBefore.proto(), ReferenceNow: o.ReferenceNow.proto(),
		Agreement: string(o.Agreement), Fork: uint32(o.Fork), Stray: uint32(o.Stray), Rejoins: o.Rejoins, Oddity: string(o.Oddity),
		Route: Map(o.Route, addrText), Found: Map(o.Found, netip.Addr.String),
		Print: o.Print.Proto(), Changed: o.Changed.Proto(), Reflection: string(o.Reflection), Traffic: durationpb.New(o.Traffic), Retransmits: o.Retransmits,
	}
}

func (d *decoder) observation(wire *api.Observation) Observation {
	seen, err := fingerprint.Parse(wire.GetPrint())
	d.fail(err)
	if len(wire.GetRoute()) > MaxHops || len(wire.GetFound()) > MaxReferences {
		d.fail(errors.New("an observation lists too many addresses"))
	}
	return Observation{
		Prefix: d.prefix(wire.GetPrefix()), Host: d.addr(wire.GetHost()), Vantage: Vantage(wire.GetVantage()), Baseline: wire.GetBaseline(),
		Silent: int(wire.GetSilent()), Rounds: int(wire.GetRounds()), Before: d.reading(wire.GetBefore()), Now: d.reading(wire.GetNow()),
		Moved: wire.GetMoved(), TTLMoved: wire.GetTtlMoved(), Reference: d.optionalAddr(wire.GetReference()),
		ReferenceBefore: d.reading(wire.GetReferenceBefore()), ReferenceNow: d.reading(wire.GetReferenceNow()),
		Agreement: Agreement(wire.GetAgreement()), Fork: ids.ASN(wire.GetFork()), Stray: ids.ASN(wire.GetStray()), Rejoins: wire.GetRejoins(),
		Route: Map(wire.GetRoute(), d.optionalAddr), Found: Map(wire.GetFound(), d.addr),
		Print: seen, Changed: fingerprint.ParseComparison(wire.GetChanged()), Reflection: Reflection(wire.GetReflection()), Traffic: d.duration(wire.GetTraffic()),
		Retransmits: wire.GetRetransmits(), Oddity: Oddity(wire.GetOddity()),
	}
}
