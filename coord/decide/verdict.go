package decide

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/message"
)

// pattern is a row of the table in docs/incidents.md.
type pattern int

const (
	// lone is a surge that nothing else bears out.
	lone pattern = iota
	// forward is a way out that is longer for this prefix alone.
	forward
	// unclear is a surge on one prefix that answers no probe.
	unclear
	// backward is a way home that is longer from several prefixes.
	backward
	// rivalled is a longer way home, with a rival route to explain it.
	rivalled
	// everywhere is a change in the PoP's own paths.
	everywhere
	// onBackbone is a surge on traffic that does not cross the Internet.
	onBackbone
	// relocated is a new way to one prefix that its reference point shares.
	relocated
)

// finding is one reading of the evidence.
type finding struct {
	pattern pattern
	reason  string
}

const (
	// One round can catch a queue as it fills or drains, so two must agree.
	agreeingRounds = 2
	// The patterns that rest on passive evidence must also last this long. It
	// gives the alarms of one path change time to arrive.
	passiveConfirmation = time.Second
	// With no reference point, only time tells a detour from a queue on the PoP's own uplink.
	unreferencedConfirmation = 3 * time.Second
	// congestionMemory is how long a PoP's queue is expected to come back.
	congestionMemory = 5 * time.Second
	// A busy PoP always has a few slow prefixes, so "several" is also at least one in twenty.
	severalShare = 20
)

// read finds the pattern in the witness's own latest measurement.
func (e *Engine) read(w *Witness) finding {
	m, lead := w.live.measured[w.PoP], w.lead()
	level, ok := m.level(lead.Pair)
	switch {
	case m.Secure:
		return finding{onBackbone, fmt.Sprintf("traffic to %s stays on the backbone, where no Internet route can divert it", lead.Pair.Remote)}
	case !ok || level.RTT <= lead.Threshold:
		return finding{lone, "the delay is back under the threshold"}
	}
	// Once the rival has its cure, it explains no slow probe.
	if rival, ok := e.standingForeignRival(w); ok && (m.Probe <= lead.Threshold || !e.attracted(lead.Pair.Home)) {
		return finding{rivalled, fmt.Sprintf("the delay to %s rose, and %s", lead.Pair.Remote, rival)}
	}
	if e.rerouted(w) {
		return finding{relocated, reroutedReason(w)}
	}
	if m.Probe > lead.Threshold {
		return readSlowProbe(m, lead)
	}
	if m.Probe == 0 && pathChanged(m, lead.After-lead.Before) {
		return pathChange(m)
	}
	surged := e.surgedOnTheWayHome(w)
	switch several := surged >= 2 && surged*severalShare >= m.Home.Active; {
	case several && m.Probe == 0:
		return finding{backward, fmt.Sprintf("%d remote prefixes surged for %s while other traffic is steady", surged, lead.Pair.Home)}
	case several:
		return finding{backward, fmt.Sprintf("%d remote prefixes surged for %s, yet a probe from the PoP's own address takes only %s: the way home is diverted",
			surged, lead.Pair.Home, message.Millis(m.Probe))}
	case m.Probe == 0:
		return finding{unclear, fmt.Sprintf("only %s surged, and no probe shows in which direction", lead.Pair.Remote)}
	}
	return finding{lone, fmt.Sprintf("only %s surged, and a probe to it takes the usual %s: a slow host, or the way back from there",
		lead.Pair.Remote, message.Millis(m.Probe))}
}

func (e *Engine) attracted(home netip.Prefix) bool {
	return slices.ContainsFunc(e.orders(), func(o message.Order) bool { return announces(o, home) })
}

// readSlowProbe knows that the delay is not peculiar to the home prefix, since
// the probe left from the PoP's own address.
func readSlowProbe(m measurement, lead message.Alarm) finding {
	if pathChanged(m, m.Probe-lead.Before) {
		return pathChange(m)
	}
	others := "the PoP's other prefixes are steady"
	if m.All.Active < 2 {
		others = "the PoP has no other traffic to compare"
	}
	return finding{forward, fmt.Sprintf("a probe to %s takes %s instead of %s; %s",
		lead.Pair.Remote, message.Millis(m.Probe), message.Millis(lead.Before), others)}
}

