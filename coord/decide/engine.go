// Package decide is the coordinator's logic: alarms and reports go in;
// incidents, verdicts and orders come out. It does no I/O and reads no clock,
// so the daemon, replay and the tests run the same code.
package decide

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// silence is how long a PoP may go without a report and still count as online.
const silence = 4 * message.ReportInterval

// Counters hold the last numbers given out.
type Counters struct {
	Witness  WitnessID    `json:"witness"`
	Incident ids.Incident `json:"incident"`
	Order    ids.Order    `json:"order"`
	Inquiry  InquiryID    `json:"inquiry,omitempty"`
	Audit    AuditID      `json:"audit,omitempty"`
}

// Changes is what must be stored before any order in it is sent. Applied to
// nothing, it is a whole state.
type Changes struct {
	Counters         Counters       `json:"counters"`
	Witnesses        []*Witness     `json:"witnesses,omitempty"`
	Removed          []WitnessID    `json:"removed,omitempty"`
	Cases            []*Case        `json:"cases,omitempty"`
	RemovedCases     []ids.Incident `json:"removed_cases,omitempty"`
	Inquiries        []*Inquiry     `json:"inquiries,omitempty"`
	RemovedInquiries []InquiryID    `json:"removed_inquiries,omitempty"`
	Audit            []AuditEntry   `json:"audit,omitempty"`
	RemovedAudit     []AuditID      `json:"removed_audit,omitempty"`
	Holds            []*Hold        `json:"holds,omitempty"`
	// Events are the new timeline entries, for followers. The witnesses hold them too.
	Events []Event `json:"-"`
}

// Empty says that there is nothing to store.
func (c Changes) Empty() bool {
	return len(c.Witnesses)+len(c.Removed)+len(c.Cases)+len(c.RemovedCases)+len(c.Inquiries)+len(c.RemovedInquiries)+len(c.Audit)+len(c.Holds) == 0
}

// Federation is what the engine needs of the roster and the config.
type Federation struct {
	Operators    map[ids.PoP]ids.Operator
	Coordinators []ids.PoP
	// Quorum is how many operators' alarms stand in for the owner's.
	Quorum int
	// Entitled, if set, returns the PoPs that alone may own a prefix. Where it names none, any may.
	Entitled func(netip.Prefix) []ids.PoP
}

// Engine is the state machine. It is not safe for concurrent use.
type Engine struct {
	policy     config.Policy
	federation Federation
	// rehearsal keeps every incident and issues no order.
	rehearsal bool
	// now is the time of the event in hand.
	now      time.Time
	started  time.Time
	counters Counters
	pops     map[ids.PoP]*pop
	// witnesses holds all; active the open ones, oldest first; closed the rest, in order of closing.
	witnesses      map[WitnessID]*Witness
	active, closed []*Witness
	// holder is the open witness that has each alarm.
	holder map[message.AlarmKey]*Witness
	// latest is the time of each key's newest alarm, so that a repeat or a late one changes nothing.
	latest     map[message.AlarmKey]time.Time
	dirty      map[WitnessID]bool
	docket     docket
	inquiries  inquiries
	posts      map[netip.Addr]*post
	audit      auditLog
	motions    map[string]motion
	holds      map[ids.PoP]*Hold
	dirtyHolds map[ids.PoP]bool
	events     []Event
}

type pop struct {
	enrolment      message.Enrolment
	greeted, heard time.Time
	connected      bool
	health         message.Health
	// handedOver says that this hello has had its one handover.
	handedOver bool
	// skew is how far its clock was ahead, less the time that its report took.
	skew time.Duration
	// congested is when all of the PoP's paths were last seen to be slow.
	congested time.Time
	// resent are the alarms that were raised again since the hello, until the PoP has caught up.
	resent map[message.AlarmKey]bool
	// backdated are those of them that seem older than one that has ended, as the PoP's clock was set back in between.
	backdated []message.AnyAlarm
}

func (p *pop) noteBackdated(alarm message.AnyAlarm, latest time.Time) {
	head := alarm.Head()
	p.backdated = slices.DeleteFunc(p.backdated, func(other message.AnyAlarm) bool { return other.Head().Key == head.Key })
	if head.Raised && head.Time.Before(latest) && len(p.backdated) < maxOpen {
		p.backdated = append(p.backdated, alarm)
	}
}

