package decide

import (
	"cmp"
	"math"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// History is how many closed witnesses are kept, and as many closed cases.
const History = 10_000

func (e *Engine) takeSurge(a message.Alarm) {
	w := e.holder[a.Key()]
	if !a.Raised {
		if w != nil && !w.surge(a.Pair).Cleared {
			w.surge(a.Pair).Cleared = true
			e.emit(w, alarmEvent(a))
			e.step(w)
		}
		return
	}
	// A verdict on other prefixes' evidence must not hide a new attack on this one.
	if w != nil && (w.Verdict == Benign || w.Verdict == Inbound || w.Relearning) {
		w.surge(a.Pair).Cleared, e.dirty[w.ID] = true, true
		delete(e.holder, a.Key())
		e.step(w)
		w = nil
	}
	if w == nil {
		w = e.place(Surge{Alarm: a, Started: a.Time})
	}
	s := w.surge(a.Pair)
	s.Alarm, s.Cleared, s.Presumed = a, false, time.Time{}
	e.emit(w, alarmEvent(a))
	e.admit()
}

// place gives a surge to the witness that its PoP has for the remote prefix, or
// to a new one, which joins other PoPs' incident about that prefix.
func (e *Engine) place(s Surge) *Witness {
	var incident ids.Incident
	for _, w := range e.active {
		aboutRemote := w.Verdict == Suspected || w.Verdict == Outbound
		if w.Surges[0].Alarm.Pair.Remote != s.Alarm.Pair.Remote || !aboutRemote || w.Relearning {
			continue
		}
		if w.PoP == s.Alarm.PoP {
			e.hand(w, s)
			return w
		}
		incident = w.Incident
	}
	if incident == 0 {
		incident = e.nextIncident()
	}
	e.counters.Witness++
	w := &Witness{
		ID: e.counters.Witness, Incident: incident, PoP: s.Alarm.PoP, Opened: e.now,
		Verdict: Suspected, Reason: "one PoP saw the delay rise, and nothing else is known yet",
		Returns: e.earlierReturns(s.Alarm),
	}
	e.follow(w)
	e.hand(w, s)
	return w
}

func (e *Engine) nextIncident() ids.Incident {
	e.counters.Incident++
	return e.counters.Incident
}

// earlierReturns carries the count over from a witness that was released lately.
func (e *Engine) earlierReturns(a message.Alarm) int {
	for _, w := range slices.Backward(e.closed) {
		if e.now.Sub(w.Closed) > e.blindHold(0) {
			break
		}
		sameVictim := w.surge(a.Pair) != nil || w.Verdict == Inbound && w.victim() == a.Pair.Home
		if w.PoP == a.PoP && w.Mitigation != nil && sameVictim {
			return w.Returns + 1
		}
	}
	return 0
}

func (e *Engine) follow(w *Witness) {
	w.live = live{traffic: e.now, measured: map[ids.PoP]measurement{}, recovered: map[ids.PoP]time.Time{}, supervision: supervision{evidence: e.now}}
	e.witnesses[w.ID] = w
	e.active = append(e.active, w)
	for _, s := range w.Surges {
		e.hold(w, s)
	}
}

// hold sends a pair's later alarms to w. Several witnesses may remember a pair,
// but only one has it raised.
func (e *Engine) hold(w *Witness, s Surge) {
	if !s.Cleared || e.holder[s.Alarm.Key()] == nil {
		e.holder[s.Alarm.Key()] = w
	}
}

func (e *Engine) hand(w *Witness, s Surge) {
	if old := w.surge(s.Alarm.Pair); old == nil {
		w.Surges = append(w.Surges, s)
	} else if !s.Cleared {
		old.Alarm, old.Cleared, old.Presumed = s.Alarm, false, s.Presumed
	}
	e.hold(w, s)
	e.dirty[w.ID] = true
}

// expel moves the raised surges that match out of w, to be judged on their own.
// The caller leaves at least one surge in w.
func (e *Engine) expel(w *Witness, match func(Surge) bool) {
	surges := w.Surges
	leaves := func(s Surge) bool { return !s.Cleared && match(s) }
	w.Surges = slices.DeleteFunc(slices.Clone(surges), leaves)
	for _, s := range surges {
		if leaves(s) {
			e.dirty[w.ID] = true
			e.judgeApart(w, s)
		}
	}
}

// expelUncured has the alarms that an announcement leaves standing judged again, once each.
// Their way out may be diverted too, and no round looks at that while the order stands.
func (e *Engine) expelUncured(w *Witness) {
	m, s, own := w.Mitigation, &w.live.supervision, w.live.measured[w.PoP]
	if m.Order.Announce == nil || !m.Verified || e.now.Sub(m.Applied) < e.policy.VerifyAnnounce {
		return
	}
	rises, least := map[message.Pair]time.Duration{}, time.Duration(math.MaxInt64)
	for _, surge := range w.Surges {
		if a := surge.Alarm; surge.Cleared {
			least = min(least, 0)
		} else if level, ok := own.level(a.Pair); ok && own.began(level).After(m.Applied) {
			rises[a.Pair], least = level.RTT-undisturbed(a), min(least, level.RTT-undisturbed(a))
		}
	}
	lead := w.lead()
	slowProbe := min(own.Probe, w.live.previous.Probe) > lead.Threshold
	for i, surge := range w.Surges {
		a := surge.Alarm
		rise, measured := rises[a.Pair]
		// What all pairs share is the cure's own delay, unless a probe has it too.
		uncured := rise-least > max(a.Surge, (a.After-undisturbed(a))/4) || slowProbe && a.Pair == lead.Pair
		if measured && uncured && !slices.Contains(s.expelled, a.Pair) {
			w.Surges[i].Cleared, e.dirty[w.ID], s.expelled = true, true, append(s.expelled, a.Pair)
			e.judgeApart(w, surge)
		}
	}
}

// judgeApart moves a surge on. Followers have seen its alarm, so they are told only of the move.
func (e *Engine) judgeApart(from *Witness, s Surge) {
	to := e.place(s)
	to.Timeline.keep(alarmEvent(s.Alarm))
	e.record(to, KindNote, "the alarm on %s from incident %d is judged on its own", s.Alarm.Pair.Remote, from.Incident)
}

// absorb ends from as a witness of its own and gives its alarms to into.
func (e *Engine) absorb(into, from *Witness) {
	e.retire(from)
	delete(e.witnesses, from.ID)
	for _, s := range from.Surges {
		e.hand(into, s)
	}
	for _, event := range from.Timeline {
		if event.Kind == KindAlarm || event.Kind == KindCleared {
			into.Timeline.keep(event)
		}
	}
	into.Returns = max(into.Returns, from.Returns)
	if e.dirty[into.ID] = true; from.Incident != into.Incident {
		e.record(into, KindNote, "the alarm on %s from incident %d has the same cause, and joins this one", from.lead().Pair.Remote, from.Incident)
	}
}

// absorbSuspects gathers the PoP's unjudged witnesses whose every alarm fits.
func (e *Engine) absorbSuspects(into *Witness, fits func(*Witness, message.Alarm) bool) {
	for _, w := range slices.Clone(e.active) {
		unjudged := w.PoP == into.PoP && w.Verdict == Suspected && w.Mitigation == nil && !w.Relearning
		if unjudged && !slices.ContainsFunc(w.Surges, func(s Surge) bool { return !fits(w, s.Alarm) }) {
			e.absorb(into, w)
		}
	}
}

// leaveIncident parts w from other PoPs' witnesses, whose cause it does not share.
func (e *Engine) leaveIncident(w *Witness) {
	if e.shared(w) {
		e.moveWitness(w, e.nextIncident(), "split from incident %d, which has another cause")
	}
}

func (e *Engine) retire(w *Witness) {
	w.Closed = e.now
	e.active = slices.DeleteFunc(e.active, func(other *Witness) bool { return other == w })
	for _, s := range w.Surges {
		if e.holder[s.Alarm.Key()] == w {
			delete(e.holder, s.Alarm.Key())
		}
	}
	e.dirty[w.ID] = true
}

func (e *Engine) close(w *Witness) {
	e.record(w, KindResolved, "it is over for %s at %s", w.victim(), w.PoP)
	e.retire(w)
	w.live = live{}
	// Seals are most of a witness's size, and only orders need them.
	for i := range w.Surges {
		w.Surges[i].Alarm.Seal = message.Seal{}
	}
	if e.closed = append(e.closed, w); len(e.closed) > History && !e.rehearsal {
		i := crowding(e.closed, func(w *Witness) ids.PoP { return w.PoP })
		e.forget(e.closed[i])
		e.closed = slices.Delete(e.closed, i, i+1)
	}
}

func (e *Engine) forget(w *Witness) {
	delete(e.witnesses, w.ID)
	e.dirty[w.ID] = true
	for _, s := range w.Surges {
		if e.holder[s.Alarm.Key()] == nil {
			delete(e.latest, s.Alarm.Key())
		}
	}
}

func byID(a, b *Witness) int { return cmp.Compare(a.ID, b.ID) }
