package decide

import (
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// The alarms of all detectors about one attack share an incident. It has at most one case, since
// each bad route keeps its own. A case, or failing that an inquiry, is the anchor that witnesses join.

// suspects returns the prefixes whose hijack would explain a witness, as far as it is judged.
func (w *Witness) suspects() []netip.Prefix {
	switch pair := w.lead().Pair; w.Verdict {
	case Inbound:
		return []netip.Prefix{pair.Home}
	case Suspected:
		return []netip.Prefix{pair.Remote, pair.Home}
	default:
		return []netip.Prefix{pair.Remote}
	}
}

// recent says that a route which appears now may be what raised the witness's alarm.
func (e *Engine) recent(w *Witness) bool { return e.now.Sub(w.Opened) < convergence }

func (q *Inquiry) concerns(w *Witness) bool {
	return slices.ContainsFunc(w.suspects(), q.Target.Prefix.Overlaps)
}

// current leaves out routes that are set aside, and alarms that are no hijack.
func (c *Case) current() bool { return c.open() && c.merged.Type.IsHijack() && c.Aside == "" }

// caseAround returns the case about the longest prefix that holds an inquiry's host; the one of its incident, if that does.
func (e *Engine) caseAround(q *Inquiry) (best *Case) {
	if c := e.docket.cases[q.Incident]; c != nil && c.current() {
		return c
	}
	for _, c := range e.docket.open {
		if !c.current() || !c.merged.Prefix.Contains(q.Target.Host) {
			continue
		}
		if best == nil || c.merged.Prefix.Bits() > best.merged.Prefix.Bits() || c.merged.Prefix == best.merged.Prefix && c.Incident < best.Incident {
			best = c
		}
	}
	return best
}

// incidentAround returns the incident that an inquiry belongs to, or zero.
func (e *Engine) incidentAround(q *Inquiry) ids.Incident {
	if c := e.caseAround(q); c != nil {
		return c.Incident
	}
	for _, w := range e.active {
		// A suspected witness may be in another attack's incident.
		if q.concerns(w) && (w.Verdict != Suspected || e.recent(w)) && (w.victim() == q.Target.Prefix || e.docket.cases[w.Incident] == nil && !e.shared(w)) {
			return w.Incident
		}
	}
	return 0
}

// incidentFor returns the number for a new case: that of the other detectors' incident about its prefix, or a new one.
func (e *Engine) incidentFor(a message.RouteAlarm) ids.Incident {
	if a.Type.IsHijack() {
		for _, q := range e.inquiries.sorted() {
			if q.filed() && e.docket.cases[q.Incident] == nil && a.Prefix.Contains(q.Target.Host) {
				return q.Incident
			}
		}
		for _, w := range e.active {
			if w.Verdict != Benign && e.docket.cases[w.Incident] == nil && a.Prefix.Overlaps(w.victim()) && e.recent(w) {
				return w.Incident
			}
		}
	}
	return e.nextIncident()
}

// anchors finds the incident about a prefix, a part of it, or one around it.
type anchors struct {
	// at has each anchor's prefix, and above those around it too.
	at, above map[netip.Prefix]ids.Incident
}

func (a anchors) add(prefix netip.Prefix, incident ids.Incident) {
	if a.at[prefix] == 0 {
		a.at[prefix] = incident
	}
	for bits := prefix.Bits(); bits >= 0; bits-- {
		outer := netip.PrefixFrom(prefix.Addr(), bits).Masked()
		if a.above[outer] != 0 {
			return
		}
		a.above[outer] = incident
	}
}

func (a anchors) find(prefix netip.Prefix) ids.Incident {
	incident := a.above[prefix]
	for bits := prefix.Bits() - 1; bits >= 0 && incident == 0; bits-- {
		incident = a.at[netip.PrefixFrom(prefix.Addr(), bits).Masked()]
	}
	return incident
}

// join moves each inquiry and witness to the incident that explains it, and out of one that no longer does.
func (e *Engine) join() {
	if len(e.active)+len(e.inquiries.open) == 0 {
		return
	}
	index, about := anchors{map[netip.Prefix]ids.Incident{}, map[netip.Prefix]ids.Incident{}}, map[ids.Incident]netip.Prefix{}
	for _, c := range e.docket.openCases() {
		about[c.Incident] = c.merged.Prefix
		// A route that has stood for long does not explain a delay that rose just now.
		if c.current() && e.now.Sub(c.Updated) < convergence {
			index.add(c.merged.Prefix, c.Incident)
		}
	}
	for _, q := range e.inquiries.sorted() {
		if !q.filed() {
			continue
		}
		if c := e.caseAround(q); c != nil && e.docket.cases[q.Incident] == nil {
			e.moveInquiry(q, c.Incident)
		}
		if !about[q.Incident].IsValid() {
			about[q.Incident] = q.Target.Prefix
		}
		index.add(q.Target.Prefix, q.Incident)
	}
	for _, w := range e.active {
		e.seat(w, index, about)
	}
}

func (e *Engine) seat(w *Witness, index anchors, about map[ids.Incident]netip.Prefix) {
	anchor, anchored := about[w.Incident]
	if anchored && slices.ContainsFunc(w.suspects(), anchor.Overlaps) {
		return
	}
	for _, prefix := range w.suspects() {
		if incident := index.find(prefix); incident != 0 && (w.Verdict != Benign || e.docket.cases[incident] == nil) && (w.Verdict != Suspected || e.recent(w)) {
			e.moveWitness(w, incident, "the delay alarm from incident %d has the same cause, and joins this one")
			return
		}
	}
	if anchored {
		e.moveWitness(w, e.nextIncident(), "split from incident %d, which has another cause")
	}
}

// anchored says whether w's incident is about a hijack of prefix.
func (e *Engine) anchored(w *Witness, prefix netip.Prefix) bool {
	if c := e.docket.cases[w.Incident]; c != nil {
		return c.merged.Prefix.Overlaps(prefix)
	}
	return slices.ContainsFunc(e.inquiries.sorted(), func(q *Inquiry) bool { return q.Incident == w.Incident && q.Target.Prefix.Overlaps(prefix) })
}

// shared says whether other witnesses are in w's incident.
func (e *Engine) shared(w *Witness) bool {
	for _, other := range e.witnesses {
		if other != w && other.Incident == w.Incident {
			return true
		}
	}
	return false
}

func (e *Engine) moveWitness(w *Witness, to ids.Incident, format string) {
	from := w.Incident
	if w.Incident = to; w.Mitigation != nil {
		w.Mitigation.Order.Incident = to
	}
	e.record(w, KindNote, format, from)
}

func (e *Engine) moveInquiry(q *Inquiry, to ids.Incident) {
	from := q.Incident
	q.Incident = to
	for _, r := range q.Remedies {
		if r.Mitigation != nil {
			r.Mitigation.Order.Incident = to
		}
	}
	e.enter(q, e.docket.cases[to].merged.PoP, KindNote, "the probes from incident %d are about the same route, and join this one", from)
}
