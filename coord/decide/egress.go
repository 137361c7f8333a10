package decide

import (
	"fmt"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// egress is a PoP that a shift could leave by.
type egress struct {
	via ids.PoP
	// probe is the PoP's round trip to the remote prefix; zero without an answer.
	probe    time.Duration
	backbone time.Duration
}

func (g egress) String() string {
	if g.probe == 0 {
		return fmt.Sprintf("%s has no alarm on it, so a shift is tried first", g.via)
	}
	return fmt.Sprintf("%s reaches it cleanly in %s", g.via, message.Millis(g.probe))
}

// expected is the round trip after a shift: out over the backbone and the other
// PoP, and back the old way.
func (g egress) expected(before time.Duration) time.Duration {
	if g.probe == 0 {
		return 0
	}
	return (g.backbone + g.probe + before) / 2
}

// bestEgress picks the clean PoP with the shortest way out. With blind set, a
// PoP whose probe got no answer will do as a last choice.
func (e *Engine) bestEgress(w *Witness, blind bool) (best egress, found bool) {
	for _, via := range e.onlinePoPs() {
		m, fresh := e.fresh(w, via)
		link := e.link(w.PoP, via)
		if via == w.PoP || !fresh || !link.Up || e.diverted(w, via) || m.Probe == 0 && !blind || e.failedLately(w, via) {
			continue
		}
		// A delay that all PoPs shared ends for all, but their measurements do not arrive together.
		if recovered, ok := w.live.recovered[via]; ok && w.live.measured[w.PoP].at.Sub(recovered) < passiveConfirmation {
			continue
		}
		candidate := egress{via: via, probe: m.Probe, backbone: link.RTT}
		if !found || candidate.better(best) {
			best, found = candidate, true
		}
	}
	return best, found
}

func (g egress) better(other egress) bool {
	if (g.probe == 0) != (other.probe == 0) {
		return other.probe == 0
	}
	return g.backbone+g.probe < other.backbone+other.probe
}

func (e *Engine) failedLately(w *Witness, via ids.PoP) bool {
	return e.now.Before(w.Failures.Retry) && slices.Contains(w.Failures.Vias, via)
}

// diverted says whether another PoP's way to w's remote prefix looks attacked too.
func (e *Engine) diverted(w *Witness, via ids.PoP) bool {
	lead := w.lead()
	for _, other := range e.active {
		if other.PoP == via && other.Verdict != Inbound && other.lead().Pair.Remote == lead.Pair.Remote {
			return true
		}
	}
	// A detour that adds no delay shows only in its traceroutes.
	if q := e.inquiries.open[lead.Pair.Remote]; q != nil && q.confirmedHijack() && slices.Contains(q.latest.Affected, via) {
		return true
	}
	m, fresh := e.fresh(w, via)
	return fresh && e.slow(w, via, m)
}

func (e *Engine) slow(w *Witness, via ids.PoP, m measurement) bool {
	if m.Threshold > 0 {
		return m.Probe > m.Threshold
	}
	// With no baseline of its own, a clean path is no slower than going by way of the witness used to be.
	return m.Probe > e.link(w.PoP, via).RTT+w.lead().Threshold
}
