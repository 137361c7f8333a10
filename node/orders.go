package node

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/node/alone"
	"outrider/node/guard"
	"outrider/node/restraint"
	"outrider/node/routes"
	"outrider/node/script"
	"outrider/sbas"
)

const (
	// recheckInterval is how soon an order is checked again: leases end, routes and ROAs change.
	recheckInterval = time.Second
	// stepInterval replaces it while the pilot has work, and for startingUp while restored orders wait for their routes.
	stepInterval, startingUp = 100 * time.Millisecond, 30 * time.Second
)

// inForce is the result of one pass over the orders. It is never changed.
type inForce struct {
	wanted sbas.Mitigations
	// own are the routes that the federation announces beyond the home prefixes themselves.
	own      []routes.Own
	outcomes []message.Outcome
	// orders are this PoP's to carry out, and applied those of them that move traffic now.
	orders, applied []message.Order
	local           []alone.Shift
	localRefusals   map[netip.Prefix]string
	// applyErr is why some of wanted is not in force.
	applyErr error
}

func (f *inForce) shifted(remote netip.Prefix) bool {
	return slices.ContainsFunc(f.wanted.Shifts, func(s sbas.Shift) bool { return s.Remote == remote })
}

// rerouted says whether a cure in force moves a pair's traffic.
func (f *inForce) rerouted(pair message.Pair) bool {
	local := func(s alone.Shift) bool {
		return s.Remote == pair.Remote && slices.Contains(s.Homes, pair.Home) && f.localRefusals[s.Remote] == ""
	}
	return slices.ContainsFunc(f.local, local) || slices.ContainsFunc(f.applied, func(o message.Order) bool {
		return slices.Contains(o.Homes(), pair.Home) && (o.Shift == nil || o.Shift.Remote == pair.Remote)
	})
}

// noteCures tells the detector and the local action what has been moved.
func (n *Node) noteCures(f *inForce) {
	var announced []netip.Prefix
	for _, order := range f.applied {
		if order.Announce != nil {
			announced = append(announced, order.Announce.Home)
		}
	}
	n.mu.Lock()
	n.sentry.SetMoved(message.Map(f.wanted.Shifts, func(s sbas.Shift) netip.Prefix { return s.Remote }), announced)
	n.mu.Unlock()
	n.restrainer.update(func(h *restraint.Holds) bool {
		h.SetRerouted(f.rerouted)
		return true
	})
}

// obey makes the PoP match its orders, and while it is alone its pilot's shifts.
func (n *Node) obey(ctx context.Context) error {
	d, measured := &n.duty, make(chan message.Measurement)
	asked, own := newWatches(n, n.uplink.measurements), newWatches(n, measured)
	defer asked.stop()
	defer own.stop()
	ticker := time.NewTicker(stepInterval)
	defer ticker.Stop()
	var passed, complained time.Time
	pass := func() {
		passed = time.Now()
		n.enforce(ctx)
		own.match(ctx, withDuty(d, d.pilot.Watches))
	}
	for started, changed := time.Now(), n.Identity.Changed(); ; {
		select {
		case <-ctx.Done():
			return nil
		case m := <-measured:
			d.mu.Lock()
			d.pilot.Measured(time.Now(), m)
			d.mu.Unlock()
		case done := <-n.passes:
			pass()
			done <- cmp.Or(ctx.Err(), n.inForce.Load().applyErr)
		case <-changed:
			changed = n.Identity.Changed()
			pass()
		case a := <-n.assignments:
			complained = time.Time{}
			asked.match(ctx, a.Watches)
			pass()
			n.relearn(a.Relearn)
		case <-ticker.C:
			now, f := time.Now(), n.inForce.Load()
			lonely := withDuty(d, func() bool { return d.pilot.Alone(now) })
			waiting := now.Sub(started) < startingUp && len(f.applied) < len(f.orders)
			if now.Sub(passed) >= recheckInterval || waiting || len(own.running) > 0 || lonely && len(n.surges()) > 0 {
				pass()
			}
			if lonely && now.Sub(complained) >= complainEvery {
				complained = now
				asked.match(ctx, nil)
				n.complain(now)
			}
		}
	}
}

func (n *Node) relearn(wanted []message.Relearn) {
	n.mu.Lock()
	cleared := n.sentry.Relearn(time.Now(), wanted)
	n.mu.Unlock()
	for _, alarm := range cleared {
		n.publishSurge(alarm)
	}
}

func (n *Node) guard() guard.Guard {
	s := n.settings.Load()
	g := guard.Guard{
		Own: n.enrolment(), Roster: n.Identity.Current(), Quorum: n.Config.Quorum, VRPs: s.vrps, Owners: s.owners,
		Policy: func(key message.RouteKey) rules.Policy {
			return withChecker(n.routes, func(c *routes.Checker) rules.Policy { return c.Policy(key) })
		},
	}
	if n.routing != nil {
		g.Delivers = n.routing.Delivers
	}
	return g
}

// verdict is the guard's word on one order.
type verdict struct {
	order   message.Order
	task    guard.Task
	refusal error
}