// pathChanged says whether the rest of the PoP's traffic shares a rise. A
// reference point counts at half the rise, because a filling queue lifts
// prefixes over their thresholds one by one.
func pathChanged(m measurement, rise time.Duration) bool {
	if len(m.References) == 0 {
		return m.All.Active >= 2 && m.All.Surged == m.All.Active
	}
	moved := 0
	for _, reference := range m.References {
		if reference.Probe-reference.Baseline >= rise/2 {
			moved++
		}
	}
	return 2*moved > len(m.References)
}

func pathChange(m measurement) finding {
	if len(m.References) == 0 {
		return finding{everywhere, fmt.Sprintf("all %d of the PoP's active prefixes surged together", m.All.Active)}
	}
	return finding{everywhere, "probes to the PoP's other prefixes slowed too, so its own path changed or is congested"}
}

// surgedOnTheWayHome counts the raised alarms of w's home prefix that nothing
// explains otherwise and that came at about the same time.
func (e *Engine) surgedOnTheWayHome(w *Witness) int {
	lead, count := w.lead(), 0
	for _, other := range e.active {
		if other.PoP != w.PoP || other != w && !e.mayBeInbound(other) {
			continue
		}
		for _, s := range other.Surges {
			// Under an announcement the first alarms clear, but still speak for the cause.
			counts := other.Verdict == Inbound || !s.Cleared && s.Alarm.Time.Sub(lead.Time).Abs() < convergence
			if counts && s.Alarm.Pair.Home == lead.Pair.Home {
				count++
			}
		}
	}
	return count
}

func (e *Engine) mayBeInbound(w *Witness) bool {
	probeIsSlow := w.live.measured[w.PoP].Probe > w.lead().Threshold
	return !w.Relearning && (w.Verdict == Inbound || w.Verdict == Suspected && !probeIsSlow)
}

func (e *Engine) takeOwnMeasurement(w *Witness) {
	m := w.live.measured[w.PoP]
	for _, level := range m.Levels {
		if ended := m.ended(level); ended.After(w.live.traffic) {
			w.live.traffic = ended
		}
		if s := w.surge(level.Pair); s != nil && !s.Cleared && !s.Presumed.IsZero() && m.began(level).After(s.Presumed) && level.RTT <= s.Alarm.Threshold {
			s.Cleared, e.dirty[w.ID] = true, true
		}
	}
	if w.mitigating() {
		return
	}
	f := e.read(w)
	if f.pattern == everywhere {
		e.pops[w.PoP].congested = e.now
	}
	if w.live.rounds == 0 || f.pattern != w.live.finding.pattern {
		w.live.rounds, w.live.agreed = 0, e.now
	}
	w.live.finding = f
	w.live.rounds++
}

// confirmed returns the finding once it can be acted on.
func (e *Engine) confirmed(w *Witness) (finding, bool) {
	f := w.live.finding
	m, fresh := e.fresh(w, w.PoP)
	if !fresh || w.live.rounds < agreeingRounds {
		return f, false
	}
	lasted := m.at.Sub(w.live.agreed)
	switch {
	case f.pattern == unclear && m.Restricted:
		return f, lasted >= passiveConfirmation
	case f.pattern == backward || f.pattern == unclear:
		// A window from before the probes says nothing of what they saw.
		level, _ := m.level(w.lead().Pair)
		return f, m.ended(level).Sub(w.live.agreed) >= passiveConfirmation
	case f.pattern == forward && m.All.Active < 2 && len(m.References) == 0:
		return f, lasted >= unreferencedConfirmation
	case f.pattern == forward:
		return f, e.plainDetour(w, m) || lasted >= passiveConfirmation
	}
	return f, true
}

// plainDetour says that a slow probe bears no sign of a queue. A detour has one
// length: the alarm and each round of probes all measure the same.
func (e *Engine) plainDetour(w *Witness, m measurement) bool {
	lead := w.lead()
	return len(m.References) > 0 &&
		(m.Probe-w.live.previous.Probe).Abs() <= lead.Surge/2 &&
		m.Probe >= (lead.Before+lead.After)/2 &&
		e.now.Sub(e.pops[w.PoP].congested) > congestionMemory
}

