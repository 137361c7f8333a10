package decide

import (
	"cmp"
	"fmt"
	"slices"

	"outrider/coord/fusion"
	"outrider/internal/ids"
	"outrider/internal/message"
)

func (e *Engine) takeRemedyOutcome(from ids.PoP, outcome message.Outcome) {
	for _, q := range e.inquiries.open {
		for _, r := range q.Remedies {
			if !r.inForce() || r.Mitigation.Order.Number != outcome.Order {
				continue
			}
			if kind, text := e.answer(r.Mitigation, &r.supervision, from, outcome); text != "" {
				e.enter(q, from, kind, "%s", text)
			}
		}
	}
}

func (r *Remedy) owner() ids.PoP {
	if a := r.Mitigation.Order.Announce; a != nil {
		return a.Enrolment.PoP
	}
	return r.PoP
}

func (e *Engine) endRemedy(q *Inquiry, r *Remedy, kind Kind, why string) {
	e.end(r.Mitigation, why)
	q.changed = e.now
	e.enter(q, r.owner(), kind, "order %d is %s: %s", r.Mitigation.Order.Number, endings[kind], why)
}

// superviseRemedy verifies, renews, undoes or releases the order in force.
func (e *Engine) superviseRemedy(q *Inquiry, r *Remedy) {
	m, s := r.Mitigation, &r.supervision
	if why := cmp.Or(e.forbidden(m.Order, r.owner()), e.overtaken(q)); why != "" {
		e.endRemedy(q, r, KindRelease, why)
		return
	}
	if why := e.remedyTrouble(q, r); e.heldFor(&s.troubleSince, why != "") >= e.settling(m.Order) {
		e.endRemedy(q, r, KindFailed, why)
		if m.Order.Shift == nil || e.link(r.PoP, m.Order.Shift.Via).Up {
			e.countFailure(&r.Failures, m)
		}
		return
	}
	// Under an announcement, traffic from the networks that were never fooled proves nothing.
	if m.Order.Shift != nil && !m.Verified && e.trafficSinceApplied(q, r) {
		m.Verified = true
		e.enter(q, r.owner(), KindVerified, "order %d works: traffic to %s is answered by the new way", m.Order.Number, q.Target.Prefix)
	}
	attack := e.probedPresence(q, r)
	if why := e.over(m, s, attack, r.Returns, "the unprotected path has been clean"); why != "" {
		if e.endRemedy(q, r, KindRelease, why); attack == unknown {
			r.Returns++
		}
	} else if e.renew(m) {
		e.inquiries.dirty[q.ID] = true
	}
}

// overtaken says why the route's own policy has taken over from an announcement on probes.
func (e *Engine) overtaken(q *Inquiry) string {
	c := e.caseAround(q)
	if !q.Protected || c == nil || !c.alarmed() {
		return ""
	}
	if m := c.Mitigation; m.inForce() && !m.Applied.IsZero() {
		return fmt.Sprintf("order %d, against the route, takes its place", m.Order.Number)
	}
	if _, wanted := e.prescribe(c); !wanted && e.ownerSaw(q, c) {
		return "the owner has seen the route now, and its policy for that is to observe"
	}
	return ""
}

func (e *Engine) trafficSinceApplied(q *Inquiry, r *Remedy) bool {
	v, applied := q.views[r.owner()], r.Mitigation.Applied
	return v.Traffic > 0 && !applied.IsZero() && v.at.Add(-v.Traffic).After(applied.Add(message.ReportInterval/2))
}

func (e *Engine) remedyTrouble(q *Inquiry, r *Remedy) string {
	m, s := r.Mitigation, &r.supervision
	shift := m.Order.Shift
	switch {
	case shift == nil && !e.online(r.owner()) && slices.ContainsFunc(e.enrolled(q.Target.Prefix), e.online):
		return fmt.Sprintf("%s is offline, and another PoP owns the prefix too", r.owner())
	case !e.online(r.owner()):
		return "" // no news is not bad news
	case shift == nil && !e.inForceAnywhere(s):
		return "no PoP has it in force"
	case shift == nil:
		return ""
	case !e.link(r.PoP, shift.Via).Up:
		return fmt.Sprintf("the backbone to %s is down", shift.Via)
	case s.refusals[r.PoP] != "":
		return fmt.Sprintf("%s refuses it", r.PoP)
	case e.unanswered(q, r):
		return fmt.Sprintf("traffic by %s gets no answer; its upstreams may not accept our prefixes as a source", shift.Via)
	}
	// With nowhere better to go, undoing would only hand the traffic back.
	if _, better := e.cleanestPoP(q, r); better && slices.Contains(q.latest.Affected, shift.Via) {
		return fmt.Sprintf("the path from %s is diverted too", shift.Via)
	}
	return ""
}

// unanswered says that the home side keeps resending, and no round trip comes of it.
func (e *Engine) unanswered(q *Inquiry, r *Remedy) bool {
	v, s := q.views[r.PoP], &r.supervision
	if e.view(q, r.PoP) == nil || r.Mitigation.Applied.IsZero() {
		return false
	}
	if answered := v.at.Add(-v.Traffic); s.window.IsZero() || v.Traffic > 0 && answered.After(s.window) || v.Retransmits < s.retransmits {
		s.window, s.retransmits = v.at, v.Retransmits
	}
	return v.Retransmits-s.retransmits >= stallRetransmits && v.at.Sub(s.window) > message.ReportInterval
}

// probedPresence reads the unprotected path. Under an announcement the PoPs' probes are masked, and their alarms stand.
func (e *Engine) probedPresence(q *Inquiry, r *Remedy) presence {
	hijacked := q.latest.Verdict == fusion.Hijack
	if q.Protected {
		switch {
		case hijacked:
			return present
		case len(q.raised()) == 0:
			return gone
		}
		return unknown
	}
	switch own := q.alarmOf(r.PoP); {
	case e.view(q, r.PoP) == nil:
		return unknown
	case hijacked && slices.Contains(q.latest.Affected, r.PoP):
		return present
	case !own.Raised || slices.Contains(q.latest.Clean, r.PoP):
		return gone
	}
	return unknown
}
