package decide

import (
	"fmt"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// treatment is what policy says about a case as it stands.
type treatment struct {
	order  message.Order
	manual bool
	// obstacle is why the order cannot be given.
	obstacle error
}

// decider is the PoP whose operator approves or declines the cure.
func (t treatment) decider() ids.PoP {
	if a := t.order.Announce; a != nil {
		return a.Enrolment.PoP
	}
	return t.order.RouteEvidence[0].PoP
}

// cureKey tells cures apart, so that an approval or an order for one does not pass for another.
func cureKey(order message.Order) string {
	if s := order.Script; s != nil {
		return fmt.Sprint(order.Cure(), order.RouteEvidence[0].Policy[s.Clause])
	}
	return order.Cure()
}

// prescribe applies the policies: the owner's first, and another PoP's script
// only where that gives no cure. It returns false where they all observe.
func (e *Engine) prescribe(c *Case) (treatment, bool) {
	if !c.merged.Type.IsHijack() {
		return treatment{}, false
	}
	owners := e.owners(c)
	// An order stays with its owner, whoever else sees the route later. Only handOver moves it.
	if m := c.Mitigation; m.inForce() {
		if i := slices.IndexFunc(owners, func(o owner) bool { return o.PoP == treatment{order: m.Order}.decider() }); i >= 0 {
			owners = owners[i : i+1]
		}
	}
	standby, wanted := e.prescribeForOwners(c, owners)
	if wanted && standby.obstacle == nil {
		return standby, true
	}
	for _, a := range c.Alarms {
		switch clause, index := a.Policy.Choose(c.hijack()); {
		case !raised(a) || slices.Contains(c.Declined, a.PoP):
		case clause.Cure == rules.Script:
			return e.scriptAt(a, clause, index), true
		case clause.Cure != rules.Observe && len(owners) == 0:
			standby, wanted = treatment{
				order: message.Order{RouteEvidence: []message.RouteAlarm{a}}, manual: clause.Manual,
				obstacle: fmt.Errorf("%s lies in no PoP's home prefixes, so nothing can announce it", a.Prefix),
			}, true
		}
	}
	return standby, wanted
}

// prescribeForOwner follows the owner's policy also after its own peers have withdrawn.
// Until it has seen the route at all, others' alarms stand in and its mode decides.
func (e *Engine) prescribeForOwner(c *Case, o owner) (treatment, bool) {
	own, terms := c.alarmOf(o.PoP), o.terms
	if slices.Contains(c.Declined, o.PoP) || own != nil && retracted(*own) {
		return treatment{}, false
	}
	policy, evidence := rules.Default, slices.DeleteFunc(slices.Clone(c.Alarms), func(a message.RouteAlarm) bool { return !raised(a) })
	if own != nil && own.Policy != nil {
		policy = own.Policy
	}
	seesIt := own != nil && raised(*own)
	if seesIt {
		evidence = []message.RouteAlarm{*own}
	}
	clause, index := policy.Choose(c.hijack())
	switch {
	case clause.Cure == rules.Script && seesIt:
		return e.scriptAt(*own, clause, index), true
	case clause.Cure == rules.Script || clause.Cure == rules.Observe:
		return treatment{}, false
	}
	announce := &message.Announce{Home: terms.Prefix, Target: c.merged.Prefix, OwnerOnly: clause.Cure == rules.Deaggregate, Enrolment: o.Enrolment}
	t := treatment{order: message.Order{Announce: announce, RouteEvidence: evidence[:min(len(evidence), maxGoals)]}, manual: clause.Manual || terms.Mode == message.Manual}
	t.obstacle = e.announceObstacle(t.order, terms)
	return t, true
}

// retracted says that a PoP no longer calls the route a hijack.
func retracted(a message.RouteAlarm) bool {
	return a.Ending == message.Outdated || a.Ending == message.Dismissed
}

func (e *Engine) scriptAt(a message.RouteAlarm, clause rules.Clause, index int) treatment {
	t := treatment{order: message.Order{Script: &message.Script{PoP: a.PoP, Clause: index}, RouteEvidence: []message.RouteAlarm{a}}, manual: clause.Manual}
	if !e.online(a.PoP) {
		t.obstacle = fmt.Errorf("PoP %s, which has the script, is offline", a.PoP)
	}
	return t
}

func (e *Engine) announceObstacle(order message.Order, terms message.EnrolledPrefix) error {
	a, owner := order.Announce, order.Announce.Enrolment.PoP
	switch routes := a.Routes(); {
	case a.Target.Bits() > message.LongestRoutable(a.Target):
		return fmt.Errorf("%s is longer than the Internet carries, so no announcement can outdo it", a.Target)
	case len(routes) == 0:
		return fmt.Errorf("%s cannot be announced: its ROA allows nothing longer than /%d", a.Target, terms.MaxLength)
	case a.OwnerOnly && routes[0] == a.Home:
		return fmt.Errorf("%s cannot be split, and %s announces it already", a.Home, owner)
	case terms.Mode == message.Observe:
		return fmt.Errorf("would %s, but %s is set to observe", order.Cure(), a.Home)
	case !e.online(owner):
		return fmt.Errorf("its owner, PoP %s, is offline", owner)
	case !e.witnessed(order.RouteEvidence, owner):
		return fmt.Errorf("waiting for an alarm from its owner, PoP %s, or from %d operators", owner, e.federation.Quorum)
	}
	return nil
}

// witnessed says whether the owner's alarm is raised, or those of a quorum of operators.
func (e *Engine) witnessed(alarms []message.RouteAlarm, owner ids.PoP) bool {
	operators := map[ids.Operator]bool{}
	for _, alarm := range alarms {
		if !raised(alarm) {
			continue
		}
		if alarm.PoP == owner {
			return true
		}
		operators[e.federation.Operators[alarm.PoP]] = true
	}
	return len(operators) >= e.federation.Quorum
}

// treat gives a case with no order the one that policy calls for.
func (e *Engine) treat(c *Case) {
	// A PoP that is catching up may be about to say that this route came and went while it was alone.
	if !slices.ContainsFunc(c.Alarms, func(a message.RouteAlarm) bool { return raised(a) && !e.catchingUp(a.PoP) }) {
		return
	}
	t, wanted := e.prescribe(c)
	var waiting string
	switch {
	case !wanted || e.now.Before(c.Failures.Retry) || e.presenceOf(c) != present:
		return
	case t.obstacle != nil && t.manual:
		return // `mitigate` will say it, if anyone asks
	case t.obstacle != nil:
		waiting = t.obstacle.Error()
	case e.rehearsal:
		waiting = "would " + t.order.Cure()
	case t.manual && e.approver(c, t.order) == "":
		waiting = fmt.Sprintf("waiting for approval to %s: run `outrider mitigate %d`", t.order.Cure(), c.Incident)
	case e.brake(t.order) != nil:
		waiting = e.brake(t.order).Error()
	default:
		e.issueForCase(c, t.order)
		return
	}
	if waiting != c.told {
		c.told = waiting
		e.note(c, c.merged.PoP, KindNote, "%s", waiting)
	}
}
