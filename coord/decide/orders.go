package decide

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// maxGoals is how many pairs an order is verified on, and how many alarms it carries.
const maxGoals = 16

func (e *Engine) orderShift(w *Witness, way egress) {
	lead := w.lead()
	if e.remedyOrdered(func(o message.Order) bool { return shifts(o, w.PoP, lead.Pair.Remote) }) {
		return
	}
	shift := &message.Shift{PoP: w.PoP, Via: way.via, Remote: lead.Pair.Remote, Homes: e.movable(w.PoP, w.lead().Pair.Remote, w.ApprovedBy != "")}
	evidence := slices.DeleteFunc(w.raised(len(w.Surges)), func(a message.Alarm) bool { return !slices.Contains(shift.Homes, a.Pair.Home) })
	order := message.Order{Shift: shift, Evidence: evidence[:min(len(evidence), maxGoals)]}
	if len(evidence) == 0 {
		e.withhold(w, order)
		return
	}
	if err := e.brake(order); err != nil {
		e.tell(w, "%v", err)
		return
	}
	e.issue(w, order, way.expected(lead.Before))
	if e.canWiden(w) {
		e.record(w, KindNote, "prefixes set to manual stay on the diverted path: run `outrider mitigate %d`", w.Incident)
	}
}

// movable returns the home prefixes that a shift takes along. The whole PoP's
// way out is diverted, so it is all that allow it.
func (e *Engine) movable(pop ids.PoP, remote netip.Prefix, approved bool) (homes []netip.Prefix) {
	for _, terms := range e.pops[pop].enrolment.Prefixes {
		if terms.Mode.Allows(approved) && terms.Prefix.Addr().Is4() == remote.Addr().Is4() {
			homes = append(homes, terms.Prefix)
		}
	}
	return homes
}

// canWiden says whether approval would add to the shift in force.
func (e *Engine) canWiden(w *Witness) bool {
	return w.mitigating() && w.Mitigation.Order.Shift != nil && e.online(w.PoP) && len(e.movable(w.PoP, w.lead().Pair.Remote, true)) > len(w.Mitigation.Order.Shift.Homes)
}

func (e *Engine) orderAnnounce(w *Witness) {
	home, enrolment := w.lead().Pair.Home, e.pops[w.PoP].enrolment
	terms, enrolled := enrolment.Find(home)
	order := message.Order{Announce: &message.Announce{Home: home, Target: home, Enrolment: enrolment}, Evidence: w.raised(maxGoals)}
	switch {
	case e.remedyOrdered(func(o message.Order) bool { return announces(o, home) }):
		w.live.covered = e.now
	case !enrolled || len(terms.Routes(home)) == 0:
		e.tell(w, "%s cannot be announced: it is not enrolled as a /%d or shorter", home, message.LongestRoutable(home))
	case !terms.Mode.Allows(w.ApprovedBy != ""):
		e.withhold(w, order)
	case w.Failures.Announce && e.now.Before(w.Failures.Retry):
		e.tell(w, "no cure is left; they are tried again later")
	case e.brake(order) != nil:
		e.tell(w, "%v", e.brake(order))
	case e.takeTurn(w, home):
		e.issue(w, order, 0)
	}
}

// withhold says what would be done if the prefix's mode allowed it.
func (e *Engine) withhold(w *Witness, order message.Order) {
	home := w.lead().Pair.Home
	if w.live.told == "withheld" {
		return
	}
	w.live.told = "withheld"
	if terms, _ := e.pops[w.PoP].enrolment.Find(home); terms.Mode == message.Manual {
		e.record(w, KindNote, "waiting for approval to %s: run `outrider mitigate %d`", order.Cure(), w.Incident)
	} else {
		e.record(w, KindNote, "would %s, but %s is set to observe", order.Cure(), home)
	}
}

// issue puts an order in force. The cure is expected to bring the round trip to
// about expected, which a long backbone can put above the threshold.
func (e *Engine) issue(w *Witness, order message.Order, expected time.Duration) {
	w.Mitigation = e.lease(order, w.Incident, w.ApprovedBy)
	if probe := w.live.measured[w.PoP].Probe; order.Shift != nil && probe > w.lead().Threshold {
		w.Mitigation.Detour = probe
	}
	for _, a := range order.Evidence {
		bound := max(a.Threshold, w.divertedRTT(a)-a.Surge, expected+a.Surge)
		w.Mitigation.Goals = append(w.Mitigation.Goals, Goal{Pair: a.Pair, Bound: bound})
	}
	w.live.supervision, w.live.told = supervision{evidence: e.now}, ""
	e.record(w, KindOrder, "order %d: %s", w.Mitigation.Order.Number, order.Cure())
}

func (e *Engine) lease(order message.Order, incident ids.Incident, approvedBy ids.PoP) *Mitigation {
	e.counters.Order++
	order.Number, order.Incident, order.ApprovedBy = e.counters.Order, incident, approvedBy
	order.Expires = e.now.Add(e.policy.Lease)
	e.auditOrder(order)
	return &Mitigation{Order: order, Issued: e.now}
}

