package decide

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// handoverWait lets an owner reconnect, as it does with each new enrolment, before its order moves.
const handoverWait = message.ReportInterval

// owner is a PoP that has enrolled a prefix. A customer with backups gives its prefixes several.
type owner struct {
	message.Enrolment
	terms message.EnrolledPrefix
}

// owners finds all who enrolled the longest home prefix that covers the case's:
// first those whose own alarm is raised, then those that are online.
func (e *Engine) owners(c *Case) (owners []owner) {
	var entitled []ids.PoP
	if e.federation.Entitled != nil {
		entitled = e.federation.Entitled(c.merged.Prefix)
	}
	for _, name := range slices.Sorted(maps.Keys(e.pops)) {
		if len(entitled) > 0 && !slices.Contains(entitled, name) {
			continue
		}
		enrolment := e.pops[name].enrolment
		for _, terms := range enrolment.Prefixes {
			switch {
			case !message.Covers(terms.Prefix, c.merged.Prefix):
			case len(owners) == 0 || terms.Prefix.Bits() > owners[0].terms.Prefix.Bits():
				owners = []owner{{enrolment, terms}}
			case terms.Prefix == owners[0].terms.Prefix:
				owners = append(owners, owner{enrolment, terms})
			}
		}
	}
	rank := func(o owner) (rank int) {
		if own := c.alarmOf(o.PoP); own == nil || !raised(*own) {
			rank += 2
		}
		if !e.online(o.PoP) {
			rank++
		}
		return rank
	}
	slices.SortStableFunc(owners, func(a, b owner) int { return rank(a) - rank(b) })
	return owners
}

func (e *Engine) ownerNames(c *Case) []ids.PoP {
	return message.Map(e.owners(c), func(o owner) ids.PoP { return o.PoP })
}

func (c *Case) declinedByAll(pops []ids.PoP) bool {
	return len(pops) > 0 && !slices.ContainsFunc(pops, func(pop ids.PoP) bool { return !slices.Contains(c.Declined, pop) })
}

// speaksFor says whether PoPs take a member's approval for an order that another decides.
func (e *Engine) speaksFor(approver, decider ids.PoP) bool {
	return approver != "" && (slices.Contains(e.federation.Coordinators, approver) || e.federation.Operators[approver] == e.federation.Operators[decider])
}

// prescribeForOwners takes the first cure that can be ordered now, or else the one that is nearest to it.
func (e *Engine) prescribeForOwners(c *Case, owners []owner) (best treatment, wanted bool) {
	for _, o := range owners {
		t, ok := e.prescribeForOwner(c, o)
		switch {
		case !ok:
		case t.obstacle == nil && (!t.manual || e.speaksFor(c.ApprovedBy, o.PoP)):
			return t, true
		case !wanted || t.obstacle == nil && best.obstacle != nil:
			best, wanted = t, true
		}
	}
	return best, wanted
}

func (c *Case) hijack() rules.Hijack {
	return rules.Hijack{Type: string(c.merged.Type), Plane: string(c.Plane), Confidence: c.confidence(), Peers: len(c.merged.Seen), Polluted: len(c.merged.Polluted)}
}

// stranded says why an announcement's owner cannot take its traffic. PoPs refuse the order then.
func (e *Engine) stranded(order message.Order, s *supervision) string {
	switch name := order.Announce.Enrolment.PoP; {
	case !e.online(name):
		return fmt.Sprintf("%s is offline", name)
	case s.refusals[name] != "":
		return fmt.Sprintf("%s refuses it", name)
	}
	return ""
}

// handOver replaces a stranded announcement with another owner's, in one step, and says whether it did.
func (e *Engine) handOver(c *Case) bool {
	order, s := c.Mitigation.Order, &c.supervision
	if order.Announce == nil {
		return false
	}
	why, from := e.stranded(order, s), order.Announce.Enrolment.PoP
	if e.heldFor(&s.strandedSince, why != "") < handoverWait || !c.alarmed() {
		return false
	}
	t, wanted := e.prescribeForOwners(c, slices.DeleteFunc(e.owners(c), func(o owner) bool {
		return o.PoP == from || slices.Contains(s.refusedBy, o.PoP)
	}))
	if !wanted || t.obstacle != nil || t.manual && e.approver(c, t.order) == "" {
		return false
	}
	refusedBy := s.refusedBy
	if e.online(from) {
		refusedBy = append(refusedBy, from)
	}
	e.endOrder(c, KindRelease, fmt.Sprintf("%s, and %s owns the prefix too", why, t.decider()))
	e.issueForCase(c, t.order)
	c.supervision.refusedBy = refusedBy
	return true
}

// takeTurn says whether w may have home announced. While another owner's announcement works,
// one is enough; a stranded one is released in favour of w's.
func (e *Engine) takeTurn(w *Witness, home netip.Prefix) bool {
	i := slices.IndexFunc(e.active, func(other *Witness) bool {
		return other.PoP != w.PoP && other.mitigating() && other.Mitigation.Order.Announce != nil && other.Mitigation.Order.Announce.Home == home
	})
	if i < 0 {
		// What was measured under the other's order may be that cure's own delay.
		return e.now.Sub(w.live.covered) >= e.policy.VerifyAnnounce
	}
	other := e.active[i]
	why := e.stranded(other.Mitigation.Order, &other.live.supervision)
	if why == "" {
		w.live.covered = e.now
		e.tell(w, "order %d of incident %d announces %s already", other.Mitigation.Order.Number, other.Incident, home)
		return false
	}
	if e.online(other.PoP) {
		// Two owners that both refuse must not pass the order to and fro.
		e.countFailure(&other.Failures, other.Mitigation)
	}
	e.release(other, "%s, and %s owns the prefix too", why, w.PoP)
	return true
}
