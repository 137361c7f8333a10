// Package guard is what a PoP checks before it obeys an order. It does no I/O.
package guard

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/sbas"
)

// Guard is what a PoP knows for itself. The order's signatures are checked already.
type Guard struct {
	// Own is this PoP's enrolment.
	Own    message.Enrolment
	Roster identity.Roster
	Quorum int
	// Owners are the terms in the customers' own signed requests, without a MaxLength.
	Owners []message.EnrolledPrefix
	// VRPs is nil where the PoP has no RPKI data.
	VRPs *rpki.Set
	// Delivers says whether a PoP has a secure route for a prefix. It is nil where this PoP does not route.
	Delivers func(ids.PoP, netip.Prefix) bool
	// Policy returns what this PoP's own rules say for a bad route.
	Policy func(message.RouteKey) rules.Policy
}

// Task is what an order asks of this PoP.
type Task struct {
	sbas.Mitigations
	// Program is the script to run, if any.
	Program string
}

// Check returns what an order asks of this PoP, or why it must not be done.
func (g Guard) Check(now time.Time, o message.Order) (task Task, err error) {
	if !g.mayApprove(o) {
		o.ApprovedBy = ""
	}
	switch left := o.Expires.Sub(now); {
	case left <= 0:
		err = errors.New("its lease has ended")
	case left > message.MaxLease:
		err = fmt.Errorf("its lease is longer than %s", message.MaxLease)
	case o.Actor() != "" && o.Actor() != g.Own.PoP:
		err = fmt.Errorf("it is for %s", o.Actor())
	case o.Script != nil:
		task.Program, err = g.checkScript(o)
	case g.Delivers == nil:
		err = errors.New("this PoP has no upstream and no backbone")
	case o.Shift != nil:
		task.Shifts, err = g.checkShift(o)
	default:
		task.Announcements, err = g.checkAnnounce(o)
	}
	return task, err
}

// mayApprove says whether the approval is from the operator whom the order concerns, or the coordinator's.
func (g Guard) mayApprove(o message.Order) bool {
	concerned := o.Actor()
	if o.Announce != nil {
		concerned = o.Announce.Enrolment.PoP
	}
	approver, listed := g.Roster.Member(o.ApprovedBy)
	member, _ := g.Roster.Member(concerned)
	return o.ApprovedBy == concerned || listed && (approver.Coordinator || approver.Operator == member.Operator)
}

// checkScript takes the program from this PoP's own config, never from the order.
func (g Guard) checkScript(o message.Order) (string, error) {
	if len(o.RouteEvidence) == 0 || o.RouteEvidence[0].PoP != g.Own.PoP || o.RouteEvidence[0].Ending != "" {
		return "", errors.New("it carries no alarm of ours")
	}
	key := o.RouteEvidence[0].RouteKey
	policy, chosenFrom, i := g.Policy(key), o.RouteEvidence[0].Policy, o.Script.Clause
	// After a reload the same index may name another clause.
	if i >= min(len(policy), len(chosenFrom)) || !sameConditions(policy[i], chosenFrom[i]) || !permits(policy[i], rules.Script, key.Type, o) {
		return "", fmt.Errorf("our rules do not run a script for %s on %s, or not without approval", key.Type, key.Prefix)
	}
	return policy[i].Program, nil
}

func sameConditions(a, b rules.Clause) bool {
	return slices.Equal(a.Types, b.Types) && a.Confidence == b.Confidence && a.Peers == b.Peers && a.Polluted == b.Polluted
}

// permits leaves out a clause's confidence, impact and data plane, which only the coordinator can add up.
func permits(c rules.Clause, cure rules.Cure, hijack message.RouteType, o message.Order) bool {
	fits := c.FitsType(string(hijack)) || slices.ContainsFunc(rules.Planes, func(plane string) bool { return c.FitsType(rules.WithPlane(string(hijack), plane)) })
	return c.Cure == cure && hijack.IsHijack() && fits && (!c.Manual || o.ApprovedBy != "")
}

func allowed(e message.Enrolment, home netip.Prefix, o message.Order) (message.EnrolledPrefix, error) {
	terms, enrolled := e.Find(home)
	switch {
	case !enrolled:
		return terms, fmt.Errorf("%s has not enrolled %s", e.PoP, home)
	case !terms.Mode.Allows(o.ApprovedBy != ""):
		return terms, fmt.Errorf("%s has set %s to %s", e.PoP, home, terms.Mode)
	}
	return terms, nil
}

func (g Guard) checkShift(o message.Order) ([]sbas.Shift, error) {
	s, self := o.Shift, g.Own.PoP
	via, _ := g.Roster.Member(s.Via)
	switch {
	case !via.PoP || s.Via == self:
		return nil, fmt.Errorf("%q is not another PoP of the federation", s.Via)
	case !slices.ContainsFunc(o.Evidence, func(a message.Alarm) bool { return a.Raised && a.PoP == self && a.Pair.Remote == s.Remote }) &&
		!slices.ContainsFunc(o.ProbeEvidence, func(a message.ProbeAlarm) bool { return a.Raised && a.PoP == self && a.Target.Prefix == s.Remote }):
		return nil, fmt.Errorf("it carries no alarm of ours about %s", s.Remote)
	}
	var shifts []sbas.Shift
	for _, home := range s.Homes {
		if _, err := allowed(g.Own, home, o); err != nil {
			return nil, err
		}
		shifts = append(shifts, sbas.Shift{Home: home, Remote: s.Remote, Via: s.Via})
	}
	return shifts, nil
}

