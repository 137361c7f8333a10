package decide

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// AuditHistory is how many entries the audit log keeps.
const AuditHistory = 50_000

// AuditID numbers the audit log's entries from 1.
type AuditID uint64

// The actions that the engine enters by itself.
const (
	ActionOrder = "order"
	ActionEnd   = "end"
	// ActionAlone is what a PoP did while it had no coordinator.
	ActionAlone = "alone"
)

// AuditEntry is one order, or one thing that a person did. The JSON names are part of the store's format.
type AuditEntry struct {
	ID   AuditID   `json:"id"`
	Time time.Time `json:"time"`
	// Who is the member whose certificate was used; empty for the coordinator's own logic.
	Who ids.PoP `json:"who,omitempty"`
	// User is the name that the caller gave for itself.
	User     string       `json:"user,omitempty"`
	Action   string       `json:"action"`
	Incident ids.Incident `json:"incident,omitempty"`
	Order    ids.Order    `json:"order,omitempty"`
	What     string       `json:"what"`
	Why      string       `json:"why,omitempty"`
	// Moves names the traffic that an order moves, for the brakes.
	Moves string `json:"moves,omitempty"`
}

// Proto returns the API's form.
func (a AuditEntry) Proto() *api.AuditEntry {
	return &api.AuditEntry{
		Id: uint64(a.ID), Time: timestamppb.New(a.Time), Who: string(a.Who), User: a.User, Action: a.Action,
		Incident: uint64(a.Incident), Order: uint64(a.Order), What: a.What, Why: a.Why,
	}
}

type auditLog struct {
	entries []AuditEntry
	// unsaved counts the entries at the end that are not stored, and removed are those that made room.
	unsaved int
	removed []AuditID
	counts  map[ids.PoP]int
}

// add makes room at the cost of whoever has the most entries, so that no member can push out another's.
func (l *auditLog) add(entry AuditEntry) {
	l.entries, l.unsaved = append(l.entries, entry), l.unsaved+1
	if l.counts[entry.Who]++; len(l.entries) <= AuditHistory {
		return
	}
	most := slices.MaxFunc(slices.Sorted(maps.Keys(l.counts)), func(a, b ids.PoP) int { return l.counts[a] - l.counts[b] })
	i := slices.IndexFunc(l.entries, func(a AuditEntry) bool { return a.Who == most })
	if i >= len(l.entries)-l.unsaved {
		l.unsaved--
	}
	l.counts[most]--
	l.removed, l.entries = append(l.removed, l.entries[i].ID), slices.Delete(l.entries, i, i+1)
}

func (e *Engine) restoreAudit(stored []AuditEntry) {
	slices.SortFunc(stored, func(a, b AuditEntry) int { return cmp.Compare(a.ID, b.ID) })
	e.audit.entries, e.audit.counts = stored, map[ids.PoP]int{}
	for _, entry := range stored {
		e.audit.counts[entry.Who]++
		e.noteChange(entry)
	}
}

// Audit adds an entry to the log, and numbers and dates it.
func (e *Engine) Audit(now time.Time, entry AuditEntry) {
	e.now = now
	e.counters.Audit++
	entry.ID, entry.Time = e.counters.Audit, now
	entry.User, entry.What, entry.Why = message.Clip(entry.User), message.Clip(entry.What), message.Clip(entry.Why)
	e.audit.add(entry)
	e.noteChange(entry)
}

// AuditLog returns the stored entries, oldest first.
func (e *Engine) AuditLog() []AuditEntry {
	return slices.Clone(e.audit.entries[:len(e.audit.entries)-e.audit.unsaved])
}

func (e *Engine) auditOrder(order message.Order) {
	var why fmt.Stringer
	switch {
	case len(order.RouteEvidence) > 0:
		why = order.RouteEvidence[0]
	case len(order.ProbeEvidence) > 0:
		why = order.ProbeEvidence[0]
	default:
		why = order.Evidence[0]
	}
	e.Audit(e.now, AuditEntry{
		Who: order.ApprovedBy, Action: ActionOrder, Incident: order.Incident, Order: order.Number, What: order.Cure(), Why: why.String(), Moves: moves(order),
	})
}

// end takes an order out of force.
func (e *Engine) end(m *Mitigation, why string) {
	m.Released = e.now
	e.Audit(e.now, AuditEntry{Action: ActionEnd, Incident: m.Order.Incident, Order: m.Order.Number, What: m.Order.Cure(), Why: why, Moves: moves(m.Order)})
}