// conclude gives a witness with raised alarms and no order its verdict, and acts on it.
func (e *Engine) conclude(w *Witness) {
	own, measured := e.fresh(w, w.PoP)
	if idle := e.now.Sub(w.live.traffic); idle > dormantHoldDowns*e.policy.HoldDown && measured && !own.Restricted {
		w.Dormant = true
		e.relearn(w, "no traffic for %s", idle.Round(time.Second))
		return
	}
	f, ok := e.confirmed(w)
	if !ok {
		return
	}
	benign := f.pattern == everywhere || f.pattern == onBackbone || f.pattern == relocated
	switch {
	case benign:
		e.concludeBenign(w, f)
	case w.Verdict == Benign, w.Verdict == Inbound && f.pattern == forward:
		e.reopen(w)
	case f.pattern == backward, f.pattern == rivalled, w.Verdict == Inbound && f.pattern == unclear:
		e.concludeInbound(w, f)
	case f.pattern == forward || f.pattern == unclear:
		e.concludeOutbound(w, f)
	default:
		e.staySuspected(w, f.reason)
	}
}

func (e *Engine) pronounce(w *Witness, verdict Verdict, reason string) {
	if w.Verdict != verdict {
		w.Verdict, w.Reason = verdict, reason
		e.record(w, KindVerdict, "%s: %s", verdict, reason)
	}
}

// staySuspected explains the wait, once for each pattern and not for each new figure.
func (e *Engine) staySuspected(w *Witness, reason string) {
	topic := fmt.Sprint("suspected ", w.live.finding.pattern)
	if w.Verdict == Suspected && w.live.told != topic && e.now.Sub(w.live.agreed) >= passiveConfirmation {
		w.live.told, w.Reason = topic, reason
		e.record(w, KindVerdict, "%s: %s", Suspected, reason)
	}
}

func (e *Engine) concludeBenign(w *Witness, f finding) {
	if w.Verdict != Benign {
		if f.pattern != relocated {
			e.leaveIncident(w)
		}
		e.pronounce(w, Benign, f.reason)
	}
	if f.pattern == everywhere {
		// A much larger rise has a cause of its own, and is judged on its own.
		lead := w.lead()
		rise := max(lead.After, w.live.measured[w.PoP].Probe) - lead.Before
		e.absorbSuspects(w, func(_ *Witness, a message.Alarm) bool { return a.After-a.Before <= rise+a.Surge })
	}
	if e.now.Sub(w.live.agreed) >= e.policy.HoldDown {
		w.live.idleToo = f.pattern == everywhere
		e.relearn(w, "the change has lasted for the hold-down")
	}
}

// reopen has the alarms that the verdict no longer explains judged afresh.
func (e *Engine) reopen(w *Witness) {
	e.record(w, KindNote, "the verdict no longer fits; the alarms that remain are judged anew")
	for i := range w.Surges {
		if s := w.Surges[i]; !s.Cleared {
			w.Surges[i].Cleared = true
			e.judgeApart(w, s)
		}
	}
	e.close(w)
}

func (e *Engine) concludeInbound(w *Witness, f finding) {
	home := w.lead().Pair.Home
	if w.Verdict != Inbound {
		if !e.anchored(w, home) {
			e.leaveIncident(w)
		}
		earlier := slices.IndexFunc(e.active, func(other *Witness) bool {
			return other.PoP == w.PoP && other.Verdict == Inbound && other.victim() == home && !other.Relearning
		})
		// The verdict comes first, so that the expelled alarms do not find their way back.
		if earlier >= 0 {
			w.Verdict = Inbound
		}
		e.pronounce(w, Inbound, f.reason)
		e.expel(w, func(s Surge) bool { return s.Alarm.Pair.Home != home })
		if earlier >= 0 {
			e.absorb(e.active[earlier], w)
			return
		}
	}
	e.absorbSuspects(w, func(other *Witness, a message.Alarm) bool { return a.Pair.Home == home && e.mayBeInbound(other) })
	e.orderAnnounce(w)
}

func (e *Engine) concludeOutbound(w *Witness, f finding) {
	way, ok := e.bestEgress(w, f.pattern == unclear)
	switch {
	case ok:
		e.pronounce(w, Outbound, f.reason+"; "+way.String())
		e.orderShift(w, way)
	case f.pattern == unclear && len(w.Failures.Vias) > 0:
		e.concludeInbound(w, finding{reason: "no shift brought the delay back, which leaves the way home"})
	case w.Verdict == Outbound:
		e.tell(w, "no other PoP has a clean path that is still untried")
	case len(e.pops) == 1:
		e.staySuspected(w, f.reason+"; there is no other PoP to ask")
	default:
		e.staySuspected(w, f.reason+"; no other PoP reaches it cleanly")
	}
}