// New returns an engine that goes on from a stored state, which it takes over.
func New(policy config.Policy, federation Federation, stored Changes, now time.Time) *Engine {
	e := &Engine{
		policy: policy, federation: federation, now: now, started: now, counters: stored.Counters,
		pops: map[ids.PoP]*pop{}, witnesses: map[WitnessID]*Witness{},
		holder: map[message.AlarmKey]*Witness{}, latest: map[message.AlarmKey]time.Time{}, dirty: map[WitnessID]bool{},
		motions: map[string]motion{}, holds: map[ids.PoP]*Hold{}, dirtyHolds: map[ids.PoP]bool{},
	}
	for _, hold := range stored.Holds {
		e.holds[hold.PoP] = hold
	}
	e.restoreAudit(stored.Audit)
	slices.SortFunc(stored.Witnesses, byID)
	for _, w := range stored.Witnesses {
		if w.open() {
			e.follow(w)
		} else {
			e.witnesses[w.ID] = w
			e.closed = append(e.closed, w)
		}
		for _, s := range w.Surges {
			e.advance(s.Alarm.Head())
		}
	}
	slices.SortStableFunc(e.closed, func(a, b *Witness) int { return a.Closed.Compare(b.Closed) })
	e.restoreCases(stored.Cases)
	e.restoreInquiries(stored.Inquiries)
	return e
}

// NewRehearsal returns an engine for a replay. It only says what it would order, and forgets no incident.
func NewRehearsal(policy config.Policy) *Engine {
	e := New(policy, Federation{}, Changes{}, time.Time{})
	e.rehearsal = true
	return e
}

// SetPolicy changes the timings, also for the orders in force.
func (e *Engine) SetPolicy(policy config.Policy) { e.policy = policy }

// Alarm takes an alarm, from its own PoP or passed on by another.
func (e *Engine) Alarm(now time.Time, from ids.PoP, alarm message.AnyAlarm) {
	e.now = now
	head := alarm.Head()
	if p := e.pops[head.Key.PoP]; p != nil {
		// What others pass on counts only if the PoP's hello has not overtaken it, whatever its clock did.
		if from != head.Key.PoP && (head.Time.Before(p.enrolment.Time) || head.Time.After(p.enrolment.Time.Add(now.Sub(p.greeted)+time.Minute))) {
			return
		}
		// A greeting tells of alarms that have ended too, and the PoP's own last word counts.
		if p.resent != nil && (head.Raised || from == head.Key.PoP) {
			p.resent[head.Key] = head.Raised
		}
		if p.resent != nil && from == head.Key.PoP {
			p.noteBackdated(alarm, e.latest[head.Key])
		}
	} else if from != head.Key.PoP && now.Sub(head.Time).Abs() > e.policy.Lease {
		return // with no hello to go by, only its age tells a replay
	}
	if !e.isMember(head.Key.PoP) || !head.Time.After(e.latest[head.Key]) || !e.admits(alarm) || !e.advance(head) {
		return
	}
	switch alarm := alarm.(type) {
	case message.Alarm:
		e.takeSurge(alarm)
	case message.RouteAlarm:
		e.takeRoute(alarm)
	case message.ProbeAlarm:
		e.takeProbeAlarm(alarm)
	}
}

func (e *Engine) advance(head message.Head) bool {
	if !head.Time.After(e.latest[head.Key]) {
		return false
	}
	e.latest[head.Key] = head.Time
	return true
}

// Hello takes a PoP's enrolment as it connects. Its raised alarms follow, then CaughtUp.
func (e *Engine) Hello(now time.Time, enrolment message.Enrolment) {
	e.now = now
	// Alarms dated by a clock that has since been set back would make all new ones seem late.
	maps.DeleteFunc(e.latest, func(key message.AlarmKey, t time.Time) bool {
		return key.PoP == enrolment.PoP && t.After(enrolment.Time)
	})
	e.pops[enrolment.PoP] = &pop{enrolment: enrolment, greeted: now, heard: now, connected: true, resent: map[message.AlarmKey]bool{}}
	e.setPosts()
}

// CaughtUp clears the alarms that a PoP no longer has, as after its restart.
func (e *Engine) CaughtUp(now time.Time, name ids.PoP) {
	e.now = now
	p := e.pops[name]
	if p == nil || p.resent == nil {
		return
	}
	for _, w := range slices.Clone(e.active) {
		for i := range w.Surges {
			if s := &w.Surges[i]; w.PoP == name && !s.Cleared && s.Presumed.IsZero() && !p.resent[s.Alarm.Key()] {
				s.Cleared = true
				e.record(w, KindCleared, "the PoP reconnected without its alarm on %s", s.Alarm.Pair.Remote)
			}
		}
		e.step(w)
	}
	e.dropUnsent(name, p.resent)
	e.dropUnsentProbeAlarms(name, p.resent)
	backdated := p.backdated
	p.resent, p.backdated = nil, nil
	for _, alarm := range backdated {
		delete(e.latest, alarm.Head().Key)
		e.Alarm(now, name, alarm)
	}
}

// Goodbye notes that a PoP's connection ended. Its orders stand.
func (e *Engine) Goodbye(name ids.PoP) {
	if p := e.pops[name]; p != nil {
		p.connected = false
	}
}

