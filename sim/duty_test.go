package sim

import (
	"net/netip"
	"slices"
	"time"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/alone"
	"outrider/node/guard"
	"outrider/node/orderbook"
	"outrider/sbas"
)

// This file wires a PoP's parts as package node does.

const leaderSilence = 2 * time.Second

// cure is an order in force, and what the guard made of it.
type cure struct {
	order message.Order
	guard.Task
}

func (p *pop) enrolment() message.Enrolment {
	e := message.Enrolment{PoP: p.name, AS: federationAS, Time: p.now(), Prefixes: p.prefixes}
	if p.w.probed != nil {
		e.Targets = []message.Target{targetIn(p.home())}
	}
	if p.lies.claims != nil {
		e.Prefixes = p.lies.claims
	}
	return e
}

func (p *pop) attend(now time.Time) {
	if p.stream != nil && p.w.elapsed-p.heard > leaderSilence {
		p.hangUp()
	}
	if p.stream == nil {
		p.dial()
	}
	if p.stream == nil {
		return
	}
	report := message.Report{Outcomes: p.outcomes, Health: &message.Health{Links: p.links(), Time: now}}
	for _, watch := range p.watches {
		if last, ever := p.measured[watch.ID]; !ever || p.w.elapsed-last >= watch.Interval {
			p.measured[watch.ID] = p.w.elapsed
			report.Measurements = append(report.Measurements, p.measure(now, watch))
		}
	}
	for _, s := range p.surveys {
		// A host that nobody doubts is probed seldom.
		if p.w.probed != nil && (s.Suspected && p.w.elapsed%time.Second == 0 || p.w.elapsed%pushPullEvery == 0) {
			report.Observations = append(report.Observations, p.survey(s))
		}
	}
	p.stream.tell(func(e *decide.Engine, now time.Time) { e.Report(now, p.name, report) })
}

func (p *pop) dial() {
	w, l := p.w, p.w.leader
	if len(w.deposed) > 0 && w.chance(0.3) {
		l = pick(w, w.deposed...)
	}
	if l == nil || l.cutOff != p.cutOff {
		return
	}
	s, enrolment := &stream{pop: p, leader: l}, p.enrolment().Signed(key(p.name))
	p.stream, p.heard = s, w.elapsed
	s.carry(&s.up, func() { l.streams[p.name] = s })
	handover := p.pilot.Handover()
	s.tell(func(e *decide.Engine, now time.Time) {
		w.log(honestKey, "%s says hello", p.name)
		e.Hello(now, enrolment)
	})
	s.tell(func(e *decide.Engine, now time.Time) { e.Handover(now, p.name, handover) })
	if w.without != resendAtHello {
		for _, alarm := range slices.Concat(p.diary.Missed(), p.raised()) {
			s.tellAlarm(alarm)
		}
	}
	if w.without != catchUp {
		s.tell(func(e *decide.Engine, now time.Time) { e.CaughtUp(now, p.name) })
	}
}

func (p *pop) hangUp() {
	s := p.stream
	if s == nil {
		return
	}
	s.tell(func(e *decide.Engine, _ time.Time) {
		delete(s.leader.streams, p.name)
		e.Goodbye(p.name)
	})
	p.stream = nil
}

// receive says whether the assignment was taken.
func (p *pop) receive(a parcel) bool {
	w, now, certificate := p.w, p.now(), []byte(a.from)
	if !p.up || w.isRevoked(certificate) {
		return false
	}
	wire := &api.Assignment{Term: uint64(a.Term), Sequence: a.Sequence, Orders: a.signed}
	_, err := p.book.Receive(now, w, wire, certificate)
	if err != nil && (w.without == termFence && a.Term < p.book.Term() || w.without == replayCheck && a.Term == p.book.Term()) {
		p.book = orderbook.New()
		_, err = p.book.Receive(now, w, wire, certificate)
	}
	if err != nil {
		w.seen["assignment refused"]++
		return false
	}
	w.ledger.took(p, a)
	p.save()
	p.heard, p.assigned, p.watches, p.surveys = w.elapsed, now, a.Watches, a.Surveys
	if p.pilot.Heard(now) {
		p.diary.Delivered(now)
	}
	for _, alarm := range p.sentry.Relearn(now, a.Relearn) {
		p.publish(alarm)
	}
	if p.pilot.Owes() {
		p.hangUp()
	}
	return true
}

func (p *pop) save() {
	if version := p.book.Version(); version != p.savedVersion {
		p.savedBook, p.savedVersion = must(p.book.Snapshot()), version
	}
}

func (p *pop) enforce(now time.Time) {
	w, before := p.w, p.outcomes
	g := guard.Guard{Own: p.enrolment(), Roster: w.roster, Quorum: quorum, VRPs: w.vrps, Delivers: func(pop ids.PoP, prefix netip.Prefix) bool {
		return message.Covers(w.pop(pop).block, prefix)
	}}
	clock, gap := now, announceGap
	switch w.without {
	case leaseExpiry:
		clock = p.assigned
	case nodePace:
		gap = 0
	default:
	}
	tasks := map[ids.Order]guard.Task{}
	p.inForce, p.shifts, p.outcomes = nil, nil, p.book.Refused()
	for _, r := range p.book.Rule(clock, p.name, gap, func(o message.Order) (err error) {
		g, o := w.without.blind(g, o)
		tasks[o.Number], err = g.Check(clock, o)
		return err
	}) {
		outcome := message.Outcome{Order: r.Order.Number}
		if r.Refusal != nil {
			outcome.Refusal = r.Refusal.Error()
		} else {
			p.inForce, p.shifts = append(p.inForce, cure{r.Order, tasks[outcome.Order]}), append(p.shifts, tasks[outcome.Order].Shifts...)
		}
		if p.outcomes = append(p.outcomes, outcome); !slices.Contains(before, outcome) {
			w.log(p.name, "order %d of term %d, %s: refusal %v", outcome.Order, r.Order.Term, r.Order.Cure(), r.Refusal)
		}
	}
	p.fly(now)
	var announced []netip.Prefix
	for _, c := range p.inForce {
		if c.order.Announce != nil {
			announced = append(announced, c.order.Announce.Home)
		}
	}
	p.sentry.SetMoved(message.Map(p.shifts, func(s sbas.Shift) netip.Prefix { return s.Remote }), announced)
}

// fly adds the shifts that the PoP makes by itself.
func (p *pop) fly(now time.Time) {
	if !p.pilot.Busy(now) {
		return
	}
	for _, watch := range p.pilot.Watches() {
		p.pilot.Measured(now, p.measure(now, watch))
	}
	for _, act := range p.pilot.Step(now, alone.View{
		Policy: p.w.policy, Forbidden: p.book.Held(now), Prefixes: p.prefixes, Raised: p.sentry.Raised(), Links: p.links(),
		Orders: message.Map(p.inForce, func(c cure) message.Order { return c.order }),
		Alarmed: func(pop ids.PoP, remote netip.Prefix) bool {
			return slices.ContainsFunc(p.board, func(a message.AnyAlarm) bool {
				head := a.Head()
				return head.Raised && head.Key.PoP == pop && (head.Key.Pair.Remote == remote || remote.Contains(head.Key.Host))
			})
		},
	}) {
		p.w.seen["act alone"]++
		p.w.log(p.name, "alone: %s: %s", act.What, act.Why)
	}
	for _, local := range p.pilot.Shifts() {
		for _, home := range local.Homes {
			p.shifts = append(p.shifts, sbas.Shift{Home: home, Remote: local.Remote, Via: local.Via})
		}
	}
}
