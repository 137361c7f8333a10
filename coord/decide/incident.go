package decide

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// State is where an incident stands.
type State string

// The states. Only a route incident is withdrawn or outdated.
const (
	Ongoing    State = "ongoing"
	Mitigating State = "mitigating"
	Withdrawn  State = "withdrawn"
	Outdated   State = "outdated"
	Dormant    State = "dormant"
	Resolved   State = "resolved"
	Ignored    State = "ignored"
)

// Incident is the case, the witnesses and the inquiries of one cause, seen as a whole. It shares nothing
// that the engine will change.
type Incident struct {
	ID             ids.Incident
	State          State
	Verdict        Verdict
	Reason         string
	Started, Ended time.Time
	PoPs           []ids.PoP
	// Surges has the first alarm about each remote prefix, earliest first.
	Surges []Surge
	// Route is all PoPs' route alarms merged; nil without any.
	Route *message.RouteAlarm
	// Probed says that a probe alarm is among its alarms. Finding is nil where no probe bears on it.
	Probed   bool
	Finding  *Finding
	Orders   []message.Order
	Timeline []Event
	// Parts has each detector's own view, where there are several.
	Parts []Incident
}

func (w *Witness) state() State {
	switch {
	case w.mitigating():
		return Mitigating
	case w.Verdict == Benign:
		return Ignored
	case w.open():
		return Ongoing
	case w.Dormant:
		return Dormant
	}
	return Resolved
}

// An incident takes the state and the verdict that come last here among its witnesses'.
var (
	stateWeight   = []State{Ignored, Outdated, Resolved, Withdrawn, Dormant, Ongoing, Mitigating}
	verdictWeight = []Verdict{Benign, Suspected, Outbound, Inbound}
)

func incidentOf(witnesses []*Witness) Incident {
	slices.SortFunc(witnesses, byID)
	incident := Incident{ID: witnesses[0].Incident}
	for _, w := range witnesses {
		if slices.Index(stateWeight, w.state()) > slices.Index(stateWeight, incident.State) {
			incident.State = w.state()
		}
		if slices.Index(verdictWeight, w.Verdict) > slices.Index(verdictWeight, incident.Verdict) {
			incident.Verdict, incident.Reason = w.Verdict, w.Reason
		}
		if !slices.Contains(incident.PoPs, w.PoP) {
			incident.PoPs = append(incident.PoPs, w.PoP)
		}
		if w.mitigating() {
			incident.Orders = append(incident.Orders, w.Mitigation.Order)
		}
		incident.Surges = append(incident.Surges, w.Surges...)
		incident.Timeline = append(incident.Timeline, w.Timeline.of(incident.ID)...)
	}
	if !slices.ContainsFunc(witnesses, (*Witness).open) {
		incident.Ended = slices.MaxFunc(witnesses, func(a, b *Witness) int { return a.Closed.Compare(b.Closed) }).Closed
	}
	slices.SortStableFunc(incident.Timeline, func(a, b Event) int { return a.Time.Compare(b.Time) })
	incident.Surges = firstPerRemote(incident.Surges)
	incident.Started = incident.Surges[0].Started
	return incident
}

func firstPerRemote(all []Surge) []Surge {
	slices.SortStableFunc(all, func(a, b Surge) int { return a.Started.Compare(b.Started) })
	var first []Surge
	index := map[netip.Prefix]int{}
	for _, s := range all {
		if i, seen := index[s.Alarm.Pair.Remote]; seen {
			first[i].Cleared = first[i].Cleared && s.Cleared
			continue
		}
		index[s.Alarm.Pair.Remote] = len(first)
		first = append(first, s)
	}
	return first
}

// whole merges the detectors' views. The first gives the reason.
func whole(parts []Incident) Incident {
	all := parts[0]
	if len(parts) == 1 {
		return all
	}
	all.Parts = parts
	for _, part := range parts[1:] {
		if slices.Index(stateWeight, part.State) > slices.Index(stateWeight, all.State) {
			all.State = part.State
		}
		if part.Started.Before(all.Started) && (part.Probed || part.Finding == nil) {
			all.Started = part.Started
		}
		if part.Ended.IsZero() || !all.Ended.IsZero() && part.Ended.After(all.Ended) {
			all.Ended = part.Ended
		}
		if part.Finding != nil && (all.Finding == nil || supersedes(part.Finding.Finding, all.Finding.Finding)) {
			all.Finding = part.Finding
		}
		all.Verdict, all.Probed = cmp.Or(all.Verdict, part.Verdict), all.Probed || part.Probed
		all.PoPs = slices.Concat(all.PoPs, slices.DeleteFunc(slices.Clone(part.PoPs), func(pop ids.PoP) bool { return slices.Contains(all.PoPs, pop) }))
		all.Surges, all.Orders, all.Timeline = slices.Concat(all.Surges, part.Surges), slices.Concat(all.Orders, part.Orders), slices.Concat(all.Timeline, part.Timeline)
	}
	slices.SortStableFunc(all.Timeline, func(a, b Event) int { return a.Time.Compare(b.Time) })
	return all
}

