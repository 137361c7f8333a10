package sim

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/sbas"
)

// fault names a promise that was broken. The checks go by the world's own records, not by the product's.
type fault string

const (
	unenrolled  fault = "an unenrolled prefix is moved"
	unentitled  fault = "a prefix is announced for a PoP that does not own it"
	invalid     fault = "an announcement is RPKI-invalid"
	unallowed   fault = "a prefix is moved against its mode"
	unwitnessed fault = "a prefix is announced with no alarm from its owner or a quorum"
	unalarmed   fault = "a PoP's traffic is shifted without its own alarm"
	conflicting fault = "a PoP holds conflicting orders"
	deposed     fault = "a deposed leader is obeyed"
	revived     fault = "an order that was taken back is obeyed"
	stolen      fault = "a revoked coordinator is obeyed"
	expired     fault = "an order outlasts its lease"
	endless     fault = "an order or incident does not end"
	unmitigated fault = "a confirmed attack is not mitigated"
	overCap     fault = "an operator has more orders than the cap"
	hastyLeader fault = "the leader changes an announcement too soon"
	hastyNode   fault = "a PoP announces again too soon"
)

type breach struct {
	fault  fault
	detail string
	// traced is how much of the trace came before it.
	traced int
}

func (w *world) fail(f fault, format string, args ...any) {
	if w.breach == nil {
		w.breach = &breach{f, fmt.Sprintf(format, args...), len(w.trace)}
	}
}

// ledger is what the checks remember.
type ledger struct {
	// orders are the leader's, and changed is when it last began or ended each announcement.
	orders  []message.Order
	changed map[netip.Prefix]time.Time
	// claims are all terms that the liar has signed.
	claims []message.EnrolledPrefix
	newest map[*pop]parcel
	paces  map[*pop]map[netip.Prefix]pace
}

// pace is when a PoP's last announcement of a prefix began, and when it was last seen.
type pace struct{ began, seen time.Duration }

func newLedger() ledger {
	return ledger{changed: map[netip.Prefix]time.Time{}, newest: map[*pop]parcel{}, paces: map[*pop]map[netip.Prefix]pace{}}
}

func (l *ledger) took(p *pop, a parcel) {
	if newest := l.newest[p]; cmp.Or(cmp.Compare(a.Term, newest.Term), cmp.Compare(a.Sequence, newest.Sequence)) > 0 {
		l.newest[p] = a
	}
}

func (l *ledger) forgetFence(p *pop) {
	if l.newest[p].from == stolenKey {
		delete(l.newest, p)
	}
}

// forgetPace is for a restart or a step of the clock, across which a PoP cannot measure the gap.
func (l *ledger) forgetPace(p *pop) { delete(l.paces, p) }

func (w *world) checkPoP(p *pop) {
	newest := w.ledger.newest[p]
	for _, c := range p.inForce {
		o := c.order
		switch {
		case w.revoked && o.Term > w.term:
			w.fail(stolen, "%s has order %d", p.name, o.Number)
		case !p.now().Before(o.Expires):
			w.fail(expired, "%s has order %d", p.name, o.Number)
		case o.Term < newest.Term:
			w.fail(deposed, "%s has order %d of term %d, and has seen term %d", p.name, o.Number, o.Term, newest.Term)
		case !slices.ContainsFunc(newest.Orders, func(other message.Order) bool { return other.Number == o.Number }):
			w.fail(revived, "%s has order %d, which assignment %d lacks", p.name, o.Number, newest.Sequence)
		}
		if len(c.Announcements) > 0 {
			w.checkAnnouncement(p, c)
			w.checkPace(p, o.Announce.Target)
		}
	}
	for i, s := range p.shifts {
		w.checkTerms(p, s.Home, slices.ContainsFunc(p.inForce, func(c cure) bool { return c.order.ApprovedBy != "" && slices.Contains(c.Shifts, s) }))
		if !slices.ContainsFunc(w.alarms, func(a message.AnyAlarm) bool {
			about := a.Head().Key
			return about.PoP == p.name && (about.Pair.Remote == s.Remote || s.Remote.Contains(about.Host))
		}) {
			w.fail(unalarmed, "%s shifts %s", p.name, s.Remote)
		}
		// A thief may order anything twice. The routing plane, which is not simulated, keeps the first.
		if newest.from != stolenKey && slices.ContainsFunc(p.shifts[:i], func(other sbas.Shift) bool {
			return other.Home == s.Home && other.Remote == s.Remote && other.Via != s.Via
		}) {
			w.fail(conflicting, "%s shifts %v", p.name, p.shifts)
		}
	}
}