// review asks the book and the pilot in one step, so that an order and the local shift that it replaces change places in one pass.
func (n *Node) review() (next *inForce, verdicts []verdict, told bool) {
	d, g, gap := &n.duty, n.guard(), n.settings.Load().cfg.Policy.AnnounceGap()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.followBulletin(n.Identity)
	now, tasks := time.Now(), map[ids.Order]guard.Task{}
	next = &inForce{outcomes: d.book.Refused()}
	for _, order := range d.book.Orders(now) {
		next.own = append(next.own, n.routesOf(order)...) // also on hold: the other PoPs go on announcing
	}
	var standing []message.Order
	for _, r := range d.book.Rule(now, n.Identity.Name, gap, func(o message.Order) (err error) {
		tasks[o.Number], err = g.Check(now, o)
		return err
	}) {
		v := verdict{order: r.Order, refusal: r.Refusal}
		if r.Refusal == nil {
			v.task, standing = tasks[r.Order.Number], append(standing, r.Order)
		}
		verdicts, next.orders = append(verdicts, v), append(next.orders, r.Order)
	}
	if d.pilot.Busy(now) {
		view := n.view()
		view.Orders, view.Forbidden = standing, view.Forbidden || d.book.Held(now)
		for _, act := range d.pilot.Step(now, view) {
			n.log.Error("acting alone: "+act.What, "why", act.Why)
		}
	}
	next.local = d.pilot.Shifts()
	return next, verdicts, d.told || d.book.Held(now)
}

// routesOf returns what an order makes appear in the feeds.
func (n *Node) routesOf(order message.Order) []routes.Own {
	var since time.Time
	for _, alarm := range order.RouteEvidence {
		if alarm.Time.After(since) {
			since = alarm.Time
		}
	}
	switch a := order.Announce; {
	case a != nil:
		return message.Map(a.Routes(), func(p netip.Prefix) routes.Own { return routes.Own{Prefix: p, Tail: a.Tail(), Since: since} })
	case order.Script != nil && len(order.RouteEvidence) > 0:
		return withChecker(n.routes, func(c *routes.Checker) []routes.Own { return c.ScriptRoutes(order.RouteEvidence[0].Prefix, since) })
	}
	return nil
}

func (n *Node) enforce(ctx context.Context) {
	before := n.inForce.Load()
	next, verdicts, told := n.review()
	var jobs []script.Job
	for _, local := range next.local {
		next.wanted.Shifts = append(next.wanted.Shifts, shiftsOf(local)...)
	}
	next.own = append(next.own, n.secureParts()...)
	for _, v := range verdicts {
		next.wanted.Shifts = append(next.wanted.Shifts, v.task.Shifts...)
		next.wanted.Announcements = append(next.wanted.Announcements, v.task.Announcements...)
		if v.task.Program != "" {
			jobs = append(jobs, script.Job{
				Order: v.order.Number, Program: v.task.Program, Info: script.Info(v.order.Incident, v.order.RouteEvidence[0]),
				Timeout: n.settings.Load().cfg.ScriptTimeout, Expires: v.order.Expires,
			})
		}
	}
	// The route checks must know our routes before any feed can show them.
	if !reflect.DeepEqual(before.own, next.own) {
		n.routes.change(func(c *routes.Checker, now time.Time) { c.SetOwn(now, next.own) })
	}
	// With its orders lost, a node leaves the scripts that it has begun to their leases.
	if told || len(jobs) > 0 {
		n.scripts.Want(jobs)
	}
	// The routing plane repairs drift by itself, so it needs telling only of a change.
	if n.routing != nil && (before.applyErr != nil || !reflect.DeepEqual(before.wanted, next.wanted)) {
		next.applyErr = n.routing.Apply(ctx, next.wanted)
	}
	if ctx.Err() != nil {
		return
	}
	for _, v := range verdicts {
		if v.task.Program != "" {
			continue // the script's runner reports on it
		}
		outcome := message.Outcome{Order: v.order.Number}
		if err := cmp.Or(v.refusal, failureOf(v.task.Mitigations, next.applyErr)); err != nil {
			outcome.Refusal = err.Error()
		}
		next.outcomes = append(next.outcomes, outcome)
		if outcome.Refusal == "" {
			next.applied = append(next.applied, v.order)
		}
	}
	next.localRefusals = map[netip.Prefix]string{}
	for _, local := range next.local {
		if err := failureOf(sbas.Mitigations{Shifts: shiftsOf(local)}, next.applyErr); err != nil {
			next.localRefusals[local.Remote] = err.Error()
		}
	}
	n.inForce.Store(next)
	n.noteCures(next)
	if !slices.Equal(before.outcomes, next.outcomes) {
		offer(n.uplink.news, struct{}{})
		n.logOutcomes(before.outcomes, next.outcomes)
	}
}

// failureOf picks one order's share out of what Apply returned for all.
func failureOf(part sbas.Mitigations, applyErr error) error {
	detail, ok := errors.AsType[*sbas.ApplyError](applyErr)
	if !ok {
		return applyErr
	}
	for _, shift := range part.Shifts {
		if err := detail.Shifts[shift]; err != nil {
			return err
		}
	}
	for _, announcement := range part.Announcements {
		if err := detail.Announcements[announcement]; err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) logOutcomes(before, now []message.Outcome) {
	for _, outcome := range now {
		switch {
		case slices.Contains(before, outcome):
		case outcome.Refusal != "":
			n.log.Warn("order is not in force", "order", outcome.Order, "why", outcome.Refusal)
		default:
			n.log.Info("order is in force", "order", outcome.Order)
		}
	}
	for _, old := range before {
		if !slices.ContainsFunc(now, func(o message.Outcome) bool { return o.Order == old.Order }) {
			n.log.Info("order has ended", "order", old.Order)
		}
	}
}
