package decide

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// docket holds the cases.
type docket struct {
	cases map[ids.Incident]*Case
	open  map[message.RouteKey]*Case
	// closed is in the order of closing.
	closed []*Case
	// ordered finds the case of each order that a PoP may still speak of.
	ordered map[ids.Order]*Case
	dirty   map[ids.Incident]bool
}

func byIncident(a, b *Case) int { return cmp.Compare(a.Incident, b.Incident) }

func (d *docket) openCases() []*Case { return slices.SortedFunc(maps.Values(d.open), byIncident) }

func (d *docket) orders() []message.Order {
	var orders []message.Order
	for _, number := range slices.Sorted(maps.Keys(d.ordered)) {
		if m := d.ordered[number].Mitigation; m.inForce() {
			orders = append(orders, m.Order)
		}
	}
	return orders
}

func (e *Engine) restoreCases(stored []*Case) {
	d := &e.docket
	*d = docket{
		cases: map[ids.Incident]*Case{}, open: map[message.RouteKey]*Case{},
		ordered: map[ids.Order]*Case{}, dirty: map[ids.Incident]bool{},
	}
	for _, c := range stored {
		c.merge()
		d.cases[c.Incident], c.supervision.evidence = c, e.now
		if c.open() {
			d.open[c.merged.RouteKey] = c
		} else {
			d.closed = append(d.closed, c)
		}
		if c.Mitigation != nil {
			d.ordered[c.Mitigation.Order.Number] = c
		}
		for _, a := range c.Alarms {
			e.advance(a.Head())
		}
	}
	slices.SortFunc(d.closed, func(a, b *Case) int { return cmp.Or(a.Closed.Compare(b.Closed), byIncident(a, b)) })
}

func (e *Engine) note(c *Case, at ids.PoP, kind Kind, format string, args ...any) {
	event := Event{Time: e.now, Incident: c.Incident, Kind: kind, PoP: at, Prefix: c.merged.Prefix, Text: fmt.Sprintf(format, args...)}
	if kind == KindAlarm {
		event.Time = c.alarmOf(at).Time
	}
	c.Timeline.keep(event)
	e.events = append(e.events, event)
	e.docket.dirty[c.Incident] = true
}

func (e *Engine) takeRoute(a message.RouteAlarm) {
	c := e.docket.open[a.RouteKey]
	if !raised(a) && (c == nil || c.alarmOf(a.PoP) == nil) || c == nil && e.isOurCure(a) {
		return
	}
	if c == nil {
		c = &Case{Incident: e.incidentFor(a), Started: a.Started, Returns: e.earlierCaseReturns(a.RouteKey)}
		e.docket.cases[c.Incident], e.docket.open[a.RouteKey] = c, c
	}
	// A PoP that is new to the case is like one whose alarm had ended.
	old := message.RouteAlarm{Ending: message.Withdrawn}
	if known := c.alarmOf(a.PoP); known != nil {
		old, *known = *known, a
	} else {
		c.Alarms = append(c.Alarms, a)
		// Those who released it could not speak for a newcomer, unless they own the prefix.
		if c.Aside == Resolved && !c.declinedByAll(e.ownerNames(c)) && !slices.Contains(c.Declined, a.PoP) {
			c.Aside = ""
		}
	}
	c.merge()
	e.docket.dirty[c.Incident] = true
	if a.Started.Before(c.Started) {
		c.Started = a.Started
	}
	if a.Last.After(old.Last) {
		c.Updated = e.now
	}
	e.describe(c, old, a)
	e.stepCase(c)
}

// describe puts what is new in an alarm on the timeline. One more peer is not worth a line.
func (e *Engine) describe(c *Case, old, a message.RouteAlarm) {
	switch {
	case raised(a) && !raised(old):
		e.note(c, a.PoP, KindAlarm, "%s", a)
	case !raised(a) && raised(old):
		e.note(c, a.PoP, KindCleared, "%s", a)
	case a.Confidence != old.Confidence:
		e.note(c, a.PoP, KindVerdict, "it is now %s, as seen by %d peers", a.Confidence, len(a.Seen))
	case a.Validity != old.Validity && a.Validity != "":
		e.note(c, a.PoP, KindNote, "its RPKI state is now: %s", a.Validity)
	}
}

