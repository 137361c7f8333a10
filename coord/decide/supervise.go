package decide

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// blindHoldDowns is how many hold-downs an order stands with no sign of the attack either way.
	blindHoldDowns = 4
	// dormantHoldDowns is how many hold-downs an alarm stands with no traffic.
	dormantHoldDowns = 12
	// stallRetransmits is how many retransmissions with no window mean a broken path, not an idle one.
	stallRetransmits = 3
)

// presence is what the unprotected path shows of the attack.
type presence int

const (
	unknown presence = iota
	present
	gone
	// doubtful neither breaks a run of gone nor completes it.
	doubtful
)

// supervision follows one order.
type supervision struct {
	// refusals has each PoP's last answer; empty means in force.
	refusals map[ids.PoP]string
	// evidence is when the attack was last seen, or when watching began.
	evidence time.Time
	// These start the current run of each; zero outside one.
	goneSince, troubleSince, strandedSince, harmlessSince time.Time
	// refusedBy are the owners whom the order has left because they refused it.
	refusedBy []ids.PoP
	// expelled are the pairs that have had a second look under this order.
	expelled []message.Pair
	// window is the end of the last window seen, and retransmits the count at that time.
	window      time.Time
	retransmits uint64
}

// heldFor returns how long a condition has held without a break, or -1 if it does not.
func (e *Engine) heldFor(since *time.Time, holds bool) time.Duration {
	switch {
	case !holds:
		*since = time.Time{}
		return -1
	case since.IsZero():
		*since = e.now
	}
	return e.now.Sub(*since)
}

// supervise verifies, renews, undoes or releases the order in force.
func (e *Engine) supervise(w *Witness) {
	m, s := w.Mitigation, &w.live.supervision
	if why := e.forbidden(m.Order, w.PoP); why != "" {
		e.release(w, "%s", why)
		return
	}
	if e.heldFor(&s.harmlessSince, m.Order.Shift != nil && e.rerouted(w)) >= e.policy.HoldDown {
		e.pronounce(w, Benign, reroutedReason(w))
		e.relearn(w, "the change has lasted for the hold-down")
		e.release(w, "the delay has a harmless cause")
		return
	}
	e.verify(w)
	e.expelUncured(w)
	trouble, hopeless := e.trouble(w)
	if e.heldFor(&s.troubleSince, trouble != "") >= e.settling(m.Order) || hopeless {
		e.fail(w, trouble)
		return
	}
	if why := e.over(m, s, e.presence(w), w.Returns, "the unprotected path has been clean"); why != "" {
		e.release(w, "%s", why)
	} else if e.renew(m) {
		e.dirty[w.ID] = true
	}
}

// over says why an order has served its time, if it has.
func (e *Engine) over(m *Mitigation, s *supervision, attack presence, returns int, goneText string) string {
	if why := e.served(s, attack, returns, goneText); why != "" && !e.pinned(m.Order) {
		return why
	}
	return ""
}

func (e *Engine) served(s *supervision, attack presence, returns int, goneText string) string {
	if attack == present {
		s.evidence = e.now
	}
	switch holdDown, blindHold := doubled(e.policy.HoldDown, returns), e.blindHold(returns); {
	case attack == doubtful:
	case e.heldFor(&s.goneSince, attack == gone) >= holdDown:
		return fmt.Sprintf("%s for %s", goneText, holdDown)
	case attack == unknown && e.now.Sub(s.evidence) >= blindHold:
		return fmt.Sprintf("nothing has been seen of the attack for %s; if it shows again, the order returns", blindHold)
	}
	return ""
}

// renew extends a lease that is half gone, and says whether it did.
func (e *Engine) renew(m *Mitigation) bool {
	due := m.Order.Expires.Sub(e.now) < e.policy.Lease/2
	if due {
		m.Order.Expires = e.now.Add(e.policy.Lease)
	}
	return due
}

// settling is how long an order, or its release, may take to show in the traffic.
func (e *Engine) settling(order message.Order) time.Duration {
	if order.Announce != nil {
		return e.policy.VerifyAnnounce
	}
	return e.policy.VerifyShift
}

func (e *Engine) blindHold(returns int) time.Duration {
	return doubled(blindHoldDowns*e.policy.HoldDown, returns)
}

// forbidden says why the owner's present enrolment no longer allows the order.
func (e *Engine) forbidden(order message.Order, owner ids.PoP) string {
	p := e.pops[owner]
	if p == nil {
		return ""
	}
	for _, home := range order.Homes() {
		terms, _ := p.enrolment.Find(home)
		if !terms.Mode.Allows(order.ApprovedBy != "") {
			return fmt.Sprintf("%s no longer allows mitigation of %s", owner, home)
		}
		if a := order.Announce; a != nil && !slices.Contains(a.Enrolment.Prefixes, terms) {
			return fmt.Sprintf("%s changed its terms for %s", owner, home)
		}
	}
	return ""
}