// divertedRTT takes the lower of two rounds, as one may have been lifted by a
// queue. The alarm's own figure is too low where the delay went on climbing.
func (w *Witness) divertedRTT(a message.Alarm) time.Duration {
	latest, ok := w.live.measured[w.PoP].level(a.Pair)
	previous, okPrevious := w.live.previous.level(a.Pair)
	if !ok || !okPrevious {
		return a.After
	}
	return min(latest.RTT, previous.RTT)
}

func (e *Engine) takeOutcome(from ids.PoP, outcome message.Outcome) {
	i := slices.IndexFunc(e.active, func(w *Witness) bool { return w.mitigating() && w.Mitigation.Order.Number == outcome.Order })
	if i < 0 {
		return
	}
	w := e.active[i]
	if kind, text := e.answer(w.Mitigation, &w.live.supervision, from, outcome); text != "" {
		e.recordAt(w, from, kind, "%s", text)
	}
}

// answer takes a PoP's word on an order in force, and returns the timeline entry if it is news.
func (e *Engine) answer(m *Mitigation, s *supervision, from ids.PoP, outcome message.Outcome) (Kind, string) {
	refusal, known := s.refusals[from]
	if actor := m.Order.Actor(); actor != "" && actor != from || known && refusal == outcome.Refusal {
		return "", ""
	}
	if s.refusals == nil {
		s.refusals = map[ids.PoP]string{}
	}
	s.refusals[from] = outcome.Refusal
	if outcome.Refusal != "" {
		return KindNote, fmt.Sprintf("order %d is not in force at %s: %s", outcome.Order, from, outcome.Refusal)
	}
	if m.Applied.IsZero() {
		m.Applied = e.now
	}
	return KindApplied, strings.TrimSuffix(fmt.Sprintf("%s has order %d in force: %s", from, outcome.Order, outcome.Note), ": ")
}

func (e *Engine) release(w *Witness, format string, args ...any) {
	e.end(w.Mitigation, fmt.Sprintf(format, args...))
	e.record(w, KindRelease, "order %d is released: %s", w.Mitigation.Order.Number, fmt.Sprintf(format, args...))
	w.live.rounds, w.live.asked = 0, e.now
	e.step(w)
}

// fail undoes a cure. Where another PoP is clean the next shift replaces it at
// once, so that no packet takes the diverted path in between.
func (e *Engine) fail(w *Witness, why string) {
	order := w.Mitigation.Order
	e.end(w.Mitigation, why)
	e.record(w, KindFailed, "order %d is undone: %s", order.Number, why)
	// A backbone that is down says nothing against the PoP behind it, which is tried again once it is back.
	if order.Shift == nil || e.link(w.PoP, order.Shift.Via).Up {
		e.countFailure(&w.Failures, w.Mitigation)
	}
	if order.Shift != nil {
		if next, found := e.bestEgress(w, w.live.finding.pattern == unclear); found && !e.held(w.PoP) {
			e.replaceShift(w, next.via, order.Shift.Homes, next.expected(order.Evidence[0].Before))
			return
		}
	}
	w.Mitigation, w.live.rounds, w.live.asked = nil, 0, e.now
	for _, a := range order.Evidence {
		if s, holder := w.surge(a.Pair), e.holder[a.Key()]; s != nil && s.Cleared && (holder == nil || holder == w) {
			s.Cleared, s.Presumed = false, e.now
			e.hold(w, *s)
		}
	}
}

func (e *Engine) countFailure(f *Failures, m *Mitigation) {
	order, newRound := m.Order, !e.now.Before(f.Retry)
	if newRound {
		*f = Failures{Count: f.Count}
	}
	// A refused order cost no packet. A PoP on hold refuses a shift by every other within seconds.
	if newRound || !m.Applied.IsZero() {
		f.Count++
	}
	f.Retry = e.now.Add(e.policy.VerifyShift + doubled(e.policy.HoldDown, max(f.Count-1, 0)))
	if order.Shift != nil {
		f.Vias = append(f.Vias, order.Shift.Via)
	} else {
		f.Announce = true
	}
}

// replaceShift issues the shift in force anew, by another PoP or for other home prefixes.
func (e *Engine) replaceShift(w *Witness, via ids.PoP, homes []netip.Prefix, expected time.Duration) {
	old := w.Mitigation
	if old.inForce() {
		e.end(old, "another order takes its place")
	}
	order := old.Order
	order.Shift = &message.Shift{PoP: w.PoP, Via: via, Homes: homes, Remote: order.Shift.Remote}
	e.issue(w, order, expected)
	// The levels measured lately are the old cure's, not the attack's.
	for i := range w.Mitigation.Goals {
		w.Mitigation.Goals[i].Bound = max(w.Mitigation.Goals[i].Bound, old.Goals[i].Bound)
	}
}

func (e *Engine) relearn(w *Witness, format string, args ...any) {
	w.Relearning = true
	for i := range w.Surges {
		// The PoP has no such alarm to clear.
		w.Surges[i].Cleared = w.Surges[i].Cleared || !w.Surges[i].Presumed.IsZero()
	}
	e.record(w, KindNote, "the delay is accepted as the new baseline: %s", fmt.Sprintf(format, args...))
}

// maxDoublings caps a back-off at 64 times its first wait.
const maxDoublings = 6

func doubled(wait time.Duration, times int) time.Duration { return wait << min(times, maxDoublings) }
