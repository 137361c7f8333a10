package message

import (
	"net/netip"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
)

// ReportInterval is how often a node reports when it has no news.
const ReportInterval = time.Second

// Report is what a PoP did with its orders and what it measured.
type Report struct {
	Outcomes     []Outcome
	Measurements []Measurement
	Observations []Observation
	// Health is nil in a report that leaves the last one standing.
	Health *Health
}

// Outcome is what became of one order at one PoP.
type Outcome struct {
	Order ids.Order
	// Refusal is empty when the order is in force.
	Refusal string
	// Note says how a script's run went.
	Note string
	// Ended says that the order is over, and that Note is about its undoing.
	Ended bool
}

// Health is the state of a node.
type Health struct {
	Profiled, Alarms, AlarmsHeard, GossipMembers int
	Samples, Evictions                           uint64
	Sessions                                     []Session
	Links                                        []Link
	Feeds                                        []Feed
	Warnings                                     []string
	Refusals                                     []Refusal
	BackboneDropped                              uint64
	// Located counts the probed hosts whose usual path is known.
	Located int
	// Time is the PoP's clock; it may be zero.
	Time    time.Time
	Dropped map[Drop]uint64
}

// Drop is why an alarm or an order was dropped.
type Drop string

// The causes.
const (
	Forged    Drop = "forged"
	Revoked   Drop = "revoked"
	Replayed  Drop = "replayed"
	Stale     Drop = "expired"
	Oversized Drop = "oversized"
	Flood     Drop = "flood"
)

// Refusal is a route or traffic that a PoP turns away.
type Refusal struct {
	// Kind is upstream, customer or pop, and From its name.
	Kind, From string
	// Prefix is zero where it is not about a route.
	Prefix netip.Prefix
	Reason string
}

// Feed is the state of a live source of BGP updates.
type Feed struct {
	Name             string
	Up               bool
	Updates, Skipped uint64
}

// Session is a BGP session.
type Session struct {
	Kind        string
	Address     netip.Addr
	AS          ids.ASN
	Established bool
	Name        string
	Routes      int
}

// Link is the backbone from the reporting PoP to another.
type Link struct {
	To   ids.PoP
	Up   bool
	RTT  time.Duration
	Path string
}

// Proto returns the wire form.
func (r Report) Proto() *api.Report {
	wire := &api.Report{
		Outcomes: Map(r.Outcomes, func(o Outcome) *api.Outcome {
			return &api.Outcome{Order: uint64(o.Order), Refusal: wireText(o.Refusal), Note: wireText(o.Note), Ended: o.Ended}
		}),
		Measurements: Map(r.Measurements, Measurement.proto),
		Observations: Map(r.Observations, Observation.proto),
	}
	if r.Health != nil {
		wire.Health = r.Health.Proto()
	}
	return wire
}

// Proto returns the wire form.
func (h Health) Proto() *api.Health {
	var clock *timestamppb.Timestamp
	if !h.Time.IsZero() {
		clock = timestamppb.New(h.Time)
	}
	return &api.Health{
		Time: clock, Dropped: rekeyed[Drop, string](h.Dropped),
		Profiled: uint32(h.Profiled), Alarms: uint32(h.Alarms), AlarmsHeard: uint32(h.AlarmsHeard),
		GossipMembers: uint32(h.GossipMembers), Samples: h.Samples, Evictions: h.Evictions,
		Sessions: Map(h.Sessions, func(s Session) *api.Session {
			return &api.Session{Kind: s.Kind, Address: s.Address.String(), PeerAs: uint32(s.AS), Established: s.Established, Name: s.Name, Routes: uint32(s.Routes)}
		}),
		Links: Map(h.Links, func(l Link) *api.Link {
			return &api.Link{To: string(l.To), Up: l.Up, Rtt: durationpb.New(l.RTT), Path: wireText(l.Path)}
		}),
		Feeds: Map(h.Feeds, func(f Feed) *api.Feed {
			return &api.Feed{Name: f.Name, Up: f.Up, Updates: f.Updates, Skipped: f.Skipped}
		}),
		Warnings: Map(h.Warnings, wireText), BackboneDropped: h.BackboneDropped, Located: uint32(h.Located),
		Refusals: Map(h.Refusals, func(r Refusal) *api.Refusal {
			return &api.Refusal{Kind: r.Kind, From: r.From, Prefix: PrefixText(r.Prefix), Reason: wireText(r.Reason)}
		}),
	}
}

// ParseReport decodes a report.
func ParseReport(wire *api.Report) (Report, error) {
	var d decoder
	r := Report{
		Outcomes: Map(wire.GetOutcomes(), func(o *api.Outcome) Outcome {
			return Outcome{Order: ids.Order(o.GetOrder()), Refusal: o.GetRefusal(), Note: o.GetNote(), Ended: o.GetEnded()}
		}),
		Measurements: Map(wire.GetMeasurements(), d.measurement),
		Observations: Map(wire.GetObservations(), d.observation),
	}
	if wire.GetHealth() != nil {
		r.Health = d.health(wire.GetHealth())
	}
	return r, d.result("report")
}

func (d *decoder) health(h *api.Health) *Health {
	var clock time.Time
	if h.GetTime() != nil {
		clock = d.time(h.GetTime())
	}
	return &Health{
		Time: clock, Dropped: rekeyed[string, Drop](h.GetDropped()),
		Profiled: int(h.GetProfiled()), Alarms: int(h.GetAlarms()), AlarmsHeard: int(h.GetAlarmsHeard()),
		GossipMembers: int(h.GetGossipMembers()), Samples: h.GetSamples(), Evictions: h.GetEvictions(),
		Sessions: Map(h.GetSessions(), func(s *api.Session) Session {
			return Session{
				Kind: s.GetKind(), Name: s.GetName(), Address: d.addr(s.GetAddress()), AS: ids.ASN(s.GetPeerAs()),
				Established: s.GetEstablished(), Routes: int(s.GetRoutes()),
			}
		}),
		Links: Map(h.GetLinks(), func(l *api.Link) Link {
			return Link{To: ids.PoP(l.GetTo()), Up: l.GetUp(), RTT: d.duration(l.GetRtt()), Path: l.GetPath()}
		}),
		Feeds: Map(h.GetFeeds(), func(f *api.Feed) Feed {
			return Feed{Name: f.GetName(), Up: f.GetUp(), Updates: f.GetUpdates(), Skipped: f.GetSkipped()}
		}),
		Warnings: h.GetWarnings(), BackboneDropped: h.GetBackboneDropped(), Located: int(h.GetLocated()),
		Refusals: Map(h.GetRefusals(), func(r *api.Refusal) Refusal {
			return Refusal{Kind: r.GetKind(), From: r.GetFrom(), Prefix: d.optionalPrefix(r.GetPrefix()), Reason: r.GetReason()}
		}),
	}
}

func rekeyed[From, To ~string](counts map[From]uint64) (to map[To]uint64) {
	for cause, count := range counts {
		if to == nil {
			to = map[To]uint64{}
		}
		to[To(cause)] = count
	}
	return to
}
