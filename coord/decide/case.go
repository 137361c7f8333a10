package decide

import (
	"cmp"
	"slices"
	"time"

	"outrider/coord/fusion"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// Case is an incident from the route checks: every PoP's alarm about one bad route.
//
// Its exported fields are stored; the JSON names are part of the store's format.
type Case struct {
	Incident ids.Incident `json:"id"`
	// Alarms has each PoP's latest, in the order in which the PoPs joined. There is always one.
	Alarms  []message.RouteAlarm `json:"alarms"`
	Started time.Time            `json:"started"`
	// Updated is when an alarm last told of a new update.
	Updated time.Time `json:"updated"`
	Closed  time.Time `json:"closed,omitzero"`
	// Aside is Dormant, Ignored or Resolved while the case is set aside with its alarms still raised.
	Aside      State   `json:"aside,omitempty"`
	ApprovedBy ids.PoP `json:"approved_by,omitempty"`
	// ApprovedCure is the one cure that the approval is for.
	ApprovedCure string `json:"approved_cure,omitempty"`
	// Declined are the PoPs whose operators released the case.
	Declined []ids.PoP `json:"declined,omitempty"`
	// Plane and Confirmed are what probes found the attacker to do, and how surely.
	Plane     fusion.Plane     `json:"plane,omitempty"`
	Confirmed rules.Confidence `json:"confirmed,omitempty"`
	// Mitigation is the cure in force, or the last one.
	Mitigation *Mitigation `json:"mitigation,omitempty"`
	Failures   Failures    `json:"failures,omitzero"`
	Returns    int         `json:"returns,omitempty"`
	Timeline   Timeline    `json:"timeline"`

	// merged is derived from Alarms.
	merged      message.RouteAlarm
	told        string
	supervision supervision
}

func raised(a message.RouteAlarm) bool { return a.Ending == "" }

func (c *Case) open() bool { return c.Closed.IsZero() }

func (c *Case) alarmed() bool { return slices.ContainsFunc(c.Alarms, raised) }

func (c *Case) alarmOf(pop ids.PoP) *message.RouteAlarm {
	if i := slices.IndexFunc(c.Alarms, func(a message.RouteAlarm) bool { return a.PoP == pop }); i >= 0 {
		return &c.Alarms[i]
	}
	return nil
}

func (e *Engine) approver(c *Case, order message.Order) ids.PoP {
	if c.ApprovedCure != cureKey(order) || !e.speaksFor(c.ApprovedBy, treatment{order: order}.decider()) {
		return ""
	}
	return c.ApprovedBy
}

// standing says whether a peer of that PoP's still shows the bad route.
func standing(a message.RouteAlarm) bool {
	return raised(a) && len(without(without(a.Seen, a.Withdrawn), a.Masked)) > 0
}

func union(a, b []ids.ASN) []ids.ASN {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}

func without(all, sorted []ids.ASN) []ids.ASN {
	return slices.DeleteFunc(slices.Clone(all), func(as ids.ASN) bool {
		_, found := slices.BinarySearch(sorted, as)
		return found
	})
}

// merge adds up the PoPs' alarms. A peer has withdrawn when it has for every PoP that saw it.
func (c *Case) merge() {
	lead := max(0, slices.IndexFunc(c.Alarms, raised))
	m := c.Alarms[lead]
	m.Seal = message.Seal{}
	var remaining []ids.ASN
	for _, a := range c.Alarms {
		m.Seen, m.Polluted, m.Recovered = union(m.Seen, a.Seen), union(m.Polluted, a.Polluted), union(m.Recovered, a.Recovered)
		remaining = union(remaining, without(a.Seen, a.Withdrawn))
		m.Validity, m.Annotation = cmp.Or(m.Validity, a.Validity), cmp.Or(m.Annotation, a.Annotation)
		if raised(a) && a.Confidence.AtLeast(m.Confidence) {
			m.Confidence = a.Confidence
		}
	}
	m.Withdrawn = without(m.Seen, remaining)
	c.merged = m
}

func (c *Case) confidence() rules.Confidence {
	if c.merged.Confidence.AtLeast(c.Confirmed) {
		return c.merged.Confidence
	}
	return c.Confirmed
}

func (c *Case) endedAs(ending message.Ending) bool {
	return slices.ContainsFunc(c.Alarms, func(a message.RouteAlarm) bool { return a.Ending == ending })
}

func (c *Case) state() State {
	switch kind := c.merged.Type; {
	case c.Mitigation.inForce():
		return Mitigating
	case c.Aside == Ignored || c.Aside == Resolved:
		return c.Aside
	case c.open():
		return cmp.Or(c.Aside, Ongoing)
	case c.endedAs(message.Withdrawn) && (kind == message.LostVisibility || kind == message.FeedSilent || kind == message.FeedDown):
		return Resolved
	case c.endedAs(message.Withdrawn):
		return Withdrawn
	case c.endedAs(message.Dismissed):
		return Ignored
	case c.endedAs(message.Expired):
		return Dormant
	}
	return Outdated
}

func (c *Case) incident() Incident {
	incident := Incident{
		ID: c.Incident, State: c.state(), Reason: c.merged.Reason, Started: c.Started, Ended: c.Closed, Route: new(c.merged),
		PoPs:     message.Map(c.Alarms, func(a message.RouteAlarm) ids.PoP { return a.PoP }),
		Timeline: c.Timeline.of(c.Incident),
	}
	incident.Route.Type = message.RouteType(rules.WithPlane(string(c.merged.Type), string(c.Plane)))
	incident.Route.Confidence = c.confidence()
	if c.Mitigation.inForce() {
		incident.Orders = []message.Order{c.Mitigation.Order}
	}
	return incident
}
