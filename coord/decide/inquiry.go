package decide

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/coord/fusion"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// maxShared bounds the inquiries that one PoP's alarms make all others probe for.
const maxShared = 16

// httpsPort is where a server shows its key, which is often all that tells it from an impostor.
const httpsPort = 443

// InquiryID numbers inquiries from 1.
type InquiryID uint64

// Inquiry is all PoPs' probing of one host while some detector has its doubts. It is stored,
// and part of an incident, only once it has an alarm or a verdict.
//
// Its exported fields are stored; the JSON names are part of the store's format.
type Inquiry struct {
	ID       InquiryID      `json:"id"`
	Incident ids.Incident   `json:"incident"`
	Target   message.Target `json:"target"`
	// Protected says that the prefix is a PoP's home prefix.
	Protected bool      `json:"protected,omitempty"`
	Opened    time.Time `json:"opened"`
	Closed    time.Time `json:"closed,omitzero"`
	// Alarms has each PoP's latest.
	Alarms []message.ProbeAlarm `json:"alarms,omitempty"`
	// Finding is the most telling so far. A cure or the attack's end takes the evidence away, not the verdict.
	Finding  fusion.Finding `json:"finding"`
	Remedies []*Remedy      `json:"remedies,omitempty"`
	Timeline Timeline       `json:"timeline"`

	// latest is the finding on today's evidence, whose verdict has stood since changed.
	latest  fusion.Finding
	changed time.Time
	excused []excused
	views   map[ids.PoP]observed
	// surges are the PoPs' delay alarms about it, as of the last tick.
	surges map[ids.PoP]*message.Alarm
	// grounds is another detector's alarm that keeps it open, and conflict the more-specific in that.
	grounds  message.AnyAlarm
	conflict netip.Prefix
}

// inquiries holds them all. open is keyed by subjectOf.
type inquiries struct {
	all   map[InquiryID]*Inquiry
	open  map[netip.Prefix]*Inquiry
	dirty map[InquiryID]bool
	// closed is in the order of closing.
	closed []*Inquiry
}

// subjectOf tells inquiries apart. In a remote prefix, PoPs may each know another host.
func subjectOf(target message.Target, protected bool) netip.Prefix {
	if protected {
		return message.HostPrefix(target.Host)
	}
	return target.Prefix
}

func (q *Inquiry) subject() netip.Prefix { return subjectOf(q.Target, q.Protected) }

func (q *Inquiry) filed() bool { return q.Incident != 0 }

func (q *Inquiry) raised() []message.ProbeAlarm {
	return slices.DeleteFunc(slices.Clone(q.Alarms), func(a message.ProbeAlarm) bool { return !a.Raised })
}

func (q *Inquiry) alarmOf(pop ids.PoP) *message.ProbeAlarm {
	if i := slices.IndexFunc(q.Alarms, func(a message.ProbeAlarm) bool { return a.PoP == pop }); i >= 0 {
		return &q.Alarms[i]
	}
	return nil
}

func (s *inquiries) sorted() []*Inquiry {
	return slices.SortedFunc(maps.Values(s.open), func(a, b *Inquiry) int { return cmp.Compare(a.ID, b.ID) })
}

func (e *Engine) restoreInquiries(stored []*Inquiry) {
	s := &e.inquiries
	*s = inquiries{all: map[InquiryID]*Inquiry{}, open: map[netip.Prefix]*Inquiry{}, dirty: map[InquiryID]bool{}}
	for _, q := range stored {
		if s.all[q.ID], q.changed = q, e.now; q.Closed.IsZero() {
			s.open[q.subject()] = q
		} else {
			s.closed = append(s.closed, q)
		}
		for _, a := range q.Alarms {
			e.advance(a.Head())
		}
		for _, r := range q.Remedies {
			r.supervision.evidence = e.now
		}
	}
	slices.SortFunc(s.closed, func(a, b *Inquiry) int { return cmp.Or(a.Closed.Compare(b.Closed), cmp.Compare(a.ID, b.ID)) })
}

func (e *Engine) openInquiry(target message.Target, protected bool) *Inquiry {
	q := e.inquiries.open[subjectOf(target, protected)]
	if q == nil {
		e.counters.Inquiry++
		q = &Inquiry{ID: e.counters.Inquiry, Target: target, Protected: protected, Opened: e.now, changed: e.now, surges: map[ids.PoP]*message.Alarm{}}
		e.inquiries.open[q.subject()] = q
	}
	return q
}

