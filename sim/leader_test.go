package sim

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// leader is one reign, wired as package coord wires it.
type leader struct {
	w      *world
	term   ids.Term
	skew   time.Duration
	cutOff bool
	engine *decide.Engine
	// assignments follow from what is stored, so a deposed leader can only repeat them.
	assignments map[ids.PoP]message.Assignment
	sequence    uint64
	streams     map[ids.PoP]*stream
	signed      map[signedLease]*api.Signed
}

type signedLease struct {
	order   ids.Order
	expires time.Time
}

func (l *leader) now() time.Time { return epoch.Add(l.w.elapsed + l.skew) }

// elect begins a reign from the store.
func (w *world) elect() {
	if w.leader != nil {
		return
	}
	w.term++
	l := &leader{w: w, term: w.term, skew: w.skew(), streams: map[ids.PoP]*stream{}, signed: map[signedLease]*api.Signed{}}
	federation := decide.Federation{Operators: map[ids.PoP]ids.Operator{}, Coordinators: []ids.PoP{honestKey}, Quorum: quorum}
	for _, member := range w.roster.Members {
		federation.Operators[member.Name] = member.Operator
	}
	federation.Entitled = func(prefix netip.Prefix) []ids.PoP {
		if owner := w.owner(prefix); owner != nil {
			return []ids.PoP{owner.name}
		}
		return nil
	}
	policy := w.policy
	switch w.without {
	case mitigationCap:
		policy.MaxMitigations = 0
	case leaderPace:
		policy.AnnounceInterval = time.Nanosecond
	default:
	}
	l.engine = decide.New(policy, federation, w.store.load(), l.now())
	w.leader = l
	w.log(honestKey, "term %d begins, with a clock that is off by %s", l.term, l.skew)
}

// depose ends the reign. A leader that talks on has not noticed, and lies on either side of any partition.
func (w *world) depose(talksFor time.Duration) {
	l := w.leader
	if l == nil {
		return
	}
	w.log(honestKey, "term %d is over, and its leader talks on for %s", l.term, talksFor)
	w.leader, w.deposed, l.cutOff = nil, append(w.deposed, l), w.chance(0.3)
	w.after(talksFor, func() { w.deposed = slices.DeleteFunc(w.deposed, func(other *leader) bool { return other == l }) })
}

func (l *leader) step() {
	l.engine.Tick(l.now())
	l.commit()
	l.assign()
}

func (l *leader) commit() {
	changes := l.engine.Changes()
	for _, event := range changes.Events {
		l.w.log(honestKey, "incident %d, %s at %s: %s", event.Incident, event.Kind, event.PoP, event.Text)
	}
	if !changes.Empty() {
		l.w.store.save(changes)
		l.engine.Stored()
	}
	if len(changes.Audit) > 0 {
		l.w.checkLeader(l)
	}
	l.assignments = l.engine.Assignments()
}

func (l *leader) assign() {
	for _, p := range l.w.pops {
		s := l.streams[p.name]
		a, greeted := l.assignments[p.name]
		if s == nil || !greeted {
			continue
		}
		l.sequence++
		a.Term, a.Sequence = l.term, l.sequence
		s.assign(parcel{a, message.Map(a.Orders, l.sign), honestKey})
	}
}

func (l *leader) sign(o message.Order) *api.Signed {
	id := signedLease{o.Number, o.Expires}
	if l.signed[id] == nil {
		o.Term = l.term
		l.signed[id] = o.Sign(key(honestKey))
	}
	return l.signed[id]
}

// store keeps records as JSON, so that a new leader has only what survives that.
type store struct {
	counters  decide.Counters
	witnesses table[decide.WitnessID, decide.Witness]
	cases     table[ids.Incident, decide.Case]
	inquiries table[decide.InquiryID, decide.Inquiry]
	audit     table[decide.AuditID, decide.AuditEntry]
	holds     table[ids.PoP, decide.Hold]
}

type table[ID cmp.Ordered, Record any] struct{ rows map[ID][]byte }

func (t *table[ID, Record]) update(records []*Record, id func(*Record) ID, removed []ID) {
	if t.rows == nil {
		t.rows = map[ID][]byte{}
	}
	for _, record := range records {
		t.rows[id(record)] = must(json.Marshal(record))
	}
	for _, gone := range removed {
		delete(t.rows, gone)
	}
}

func (t *table[ID, Record]) all() []*Record {
	return message.Map(slices.Sorted(maps.Keys(t.rows)), func(id ID) *Record {
		record := new(Record)
		return must(record, json.Unmarshal(t.rows[id], record))
	})
}

func (s *store) save(c decide.Changes) {
	s.counters = c.Counters
	s.witnesses.update(c.Witnesses, func(w *decide.Witness) decide.WitnessID { return w.ID }, c.Removed)
	s.cases.update(c.Cases, func(c *decide.Case) ids.Incident { return c.Incident }, c.RemovedCases)
	s.inquiries.update(c.Inquiries, func(q *decide.Inquiry) decide.InquiryID { return q.ID }, c.RemovedInquiries)
	s.holds.update(c.Holds, func(h *decide.Hold) ids.PoP { return h.PoP }, nil)
	entries := message.Map(c.Audit, func(a decide.AuditEntry) *decide.AuditEntry { return &a })
	s.audit.update(entries, func(a *decide.AuditEntry) decide.AuditID { return a.ID }, c.RemovedAudit)
}

func (s *store) load() decide.Changes {
	return decide.Changes{
		Counters: s.counters, Witnesses: s.witnesses.all(), Cases: s.cases.all(), Inquiries: s.inquiries.all(), Holds: s.holds.all(),
		Audit: message.Map(s.audit.all(), func(a *decide.AuditEntry) decide.AuditEntry { return *a }),
	}
}