// verify marks the goals that a window since the order has met.
func (e *Engine) verify(w *Witness) {
	m, own := w.Mitigation, w.live.measured[w.PoP]
	for i := range m.Goals {
		goal := &m.Goals[i]
		level, ok := own.level(goal.Pair)
		if goal.Met || !ok || m.Applied.IsZero() || !own.ended(level).After(m.Applied) || level.RTT > goal.Bound {
			continue
		}
		goal.Met, e.dirty[w.ID] = true, true
		if !m.Verified {
			m.Verified = true
			e.record(w, KindVerified, "order %d works: the round trip to %s is %s", m.Order.Number, goal.Pair.Remote, message.Millis(level.RTT))
		}
	}
}

// trouble says what is wrong with the cure, and whether waiting cannot help.
func (e *Engine) trouble(w *Witness) (why string, hopeless bool) {
	m, s := w.Mitigation, &w.live.supervision
	if !e.online(w.PoP) {
		return "", false // no news is not bad news
	}
	if shift := m.Order.Shift; shift != nil {
		switch {
		case !e.link(w.PoP, shift.Via).Up:
			return fmt.Sprintf("the backbone to %s is down", shift.Via), false
		case s.refusals[w.PoP] != "":
			return fmt.Sprintf("%s refuses it", w.PoP), m.Applied.IsZero()
		case e.stalled(w):
			return fmt.Sprintf("traffic by %s gets no answer; its upstreams may not accept our prefixes as a source", shift.Via), false
		case e.diverted(w, shift.Via):
			// With nowhere better to go, undoing would only hand the traffic back.
			if _, better := e.bestEgress(w, false); better {
				return fmt.Sprintf("the path from %s is diverted too", shift.Via), false
			}
		}
	} else if !e.inForceAnywhere(s) {
		return "no PoP has it in force", false
	}
	// A cure that has worked is not undone for a later queue.
	if level, ok := w.firstLevelSince(m.Applied); ok && !m.Verified {
		return fmt.Sprintf("the round trip to %s is still %s", level.Pair.Remote, message.Millis(level.RTT)), false
	}
	return "", false
}

func (e *Engine) inForceAnywhere(s *supervision) bool {
	for name, refusal := range s.refusals {
		if refusal == "" && e.online(name) {
			return true
		}
	}
	return false
}

// firstLevelSince finds a window of the order's pairs that lies wholly after a time.
func (w *Witness) firstLevelSince(t time.Time) (message.Level, bool) {
	own := w.live.measured[w.PoP]
	for _, goal := range w.Mitigation.Goals {
		if level, ok := own.level(goal.Pair); ok && !t.IsZero() && own.began(level).After(t) {
			return level, true
		}
	}
	return message.Level{}, false
}

// stalled says that the home side keeps resending and no window closes.
func (e *Engine) stalled(w *Witness) bool {
	own, fresh := e.fresh(w, w.PoP)
	if !fresh {
		return false
	}
	var retransmits uint64
	for _, level := range own.Levels {
		retransmits += level.Retransmits
	}
	// Ages are rounded by the trip here, so the same window seems to end a little later each time.
	s := &w.live.supervision
	if s.window.IsZero() || w.live.traffic.Sub(s.window) > message.ReportInterval/2 || retransmits < s.retransmits {
		s.window, s.retransmits = w.live.traffic, retransmits
	}
	return retransmits-s.retransmits >= stallRetransmits && own.at.Sub(w.live.traffic) > message.ReportInterval
}

// presence reads the unprotected path.
func (e *Engine) presence(w *Witness) presence {
	if w.Mitigation.Order.Announce != nil {
		return e.rivalPresence(w)
	}
	m, fresh := e.fresh(w, w.PoP)
	if !fresh {
		return unknown
	}
	// Over a hold-down of minutes, some probe is sure to be lost or queued. One alone does not start it again.
	attack := w.presenceIn(m)
	if attack != gone && w.presenceIn(w.live.previous) == gone {
		return doubtful
	}
	return attack
}

// presenceIn wants most of the detour to be there, and not just a queue above the threshold.
func (w *Witness) presenceIn(m measurement) presence {
	lead := w.lead()
	// The alarm may hold a longer way home too, which no probe takes.
	diverted := min(lead.After, cmp.Or(w.Mitigation.Detour, lead.After))
	switch {
	case m.Probe == 0:
		return unknown
	case m.Probe > max(lead.Threshold, (undisturbed(lead)+diverted)/2):
		return present
	}
	return gone
}

// undisturbed is the round trip before an alarm. The alarm's own figure is too high where the delay rose in two steps.
func undisturbed(a message.Alarm) time.Duration { return min(a.Before, a.Threshold) }

// coolDown follows alarms that outlast a release. A cure's own delay can keep an
// alarm raised, so if the attack is still there no new alarm would say so.
func (e *Engine) coolDown(w *Witness) {
	m := w.Mitigation
	own, fresh := e.fresh(w, w.PoP)
	if !fresh {
		return
	}
	back := slices.ContainsFunc(m.Goals, func(goal Goal) bool {
		level, ok := own.level(goal.Pair)
		return ok && own.began(level).After(m.Released) && level.RTT > goal.Bound
	})
	switch {
	case back:
		w.Returns++
		e.record(w, KindNote, "the delay is back after the release")
	case e.now.Sub(m.Released) >= e.settling(m.Order):
		// Whatever keeps the alarms raised now, it is not the cure.
		e.dirty[w.ID] = true
	default:
		return
	}
	w.Mitigation, w.ApprovedBy, w.live.rounds = nil, "", 0
}