// enter puts a line on an inquiry's timeline, which makes it part of an incident.
func (e *Engine) enter(q *Inquiry, at ids.PoP, kind Kind, format string, args ...any) {
	if !q.filed() {
		e.inquiries.all[q.ID] = q
		if q.Incident = e.incidentAround(q); q.Incident == 0 {
			q.Incident = e.nextIncident()
		}
	}
	event := Event{Time: e.now, Incident: q.Incident, Kind: kind, PoP: at, Prefix: q.Target.Prefix, Text: fmt.Sprintf(format, args...)}
	if kind == KindAlarm {
		event.Time = q.alarmOf(at).Time
	}
	q.Timeline.keep(event)
	e.events = append(e.events, event)
	e.inquiries.dirty[q.ID] = true
}

func (e *Engine) takeProbeAlarm(a message.ProbeAlarm) {
	target, protected := a.Target, false
	if post := e.posts[target.Host]; post != nil {
		target, protected = post.target, true
	} else if q := e.inquiries.open[message.HostPrefix(target.Host)]; q != nil {
		target, protected = q.Target, q.Protected // its owner has yet to reconnect
	}
	q := e.inquiries.open[subjectOf(target, protected)]
	if q == nil && a.Raised {
		q = e.openInquiry(target, protected)
	}
	if q == nil {
		return
	}
	switch known := q.alarmOf(a.PoP); {
	case known == nil && a.Raised:
		q.Alarms = append(q.Alarms, a)
	case known == nil || !a.Raised && (!known.Raised || known.Target.Host != a.Target.Host):
		return
	default:
		*known = a
	}
	e.enter(q, a.PoP, map[bool]Kind{true: KindAlarm, false: KindCleared}[a.Raised], "%s", a)
	e.stepInquiry(q)
}

func (e *Engine) probeAlarmsOf(pop ids.PoP) (count int) {
	for _, q := range e.inquiries.open {
		if a := q.alarmOf(pop); a != nil && a.Raised {
			count++
		}
	}
	return count
}

// dropUnsentProbeAlarms ends those that a PoP did not repeat when it reconnected.
func (e *Engine) dropUnsentProbeAlarms(pop ids.PoP, resent map[message.AlarmKey]bool) {
	for _, q := range e.inquiries.sorted() {
		if a := q.alarmOf(pop); a != nil && a.Raised && !resent[a.Head().Key] {
			a.Raised = false
			e.enter(q, pop, KindCleared, "the PoP reconnected without its probe alarm")
		}
	}
}

// doubt is another detector's alarm that probes can speak to.
type doubt struct {
	target    message.Target
	protected bool
	grounds   message.AnyAlarm
	conflict  netip.Prefix
	// surge is set where the grounds are a delay that stands.
	surge *message.Alarm
	// settled keeps an inquiry open, but starts none.
	settled bool
}

func (e *Engine) doubts() (doubts []doubt) {
	for _, c := range e.docket.openCases() {
		if len(e.posts) == 0 || !c.current() {
			continue
		}
		for _, post := range e.postsIn(c.merged.Prefix) {
			d := doubt{target: post.target, protected: true, grounds: c.merged}
			if c.alarmed() && c.merged.Prefix.Bits() > post.target.Prefix.Bits() {
				d.conflict = c.merged.Prefix
			}
			doubts = append(doubts, d)
		}
	}
	for _, w := range e.active {
		// A slow host can stay suspected for days. The probes have had their say on it, and the PoPs must go on learning.
		if stale := w.Verdict == Suspected && !e.recent(w); !stale && !w.Relearning && !w.live.asked.IsZero() {
			doubts = append(doubts, e.doubtsOf(w)...)
		}
	}
	return doubts
}

func (e *Engine) doubtsOf(w *Witness) (doubts []doubt) {
	lead := w.lead()
	var surge *message.Alarm
	if w.alarmed() {
		surge = &lead
	}
	if w.Verdict == Inbound || w.Verdict == Suspected {
		doubts = message.Map(e.postsIn(lead.Pair.Home), func(p *post) doubt { return doubt{target: p.target, protected: true, grounds: lead, surge: surge} })
	}
	if w.Verdict != Inbound && !w.live.measured[w.PoP].Secure {
		target := message.Target{Prefix: lead.Pair.Remote, Host: lead.Peer.Addr(), Ports: []uint16{lead.Peer.Port()}}
		if lead.Peer.Port() == httpsPort {
			target.TLSPort = httpsPort
		}
		doubts = append(doubts, doubt{target: target, grounds: lead, surge: surge, settled: w.Verdict == Benign})
	}
	return doubts
}