// addPendingFindings lets an open incident say what the probes have seen, even if that settles nothing.
func (e *Engine) addPendingFindings(incidents []Incident) {
	pending := map[ids.Incident]*Finding{}
	for _, q := range e.inquiries.sorted() {
		if !q.filed() && len(q.views) > 0 {
			pending[e.incidentAround(q)] = &Finding{q.latest, q.Target}
		}
	}
	for i := range incidents {
		incidents[i].Finding = cmp.Or(incidents[i].Finding, pending[incidents[i].ID])
	}
}

// Detectors names those that raised an alarm, in the order bgp or feed, rtt, probe.
func (i Incident) Detectors() (detectors []string) {
	switch {
	case i.Route == nil:
	case i.Route.Type == message.FeedSilent || i.Route.Type == message.FeedDown:
		detectors = append(detectors, "feed")
	default:
		detectors = append(detectors, "bgp")
	}
	if len(i.Surges) > 0 {
		detectors = append(detectors, "rtt")
	}
	if i.Probed {
		detectors = append(detectors, "probe")
	}
	return detectors
}

func (e *Engine) incidents(wanted func(ids.Incident) bool) []Incident {
	groups := map[ids.Incident][]*Witness{}
	for _, w := range e.witnesses {
		if wanted(w.Incident) {
			groups[w.Incident] = append(groups[w.Incident], w)
		}
	}
	parts := map[ids.Incident][]Incident{}
	for id, c := range e.docket.cases {
		if wanted(id) {
			parts[id] = append(parts[id], c.incident())
		}
	}
	for id, witnesses := range groups {
		parts[id] = append(parts[id], incidentOf(witnesses))
	}
	for _, id := range slices.Sorted(maps.Keys(e.inquiries.all)) {
		// One that only explained other detectors' alarms is nothing without them.
		if q := e.inquiries.all[id]; wanted(q.Incident) && (len(q.Alarms) > 0 || parts[q.Incident] != nil) {
			parts[q.Incident] = append(parts[q.Incident], q.incident())
		}
	}
	incidents := message.Map(slices.Collect(maps.Values(parts)), whole)
	e.addPendingFindings(incidents)
	slices.SortFunc(incidents, func(a, b Incident) int { return cmp.Compare(a.ID, b.ID) })
	return incidents
}

// Incidents returns all incidents, oldest first.
func (e *Engine) Incidents() []Incident { return e.incidents(func(ids.Incident) bool { return true }) }

// OpenIncidents returns those that have an alarm or an order.
func (e *Engine) OpenIncidents() []Incident {
	open := map[ids.Incident]bool{}
	for _, w := range e.active {
		open[w.Incident] = true
	}
	for _, c := range e.docket.open {
		open[c.Incident] = true
	}
	for _, q := range e.inquiries.open {
		open[q.Incident] = true
	}
	return e.incidents(func(id ids.Incident) bool { return open[id] })
}

// Incident returns one incident.
func (e *Engine) Incident(id ids.Incident) (Incident, bool) {
	found := e.incidents(func(other ids.Incident) bool { return other == id })
	if len(found) == 0 {
		return Incident{}, false
	}
	return found[0], true
}

// Proto returns the API's form.
func (i Incident) Proto() *api.Incident {
	wire := &api.Incident{
		Id: uint64(i.ID), Detector: cmp.Or(i.Detectors()...), Detectors: i.Detectors(), State: string(i.State), Verdict: string(i.Verdict), Reason: i.Reason,
		Started: timestamppb.New(i.Started),
		Pops:    message.Map(i.PoPs, func(name ids.PoP) string { return string(name) }),
		Surges: message.Map(i.Surges, func(s Surge) *api.Surge {
			return &api.Surge{
				Pair: s.Alarm.Pair.Proto(), Started: timestamppb.New(s.Started), Cleared: s.Cleared,
				Before: durationpb.New(s.Alarm.Before), After: durationpb.New(s.Alarm.After),
			}
		}),
		Orders:   message.Map(i.Orders, message.Order.Summary),
		Timeline: message.Map(i.Timeline, Event.Proto),
	}
	if i.Route != nil {
		wire.Route = i.Route.Facts()
	}
	if i.Finding != nil {
		wire.Finding = i.Finding.Proto()
	}
	if !i.Ended.IsZero() {
		wire.Ended = timestamppb.New(i.Ended)
	}
	return wire
}

// Proto returns the API's form.
func (event Event) Proto() *api.Event {
	return &api.Event{
		Time: timestamppb.New(event.Time), Incident: uint64(event.Incident), Kind: string(event.Kind),
		Pop: string(event.PoP), Prefix: message.PrefixText(event.Prefix), Text: event.Text,
	}
}