func (g Guard) checkAnnounce(o message.Order) ([]sbas.Announcement, error) {
	home, enrolment := o.Announce.Home, o.Announce.Enrolment
	if enrolment.PoP == g.Own.PoP {
		enrolment = g.Own // ours may have changed since
	}
	terms, err := allowed(enrolment, home, o)
	if err != nil {
		return nil, err
	}
	if !g.witnessed(o, enrolment.PoP) {
		return nil, fmt.Errorf("it carries alarms about %s neither from %s nor from %d operators", o.Announce.Target, enrolment.PoP, g.Quorum)
	}
	if !g.Delivers(enrolment.PoP, home) {
		return nil, fmt.Errorf("there is no secure route for %s through %s, so its traffic could not be delivered", home, enrolment.PoP)
	}
	if g.VRPs == nil {
		return nil, errors.New("without RPKI data this PoP cannot tell whether the routes would be RPKI-invalid")
	}
	routes := terms.Routes(o.Announce.Target)
	if len(routes) == 0 {
		return nil, fmt.Errorf("%s is outside %s, or longer than may be announced", o.Announce.Target, home)
	}
	for _, route := range routes {
		if err := g.ownerAllows(route, terms.Origin, o); err != nil {
			return nil, err
		}
		if g.VRPs.Validate(route, terms.Origin) == rpki.Invalid {
			return nil, fmt.Errorf("%s from %s would be RPKI-invalid", route, terms.Origin)
		}
	}
	return message.Map(routes, func(route netip.Prefix) sbas.Announcement {
		return sbas.Announcement{Prefix: route, Origin: terms.Origin}
	}), nil
}

// ownerAllows holds a route against the request of the customer whose prefix covers it most closely, if any.
func (g Guard) ownerAllows(route netip.Prefix, origin ids.ASN, o message.Order) error {
	var owner message.EnrolledPrefix
	for _, terms := range g.Owners {
		if message.Covers(terms.Prefix, route) && terms.Prefix.Bits() > owner.Prefix.Bits() {
			owner = terms
		}
	}
	switch {
	case !owner.Prefix.IsValid():
	case !owner.Mode.Allows(o.ApprovedBy != ""):
		return fmt.Errorf("the customer that owns %s has set it to %s", owner.Prefix, owner.Mode)
	case owner.Origin != origin:
		return fmt.Errorf("the customer that owns %s has asked for origin %s, not %s", owner.Prefix, owner.Origin, origin)
	}
	return nil
}

// witnessed says whether the owner or a quorum of distinct operators raised the alarm.
func (g Guard) witnessed(o message.Order, owner ids.PoP) bool {
	a, cure := o.Announce, rules.Announce
	if a.OwnerOnly {
		cure = rules.Deaggregate
	}
	var witnesses []ids.PoP
	for _, alarm := range o.Evidence {
		if alarm.Raised && alarm.Pair.Home == a.Home && a.Target == a.Home {
			witnesses = append(witnesses, alarm.PoP)
		}
	}
	for _, alarm := range o.ProbeEvidence {
		if alarm.Raised && alarm.Target.Prefix == a.Home && a.Target == a.Home {
			witnesses = append(witnesses, alarm.PoP)
		}
	}
	for _, alarm := range o.RouteEvidence {
		policy := rules.Default
		if alarm.PoP == owner && alarm.Policy != nil {
			policy = alarm.Policy
		}
		asked := slices.ContainsFunc(policy, func(c rules.Clause) bool { return permits(c, cure, alarm.Type, o) })
		if alarm.Ending == "" && alarm.Prefix == a.Target && asked {
			witnesses = append(witnesses, alarm.PoP)
		}
	}
	operators := map[ids.Operator]bool{}
	for _, name := range witnesses {
		if member, listed := g.Roster.Member(name); listed {
			operators[member.Operator] = true
		}
	}
	return slices.Contains(witnesses, owner) || len(operators) >= g.Quorum
}

// Limit sets how far a prefix may be split: as far as its ROAs allow all of it to be.
// Where they allow nothing, or vrps is nil, it stays whole and the error says why.
func Limit(vrps *rpki.Set, terms message.EnrolledPrefix) (message.EnrolledPrefix, error) {
	terms.MaxLength = terms.Prefix.Bits()
	longest := message.LongestRoutable(terms.Prefix)
	switch {
	case terms.Prefix.Bits() > longest:
		return terms, errors.New("it is longer than the Internet carries")
	case vrps == nil:
		return terms, errors.New("there is no RPKI data")
	}
	switch vrps.Validate(terms.Prefix, terms.Origin) {
	case rpki.Invalid:
		return terms, fmt.Errorf("no ROA allows it from %s", terms.Origin)
	case rpki.Valid:
		longest = min(longest, vrps.MaxLength(terms.Prefix, terms.Origin))
	case rpki.NotFound:
	}
	terms.MaxLength = longest
	return terms, nil
}
