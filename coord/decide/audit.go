package decide

import (
	"cmp"
	"fmt"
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
	// unsaved counts the entries at the end that are not stored, and removed are those that fell off the start.
	unsaved int
	removed []AuditID
}

func (e *Engine) restoreAudit(stored []AuditEntry) {
	slices.SortFunc(stored, func(a, b AuditEntry) int { return cmp.Compare(a.ID, b.ID) })
	e.audit.entries = stored
	for _, entry := range stored {
		e.noteChange(entry)
	}
}

// Audit adds an entry to the log, and numbers and dates it.
func (e *Engine) Audit(now time.Time, entry AuditEntry) {
	e.now = now
	e.counters.Audit++
	entry.ID, entry.Time = e.counters.Audit, now
	entry.User, entry.What, entry.Why = message.Clip(entry.User), message.Clip(entry.What), message.Clip(entry.Why)
	log := &e.audit
	if log.entries, log.unsaved = append(log.entries, entry), log.unsaved+1; len(log.entries) > AuditHistory {
		log.removed, log.entries = append(log.removed, log.entries[0].ID), log.entries[1:]
		log.unsaved = min(log.unsaved, AuditHistory)
	}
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
