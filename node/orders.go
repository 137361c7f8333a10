package node

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/node/guard"
	"outrider/node/restraint"
	"outrider/node/routes"
	"outrider/node/script"
	"outrider/sbas"
)

// recheckInterval is how soon an order is checked again: leases end, routes and ROAs change.
const recheckInterval = time.Second

// assignment is what the coordinator sent, and the refusals of its unsound parts.
type assignment struct {
	message.Assignment
	unsound []message.Outcome
	// received is false until a coordinator has been heard.
	received bool
}

// inForce is the result of one pass over the orders. It is never changed.
type inForce struct {
	wanted sbas.Mitigations
	// own are the routes that the federation announces beyond the home prefixes themselves.
	own      []routes.Own
	outcomes []message.Outcome
	applied  []message.Order
	// applyErr is why some of wanted is not in force.
	applyErr error
}

func (f *inForce) shifted(remote netip.Prefix) bool {
	return slices.ContainsFunc(f.wanted.Shifts, func(s sbas.Shift) bool { return s.Remote == remote })
}

// rerouted says whether a cure in force moves a pair's traffic.
func (f *inForce) rerouted(pair message.Pair) bool {
	return slices.ContainsFunc(f.applied, func(o message.Order) bool {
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

// obey makes the PoP match its latest assignment.
func (n *Node) obey(ctx context.Context) error {
	watches := newWatches(n)
	defer watches.stop()
	ticker := time.NewTicker(recheckInterval)
	defer ticker.Stop()
	var current assignment
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			n.enforce(ctx, current)
		case current = <-n.assignments:
			watches.match(ctx, current.Watches)
			n.enforce(ctx, current)
			n.mu.Lock()
			cleared := n.sentry.Relearn(time.Now(), current.Relearn)
			n.mu.Unlock()
			for _, alarm := range cleared {
				n.publishSurge(alarm)
			}
		}
	}
}

func (n *Node) guard() guard.Guard {
	g := guard.Guard{
		Own: n.enrolment(), Roster: n.Identity.Roster, Quorum: n.Config.Quorum, VRPs: n.settings.Load().vrps,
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

func (n *Node) review(orders []message.Order) (verdicts []verdict, own []routes.Own) {
	g, now := n.guard(), time.Now()
	for _, order := range orders {
		if now.Before(order.Expires) {
			own = append(own, n.routesOf(order)...)
		}
		if a := order.Announce; a != nil && a.OwnerOnly && a.Enrolment.PoP != n.Identity.Name {
			continue // sent only so that the route checks know it
		}
		task, err := g.Check(now, order)
		verdicts = append(verdicts, verdict{order, task, err})
	}
	return verdicts, own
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

func (n *Node) enforce(ctx context.Context, a assignment) {
	before, next := n.inForce.Load(), &inForce{outcomes: slices.Clone(a.unsound)}
	var verdicts []verdict
	var jobs []script.Job
	verdicts, next.own = n.review(a.Orders)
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
	if a.received {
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
