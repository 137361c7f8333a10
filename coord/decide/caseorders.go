package decide

import (
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
)

func (e *Engine) issueForCase(c *Case, order message.Order) {
	if old := c.Mitigation; old != nil {
		delete(e.docket.ordered, old.Order.Number)
	}
	c.Mitigation, c.supervision, c.told = e.lease(order, c.Incident, e.approver(c, order)), supervision{evidence: e.now}, ""
	e.docket.ordered[c.Mitigation.Order.Number] = c
	e.note(c, c.merged.PoP, KindOrder, "order %d: %s", c.Mitigation.Order.Number, order.Cure())
}

func (e *Engine) takeCaseOutcome(from ids.PoP, outcome message.Outcome) {
	c := e.docket.ordered[outcome.Order]
	if c == nil {
		return
	}
	switch m := c.Mitigation; {
	case outcome.Ended && !m.Undone && from == m.Order.Actor():
		m.Undone = true
		e.note(c, from, KindNote, "%s has undone order %d: %s", from, outcome.Order, outcome.Note)
	case !outcome.Ended && m.inForce():
		if kind, text := e.answer(m, &c.supervision, from, outcome); text != "" {
			e.note(c, from, kind, "%s", text)
		}
	}
}

var endings = map[Kind]string{KindRelease: "released", KindFailed: "undone"}

func (e *Engine) endOrder(c *Case, kind Kind, why string) {
	e.end(c.Mitigation, why)
	e.note(c, c.merged.PoP, kind, "order %d is %s: %s", c.Mitigation.Order.Number, endings[kind], why)
}

func (e *Engine) superviseCase(c *Case) {
	m, s := c.Mitigation, &c.supervision
	if why := e.outgrown(c); why != "" {
		e.endOrder(c, KindRelease, why)
		return
	}
	if e.handOver(c) {
		return
	}
	if why := e.caseTrouble(c); why != "" {
		e.endOrder(c, KindFailed, why)
		c.Failures = Failures{Count: c.Failures.Count + 1, Retry: e.now.Add(doubled(e.policy.HoldDown, c.Failures.Count))}
		return
	}
	if !m.Verified && !m.Applied.IsZero() && len(c.merged.Recovered) > 0 {
		m.Verified = true
		e.note(c, c.merged.PoP, KindVerified, "order %d works: %s hears our routes", m.Order.Number, c.merged.Recovered[0])
	}
	attack := e.presenceOf(c)
	// Alarms that could not begin an announcement must not keep it for good.
	if a := m.Order.Announce; attack == present && a != nil && !e.witnessed(c.Alarms, a.Enrolment.PoP) {
		attack = unknown
	}
	if why := e.over(m, s, attack, c.Returns, "the route has been withdrawn"); why != "" {
		e.endOrder(c, KindRelease, why)
		if attack == unknown {
			c.Returns++
		}
	} else if e.renew(m) {
		e.docket.dirty[c.Incident] = true
	}
}

func (e *Engine) presenceOf(c *Case) presence {
	switch {
	case !c.alarmed():
		return gone
	case slices.ContainsFunc(c.Alarms, func(a message.RouteAlarm) bool { return e.online(a.PoP) && standing(a) }):
		return present
	}
	return unknown
}

// outgrown says why the order in force is no longer the one that its owner wants.
func (e *Engine) outgrown(c *Case) string {
	order := c.Mitigation.Order
	decider := treatment{order: order}.decider()
	own := c.alarmOf(decider)
	if own != nil && retracted(*own) || !slices.ContainsFunc(c.Alarms, func(a message.RouteAlarm) bool { return !retracted(a) }) {
		return "the route is no longer judged a hijack"
	}
	if why := e.forbidden(order, decider); why != "" {
		return why
	}
	// Its terms are not known before it has said hello, and an order outlasts its alarm by the hold-down.
	if e.pops[decider] == nil || !c.alarmed() || own != nil && !raised(*own) {
		return ""
	}
	t, wanted := e.prescribe(c)
	if !wanted || t.obstacle == nil && (cureKey(t.order) != cureKey(order) || t.manual && order.ApprovedBy == "") {
		return "the policy now calls for something else"
	}
	return ""
}

func (e *Engine) caseTrouble(c *Case) string {
	m, s := c.Mitigation, &c.supervision
	if refusal := s.refusals[m.Order.Actor()]; m.Order.Script != nil && refusal != "" {
		return refusal
	}
	// A script may be waiting its turn, and has a time-out of its own.
	unapplied := m.Order.Announce != nil && !e.inForceAnywhere(s) && e.online(m.Order.Announce.Enrolment.PoP)
	if e.heldFor(&s.troubleSince, unapplied) >= e.policy.VerifyAnnounce {
		return "no PoP has it in force"
	}
	return ""
}
