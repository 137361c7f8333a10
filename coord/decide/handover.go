package decide

import (
	"fmt"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// Handover takes what a PoP did while it had no coordinator. It comes after the
// hello and before the alarms. The shifts become orders, so that no packet falls between the two.
func (e *Engine) Handover(now time.Time, from ids.PoP, h message.Handover) {
	e.now = now
	p := e.pops[from]
	if p == nil || p.resent == nil || p.handedOver {
		return
	}
	p.handedOver = true
	said := map[string]bool{}
	for i := range e.audit.entries {
		if entry := &e.audit.entries[i]; entry.Action == ActionAlone && entry.Who == from {
			said[entry.What] = true
		}
	}
	for _, act := range h.Acts {
		what := fmt.Sprintf("at %s UTC: %s", act.Time.UTC().Format(time.DateTime), act.What)
		// A PoP cannot know whether its last hello was stored, so it may say it again.
		if !said[message.Clip(what)] {
			e.Audit(now, AuditEntry{Who: from, User: act.User, Action: ActionAlone, What: what, Why: act.Why})
		}
	}
	for _, shift := range h.Shifts {
		e.adopt(from, shift)
	}
}

func (e *Engine) adopt(from ids.PoP, local message.LocalShift) {
	alarm := local.Alarm
	order := message.Order{
		Shift:    &message.Shift{PoP: from, Via: local.Via, Remote: alarm.Pair.Remote, Homes: e.movable(from, alarm.Pair.Remote, false)},
		Evidence: []message.Alarm{alarm},
	}
	covered := slices.ContainsFunc(e.orders(), func(o message.Order) bool { return shifts(o, from, alarm.Pair.Remote) })
	if covered || alarm.PoP != from || !alarm.Raised || local.Via == from || !e.isMember(local.Via) || !e.admits(alarm) ||
		!slices.Contains(order.Shift.Homes, alarm.Pair.Home) || e.brake(order) != nil {
		return
	}
	e.advance(alarm.Head())
	e.takeSurge(alarm)
	w := e.holder[alarm.Key()]
	e.pronounce(w, Outbound, fmt.Sprintf("%s shifted this traffic by itself while it had no coordinator", from))
	e.issue(w, order, 0)
}