// inquire starts an inquiry for each doubt, as far as there is room, and moves all on.
func (e *Engine) inquire() {
	started := map[ids.PoP]int{}
	for _, q := range e.inquiries.open {
		if q.grounds != nil && len(q.Alarms) == 0 {
			started[q.grounds.Head().Key.PoP]++
		}
		q.grounds, q.conflict, q.surges = nil, netip.Prefix{}, map[ids.PoP]*message.Alarm{}
	}
	for _, d := range e.doubts() {
		q := e.inquiries.open[subjectOf(d.target, d.protected)]
		if pop := d.grounds.Head().Key.PoP; q == nil && !d.settled && started[pop] < maxShared {
			q = e.openInquiry(d.target, d.protected)
			started[pop]++
		}
		if q != nil {
			q.grounds, q.conflict = d.grounds, cmp.Or(q.conflict, d.conflict)
		}
		if q != nil && d.surge != nil {
			q.surges[d.surge.PoP] = d.surge
		}
	}
	for _, q := range e.inquiries.sorted() {
		e.stepInquiry(q)
	}
}

func (e *Engine) stepInquiry(q *Inquiry) {
	e.forgetTheAbsent(q)
	e.judge(q)
	e.excuse(q)
	e.remedy(q)
	if len(q.raised()) == 0 && q.grounds == nil && !slices.ContainsFunc(q.Remedies, (*Remedy).inForce) {
		e.closeInquiry(q)
	}
}

// forgetTheAbsent clears the alarms of PoPs that have been away for a lease. They send them again when they return.
func (e *Engine) forgetTheAbsent(q *Inquiry) {
	for i := range q.Alarms {
		a, heard := &q.Alarms[i], e.started
		if p := e.pops[a.PoP]; p != nil {
			heard = p.heard
		}
		if a.Raised && e.now.Sub(heard) > e.policy.Lease && e.now.Sub(q.Opened) > e.policy.Lease {
			a.Raised = false
			delete(e.latest, a.Head().Key)
			e.enter(q, a.PoP, KindCleared, "the PoP has been away for %s", e.policy.Lease)
		}
	}
}

func (e *Engine) closeInquiry(q *Inquiry) {
	s := &e.inquiries
	if delete(s.open, q.subject()); !q.filed() {
		return
	}
	q.Closed, s.dirty[q.ID] = e.now, true
	if len(q.Alarms) > 0 {
		e.enter(q, q.Alarms[0].PoP, KindResolved, "no probe finds anything wrong with %s any more", q.Target.Prefix)
	}
	for i := range q.Alarms {
		q.Alarms[i].Seal = message.Seal{}
	}
	if s.closed = append(s.closed, q); len(s.closed) > History {
		i := crowding(s.closed, func(q *Inquiry) ids.PoP { return q.Timeline[0].PoP })
		oldest := s.closed[i]
		s.closed, s.dirty[oldest.ID] = slices.Delete(s.closed, i, i+1), true
		delete(s.all, oldest.ID)
		for _, a := range oldest.Alarms {
			if s.open[oldest.subject()] == nil {
				delete(e.latest, a.Head().Key)
			}
		}
	}
}

func (q *Inquiry) state() State {
	switch {
	case slices.ContainsFunc(q.Remedies, (*Remedy).inForce):
		return Mitigating
	case harmless(q.Finding) || len(q.Alarms) == 0:
		return Ignored // the weakest, so that it leaves the state to the other detectors' alarms
	case len(q.raised()) > 0:
		return Ongoing
	}
	return Resolved
}

func (q *Inquiry) incident() Incident {
	incident := Incident{
		ID: q.Incident, State: q.state(), Started: q.Opened, Ended: q.Closed, Timeline: q.Timeline.of(q.Incident),
		PoPs: message.Map(q.Alarms, func(a message.ProbeAlarm) ids.PoP { return a.PoP }), Probed: len(q.Alarms) > 0,
		Finding: &Finding{q.Finding, q.Target}, Orders: q.orders(),
	}
	if len(q.Alarms) > 0 {
		incident.Reason = q.Alarms[0].Reason
	}
	return incident
}