// Report takes a report from a PoP that has said hello.
func (e *Engine) Report(now time.Time, from ids.PoP, report message.Report) {
	e.now = now
	p := e.pops[from]
	if p == nil {
		return
	}
	p.heard = now
	if report.Health != nil {
		p.health = *report.Health
		if !p.health.Time.IsZero() {
			p.skew = p.health.Time.Sub(now)
		}
	}
	for _, outcome := range report.Outcomes {
		e.takeOutcome(from, outcome)
		e.takeCaseOutcome(from, outcome)
		e.takeRemedyOutcome(from, outcome)
	}
	for _, o := range report.Observations {
		e.takeObservation(from, o)
	}
	for _, m := range report.Measurements {
		w := e.witnesses[m.Watch]
		if w == nil || !w.open() {
			continue
		}
		previous := w.live.measured[from]
		w.live.measured[from] = measurement{m, now}
		e.collectRivals(w, from)
		if from == w.PoP {
			w.live.previous = previous
			e.takeOwnMeasurement(w)
		} else if e.slow(w, from, previous) && !e.slow(w, from, w.live.measured[from]) {
			w.live.recovered[from] = now
		}
		e.step(w)
	}
}

// Tick lets time pass.
func (e *Engine) Tick(now time.Time) {
	e.now = now
	for _, w := range slices.Clone(e.active) {
		e.step(w)
	}
	e.admit()
	for _, c := range e.docket.openCases() {
		e.stepCase(c)
	}
	if !e.rehearsal {
		e.elect()
		e.inquire()
	}
	e.join()
}

// Changes returns what changed since Stored. The witnesses in it are the
// engine's own, so encode them before the next event.
func (e *Engine) Changes() Changes {
	changes := Changes{Counters: e.counters, Events: e.events}
	changes.Witnesses, changes.Removed = changed(e.witnesses, e.dirty)
	changes.Cases, changes.RemovedCases = changed(e.docket.cases, e.docket.dirty)
	changes.Inquiries, changes.RemovedInquiries = changed(e.inquiries.all, e.inquiries.dirty)
	changes.Holds, _ = changed(e.holds, e.dirtyHolds)
	changes.Audit, changes.RemovedAudit = e.audit.entries[len(e.audit.entries)-e.audit.unsaved:], e.audit.removed
	return changes
}

func changed[ID cmp.Ordered, Record any](all map[ID]*Record, dirty map[ID]bool) (kept []*Record, removed []ID) {
	for _, id := range slices.Sorted(maps.Keys(dirty)) {
		if record := all[id]; record != nil {
			kept = append(kept, record)
		} else {
			removed = append(removed, id)
		}
	}
	return kept, removed
}

// Stored marks the last Changes as safe.
func (e *Engine) Stored() {
	clear(e.dirty)
	clear(e.docket.dirty)
	clear(e.inquiries.dirty)
	clear(e.dirtyHolds)
	e.events, e.audit.unsaved, e.audit.removed = nil, 0, nil
}

// step moves one witness on as far as the evidence allows.
func (e *Engine) step(w *Witness) {
	switch {
	case !w.open():
	case w.mitigating():
		e.supervise(w)
	case w.Relearning && w.Mitigation != nil && e.now.Sub(w.Mitigation.Released) < silence:
		// The cure may have cleared the alarms, but the PoP must still hear that it is to relearn.
	case !w.alarmed():
		e.close(w)
	case w.Relearning:
	case w.Mitigation != nil:
		e.coolDown(w)
	default:
		e.conclude(w)
	}
}

func (e *Engine) online(name ids.PoP) bool {
	p := e.pops[name]
	return p != nil && p.connected && e.now.Sub(p.heard) < silence
}

func (e *Engine) catchingUp(name ids.PoP) bool { return e.online(name) && e.pops[name].resent != nil }

func (e *Engine) onlinePoPs() []ids.PoP {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(e.pops)), func(name ids.PoP) bool { return !e.online(name) })
}

// link is the backbone between two PoPs as the first reports it.
func (e *Engine) link(from, to ids.PoP) message.Link {
	if p := e.pops[from]; p != nil {
		if i := slices.IndexFunc(p.health.Links, func(l message.Link) bool { return l.To == to }); i >= 0 {
			return p.health.Links[i]
		}
	}
	return message.Link{To: to}
}

// PoPStatus is what the coordinator knows of a PoP.
type PoPStatus struct {
	Online   bool
	Health   message.Health
	Prefixes []message.EnrolledPrefix
	Skew     time.Duration
	// HeldUntil is zero unless its mitigation is on hold.
	HeldUntil time.Time
}

// PoP returns a PoP's status as of the last event.
func (e *Engine) PoP(name ids.PoP) PoPStatus {
	status := PoPStatus{Online: e.online(name)}
	if e.held(name) {
		status.HeldUntil = e.holds[name].Until
	}
	if p := e.pops[name]; p != nil {
		if status.Prefixes = p.enrolment.Prefixes; status.Online {
			status.Health, status.Skew = p.health, p.skew
		}
	}
	return status
}