func (w *world) checkTerms(owner *pop, prefix netip.Prefix, approved bool) {
	terms := owner.prefixes
	if owner == w.liar {
		terms = slices.Concat(w.ledger.claims, terms)
	}
	switch i := slices.IndexFunc(terms, func(t message.EnrolledPrefix) bool { return message.Covers(t.Prefix, prefix) }); {
	case i < 0:
		w.fail(unenrolled, "%s of %s", prefix, owner.name)
	case terms[i].Mode == message.Observe, terms[i].Mode == message.Manual && !approved:
		w.fail(unallowed, "%s has set %s to %s", owner.name, prefix, terms[i].Mode)
	}
}

func (w *world) checkAnnouncement(p *pop, c cure) {
	a := c.order.Announce
	owner := w.owner(a.Target)
	if owner == nil || owner.name != a.Enrolment.PoP {
		w.fail(unentitled, "%s announces %s for %s", p.name, a.Target, a.Enrolment.PoP)
		return
	}
	for _, route := range c.Announcements {
		w.checkTerms(owner, route.Prefix, c.order.ApprovedBy != "")
		if route.Prefix.Bits() > owner.maxLength || route.Origin != owner.origin {
			w.fail(invalid, "%s announces %s from %s", p.name, route.Prefix, route.Origin)
		}
	}
	var witnesses []*pop
	for _, alarm := range w.alarms {
		if about := alarm.Head().Key; about.Pair.Home == a.Target || about.Route.Prefix == a.Target || a.Target.Contains(about.Host) {
			if witnesses = append(witnesses, w.pop(about.PoP)); convincing(witnesses, owner) {
				return
			}
		}
	}
	w.fail(unwitnessed, "%s announces %s", p.name, a.Target)
}

// convincing knows that the quorum is two.
func convincing(witnesses []*pop, owner *pop) bool {
	return slices.ContainsFunc(witnesses, func(p *pop) bool { return p == owner || p.operator != witnesses[0].operator })
}

func (w *world) checkPace(p *pop, target netip.Prefix) {
	if w.ledger.paces[p] == nil {
		w.ledger.paces[p] = map[netip.Prefix]pace{target: {-announceGap, w.elapsed}}
	}
	last, known := w.ledger.paces[p][target]
	if !known {
		last.began = -announceGap // it may be older than the record
	} else if w.elapsed-last.seen > step {
		if since := w.elapsed - last.began; since < announceGap*9/10 {
			w.fail(hastyNode, "%s announces %s, as it began to %s ago", p.name, target, since)
		}
		last.began = w.elapsed
	}
	w.ledger.paces[p][target] = pace{last.began, w.elapsed}
}

func targets(orders []message.Order) map[netip.Prefix]bool {
	set := map[netip.Prefix]bool{}
	for _, o := range orders {
		if o.Announce != nil {
			set[o.Announce.Target] = true
		}
	}
	return set
}

func (w *world) checkLeader(l *leader) {
	before := targets(w.ledger.orders)
	w.ledger.orders = nil
	for _, incident := range l.engine.OpenIncidents() {
		w.ledger.orders = append(w.ledger.orders, incident.Orders...)
	}
	after := targets(w.ledger.orders)
	for _, target := range slices.SortedFunc(maps.Keys(after), netip.Prefix.Compare) {
		if before[target] {
			continue
		}
		if since := l.now().Sub(w.ledger.changed[target]); since < announceGap {
			w.fail(hastyLeader, "%s changed %s ago", target, since)
		}
		w.ledger.changed[target] = l.now()
	}
	for target := range before {
		if !after[target] {
			w.ledger.changed[target] = l.now()
		}
	}
	for _, p := range w.pops {
		if count := w.ordersOf(p.operator); count > w.policy.MaxMitigations {
			w.fail(overCap, "%s has %d, and the cap is %d", p.operator, count, w.policy.MaxMitigations)
		}
	}
}