// isOurCure catches an announcement of ours that a PoP's feed showed before the order reached it.
func (e *Engine) isOurCure(a message.RouteAlarm) bool {
	path := slices.Compact(slices.Clone(a.Path))
	return slices.ContainsFunc(e.orders(), func(o message.Order) bool {
		if o.Announce == nil || !message.Covers(o.Announce.Target, a.Prefix) {
			return false
		}
		tail := o.Announce.Tail()
		return slices.Equal(path[max(0, len(path)-len(tail)):], tail) && slices.Contains(o.Announce.Routes(), a.Prefix)
	})
}

func (e *Engine) earlierCaseReturns(key message.RouteKey) int {
	returns := 0
	for _, c := range e.docket.ordered {
		if c.merged.RouteKey == key && e.now.Sub(c.Closed) <= e.blindHold(0) {
			returns = max(returns, c.Returns+1)
		}
	}
	return returns
}

// dropUnsent ends the alarms that a PoP did not repeat when it reconnected.
func (e *Engine) dropUnsent(pop ids.PoP, resent map[message.AlarmKey]bool) {
	for _, c := range e.docket.openCases() {
		if a := c.alarmOf(pop); a != nil && raised(*a) && !resent[a.Head().Key] {
			a.Ending = message.Outdated
			c.merge()
			e.note(c, pop, KindCleared, "the PoP reconnected without its alarm")
			e.stepCase(c)
		}
	}
}

func (e *Engine) stepCase(c *Case) {
	if c.Mitigation.inForce() {
		e.superviseCase(c)
	}
	switch {
	case c.Mitigation.inForce():
	case !c.alarmed():
		e.closeCase(c)
	case e.age(c):
		e.treat(c)
	}
}

// age sets a quiet case aside, or takes it up again. It says whether the case may be acted on.
func (e *Engine) age(c *Case) bool {
	quiet, ignore := e.now.Sub(c.Updated), e.autoIgnore(c)
	small := len(c.merged.Seen) < ignore.Peers && len(c.merged.Polluted) < ignore.Polluted
	switch at := c.merged.PoP; {
	case c.Aside == Resolved:
	case small && (c.Aside == Ignored || quiet > ignore.After):
		if c.Aside != Ignored {
			c.Aside = Ignored
			e.note(c, at, KindNote, "ignored: it has stayed under %d peers and %d polluted ASes for %s", ignore.Peers, ignore.Polluted, ignore.After)
		}
	// A feed's alarm has no updates to go by.
	case e.policy.DormantAfter > 0 && quiet > e.policy.DormantAfter && len(c.merged.Seen) > 0:
		if c.Aside != Dormant {
			c.Aside = Dormant
			e.note(c, at, KindNote, "dormant: no update for %s", e.policy.DormantAfter)
		}
	case c.Aside != "":
		e.note(c, at, KindNote, "no longer %s", c.Aside)
		c.Aside = ""
	}
	return c.Aside == "" || c.Aside == Dormant
}

// autoIgnore is the owner's rule, or else the strictest: no member may have another's hijack ignored.
func (e *Engine) autoIgnore(c *Case) rules.AutoIgnore {
	rule := c.merged.AutoIgnore
	if len(c.Alarms) == 1 {
		return rule
	}
	for _, owner := range e.owners(c) {
		if own := c.alarmOf(owner.PoP); own != nil {
			return own.AutoIgnore
		}
	}
	for _, a := range c.Alarms {
		if other := a.AutoIgnore; raised(a) {
			rule = rules.AutoIgnore{Peers: min(rule.Peers, other.Peers), Polluted: min(rule.Polluted, other.Polluted), After: max(rule.After, other.After)}
		}
	}
	return rule
}

func (e *Engine) closeCase(c *Case) {
	d := &e.docket
	c.Closed = e.now
	e.note(c, c.merged.PoP, KindResolved, "it is over: %s", c.state())
	delete(d.open, c.merged.RouteKey)
	for i := range c.Alarms {
		c.Alarms[i].Seal = message.Seal{}
	}
	if d.closed = append(d.closed, c); len(d.closed) > History && !e.rehearsal {
		i := crowding(d.closed, func(c *Case) ids.PoP { return c.Alarms[0].PoP })
		e.forgetCase(d.closed[i])
		d.closed = slices.Delete(d.closed, i, i+1)
	}
}

func (e *Engine) forgetCase(c *Case) {
	d := &e.docket
	delete(d.cases, c.Incident)
	d.dirty[c.Incident] = true
	if c.Mitigation != nil {
		delete(d.ordered, c.Mitigation.Order.Number)
	}
	for _, a := range c.Alarms {
		if d.open[a.RouteKey] == nil {
			delete(e.latest, a.Head().Key)
		}
	}
}
