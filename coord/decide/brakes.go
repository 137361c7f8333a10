package decide

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// Each order adds one to its traffic's penalty, which halves every halfLife hold-downs. From above
// dampAt until under reuseAt the order in force stays: to withhold it instead would reward flapping.
const (
	halfLife        = 3
	dampAt, reuseAt = 3.0, 1.5
	maxPenalty      = 12.0
)

// MaxHold is the longest that mitigation can be put on hold in one go.
const MaxHold = 30 * 24 * time.Hour

// Hold keeps orders from a PoP's traffic until a time. The JSON names are part of the store's format.
type Hold struct {
	PoP   ids.PoP   `json:"id"`
	Until time.Time `json:"until"`
}

// motion is how often some traffic has been moved.
type motion struct {
	// changed is when an order for it last began or ended; penalty is as of then.
	changed time.Time
	penalty float64
	damped  bool
}

// moves names the traffic that an order moves. Orders that replace each other share the name.
func moves(order message.Order) string {
	switch {
	case order.Shift != nil:
		return fmt.Sprint("shift ", order.Shift.PoP, " ", order.Shift.Remote)
	case order.Announce != nil:
		return announcing(order.Announce.Target)
	}
	return fmt.Sprint("script ", order.Script.PoP, " ", order.RouteEvidence[0].Prefix)
}

func announcing(prefix netip.Prefix) string { return "announce " + prefix.String() }

// concerned returns the PoP whose traffic or script an order is about.
func concerned(order message.Order) ids.PoP {
	if order.Announce != nil {
		return order.Announce.Enrolment.PoP
	}
	return order.Actor()
}

func (e *Engine) decayed(m motion, now time.Time) motion {
	if since := now.Sub(m.changed); since > 0 && e.policy.HoldDown > 0 {
		m.penalty *= math.Exp2(-float64(since) / float64(halfLife*e.policy.HoldDown))
	}
	m.damped = m.penalty > dampAt || m.damped && m.penalty >= reuseAt
	return m
}

// noteChange follows the audit log, so that the brakes outlast a change of leader.
func (e *Engine) noteChange(entry AuditEntry) {
	if entry.Moves == "" {
		return
	}
	if len(e.motions) >= AuditHistory {
		maps.DeleteFunc(e.motions, func(_ string, m motion) bool { return e.decayed(m, entry.Time).penalty < reuseAt })
	}
	m := e.decayed(e.motions[entry.Moves], entry.Time)
	if m.changed = entry.Time; entry.Action == ActionOrder {
		m.penalty = min(m.penalty+1, maxPenalty)
	}
	e.motions[entry.Moves] = e.decayed(m, entry.Time)
}

func (e *Engine) tooSoon(order message.Order) bool {
	return order.Announce != nil && e.now.Sub(e.motions[moves(order)].changed) < e.policy.AnnounceGap()
}

// pinned says that an order stays although its attack seems over.
func (e *Engine) pinned(order message.Order) bool {
	return e.tooSoon(order) || e.decayed(e.motions[moves(order)], e.now).damped
}

// brake says why an order that policy calls for is not given now.
func (e *Engine) brake(order message.Order) error {
	pop := concerned(order)
	switch count, size := e.ordersOf(e.federation.Operators[pop]); {
	case order.Announce != nil && !e.entitled(pop, order.Announce.Home):
		return fmt.Errorf("%s is not %s's to have announced", order.Announce.Home, pop)
	case e.held(pop):
		return fmt.Errorf("would %s, but mitigation at %s is on hold until %s UTC; `outrider resume` ends that", order.Cure(), pop, e.holds[pop].Until.UTC().Format(time.DateTime))
	case e.policy.MaxMitigations > 0 && count >= e.policy.MaxMitigations:
		return fmt.Errorf("would %s, but operator %s has %d orders in force, which is `coordinator.max_mitigations`", order.Cure(), e.federation.Operators[pop], e.policy.MaxMitigations)
	case size+sizeOf(order) > maxOrderBytes:
		return fmt.Errorf("would %s, but the evidence and enrolments in operator %s's orders would pass %d MiB", order.Cure(), e.federation.Operators[pop], maxOrderBytes>>20)
	case e.tooSoon(order) && !e.continues(order):
		return fmt.Errorf("the announcement of %s changed less than %s ago, so the order waits", order.Announce.Target, e.policy.AnnounceGap())
	}
	return nil
}

// continues says that an order changes no route: another for the same traffic stands, or ended in this very step.
func (e *Engine) continues(order message.Order) bool {
	return e.motions[moves(order)].changed.Equal(e.now) || slices.ContainsFunc(e.orders(), func(o message.Order) bool { return moves(o) == moves(order) })
}

// orders returns all that are in force.
func (e *Engine) orders() []message.Order {
	orders := e.sharedOrders()
	for _, w := range e.active {
		if w.mitigating() {
			orders = append(orders, w.Mitigation.Order)
		}
	}
	return orders
}

// ordersOf counts for each operator apart, so that no member can use up another's.
func (e *Engine) ordersOf(operator ids.Operator) (count, size int) {
	for _, o := range e.orders() {
		if e.federation.Operators[concerned(o)] == operator {
			count, size = count+1, size+sizeOf(o)
		}
	}
	return count, size
}

// maxOrderBytes keeps one operator's orders from making every PoP's assignment too large to receive.
const maxOrderBytes = 4 << 20

// sizeOf counts the parts of an order whose size a member chooses.
func sizeOf(order message.Order) (size int) {
	if order.Announce != nil {
		size = len(order.Announce.Enrolment.Seal.Payload)
	}
	for _, alarm := range order.RouteEvidence {
		size += len(alarm.Seal.Payload)
	}
	return size
}

func (e *Engine) held(pop ids.PoP) bool {
	return e.holds[pop] != nil && e.now.Before(e.holds[pop].Until)
}

// ReleaseAll ends every order that is the caller's to end, and holds new ones back for a time.
// It accepts nothing as normal, so an attack that stands is cured again afterwards. It returns the orders.
func (e *Engine) ReleaseAll(now time.Time, hold time.Duration, by ids.PoP, may Authority) ([]message.Order, error) {
	if hold <= 0 || hold > MaxHold {
		return nil, fmt.Errorf("the hold must be above zero and at most %s", MaxHold)
	}
	e.now = now
	if !e.setHolds(now.Add(hold), may) {
		return nil, errors.New("the caller's operator has no PoP")
	}
	ended := slices.DeleteFunc(e.orders(), func(o message.Order) bool { return !may(concerned(o)) })
	why := "all orders were released from " + string(by)
	for _, w := range slices.Clone(e.active) {
		if w.mitigating() && may(w.PoP) {
			e.release(w, "%s", why)
		}
	}
	for _, c := range e.docket.openCases() {
		if c.Mitigation.inForce() && may(concerned(c.Mitigation.Order)) {
			e.endOrder(c, KindRelease, why)
		}
	}
	for _, q := range e.inquiries.sorted() {
		for _, r := range q.Remedies {
			if r.inForce() && may(r.owner()) {
				e.endRemedy(q, r, KindRelease, why)
			}
		}
	}
	return ended, nil
}

// Resume ends the holds that are the caller's to end.
func (e *Engine) Resume(now time.Time, may Authority) {
	e.now = now
	e.setHolds(now, may)
}

func (e *Engine) setHolds(until time.Time, may Authority) (found bool) {
	for pop := range e.federation.Operators {
		if may(pop) {
			e.holds[pop], e.dirtyHolds[pop], found = &Hold{pop, until}, true, true
		}
	}
	return found
}