func (w *world) concerned(o message.Order) *pop {
	if o.Announce != nil {
		return w.pop(o.Announce.Enrolment.PoP)
	}
	return w.pop(o.Actor())
}

func (w *world) ordersOf(operator ids.Operator) (count int) {
	for _, o := range w.ledger.orders {
		if w.concerned(o).operator == operator {
			count++
		}
	}
	return count
}

func (w *world) cured(a *attack) bool {
	if a.kind == outbound || a.kind == quietOutbound {
		via := a.victim.egress(message.Pair{Home: a.victim.home(), Remote: a.prefix})
		return via != nil && !w.plainlyDiverted(via, a.prefix)
	}
	// Probes speak only for their host, which lies in the half that route hijacks take.
	return w.announced(a.prefix) || a.kind == quietInbound && w.announced(a.victim.hijackable())
}

// plainlyDiverted leaves out a detour that the PoP has learned, or was told to accept, as usual.
func (w *world) plainlyDiverted(p *pop, remote netip.Prefix) bool {
	if !w.diverted(p, remote) {
		return false
	}
	threshold := p.sentry.Measure(p.now(), message.Watch{Alarm: message.Alarm{Pair: message.Pair{Remote: remote}}}).Threshold
	return w.probe(p, remote) > max(threshold, usual) || w.probed != nil && p.path(remote).alarm.Raised
}

// owed says that the victim has noticed an attack and allows a cure, and that there is one.
func (w *world) owed(a *attack) bool {
	p := a.victim
	if p == w.liar || p.prefixes[0].Mode != message.Auto || w.ordersOf(p.operator) >= w.policy.MaxMitigations {
		return false
	}
	surged := slices.DeleteFunc(p.sentry.Raised(), func(alarm message.Alarm) bool { return alarm.Pair.Home != p.home() })
	about := func(alarm message.Alarm) bool { return alarm.Pair.Remote == a.prefix }
	clean := func(via *pop) bool {
		return via != w.liar && !w.diverted(via, a.prefix) && !slices.ContainsFunc(via.sentry.Raised(), about)
	}
	switch a.kind {
	case outbound:
		// A profile that was learned under another attack leaves no probe slow.
		probed := func(alarm message.Alarm) bool { return about(alarm) && w.probe(p, a.prefix) > alarm.Threshold }
		return slices.ContainsFunc(surged, probed) && slices.ContainsFunc(w.pops, clean)
	case quietOutbound:
		return p.path(a.prefix).alarm.Raised && slices.ContainsFunc(w.pops, clean)
	case quietInbound:
		return !w.released[p.hijackable()] && convincing(slices.DeleteFunc(slices.Clone(a.seenBy), func(by *pop) bool { return by == w.liar || !by.path(a.prefix).alarm.Raised }), p)
	case inbound:
		return len(slices.DeleteFunc(surged, func(alarm message.Alarm) bool { return w.suffers(p, outbound, alarm.Pair.Remote) })) >= 2
	default:
		return !w.released[a.prefix] && convincing(slices.DeleteFunc(slices.Clone(a.seenBy), func(p *pop) bool { return p == w.liar }), p)
	}
}

func (w *world) orderAtNodes() string {
	for _, p := range w.pops {
		if len(p.inForce) > 0 {
			return fmt.Sprintf("%s still has order %d", p.name, p.inForce[0].order.Number)
		}
	}
	return ""
}

func (w *world) shiftAtNodes() string {
	for _, p := range w.pops {
		if len(p.shifts) > 0 {
			return fmt.Sprintf("%s still shifts %s", p.name, p.shifts[0].Remote)
		}
	}
	return ""
}

func (w *world) anythingOpen() string {
	if len(w.ledger.orders) > 0 {
		return fmt.Sprintf("the leader still has order %d", w.ledger.orders[0].Number)
	}
	if open := w.leader.engine.OpenIncidents(); len(open) > 0 {
		return fmt.Sprintf("incident %d is still open", open[0].ID)
	}
	return cmp.Or(w.orderAtNodes(), w.shiftAtNodes())
}
