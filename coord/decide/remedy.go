package decide

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// Remedy is the cure of what an inquiry found: a shift at one PoP, or the one announcement of a protected prefix.
type Remedy struct {
	// PoP is empty for the announcement.
	PoP ids.PoP `json:"pop,omitempty"`
	// Mitigation is the cure in force, or the last one.
	Mitigation *Mitigation `json:"mitigation,omitempty"`
	Failures   Failures    `json:"failures,omitzero"`
	Returns    int         `json:"returns,omitempty"`
	ApprovedBy ids.PoP     `json:"approved_by,omitempty"`
	// Declined says that its operator released it.
	Declined bool `json:"declined,omitempty"`

	told        string
	supervision supervision
}

func (r *Remedy) inForce() bool { return r.Mitigation.inForce() }

func (q *Inquiry) remedyAt(pop ids.PoP) *Remedy {
	if q.Protected {
		pop = ""
	}
	i := slices.IndexFunc(q.Remedies, func(r *Remedy) bool { return r.PoP == pop })
	if i < 0 {
		i, q.Remedies = len(q.Remedies), append(q.Remedies, &Remedy{PoP: pop})
	}
	return q.Remedies[i]
}

func (q *Inquiry) orders() (orders []message.Order) {
	for _, r := range q.Remedies {
		if r.inForce() {
			orders = append(orders, r.Mitigation.Order)
		}
	}
	return orders
}

// errCovered says that another detector's cure serves.
var errCovered = errors.New("another order covers it")

// errUnapproved is the one obstacle that `mitigate` removes.
type errUnapproved struct{ error }

// remedy supervises the inquiry's orders, and gives those that its finding calls for.
func (e *Engine) remedy(q *Inquiry) {
	for _, r := range q.Remedies {
		if r.inForce() {
			e.superviseRemedy(q, r)
		}
		// A release speaks for the alarms that stood then, not for later ones.
		if r.Declined && !slices.ContainsFunc(q.raised(), func(a message.ProbeAlarm) bool { return q.Protected || a.PoP == r.PoP }) {
			r.Declined, e.inquiries.dirty[q.ID] = false, true
		}
	}
	if !q.confirmedHijack() {
		return
	}
	for _, pop := range q.latest.Affected {
		r := q.remedyAt(pop)
		if r.inForce() || r.Declined {
			continue
		}
		switch order, err := e.prescribeRemedy(q, r); {
		case errors.Is(err, errCovered):
		case err == nil:
			r.Mitigation, r.supervision, r.told = e.lease(order, q.Incident, r.ApprovedBy), supervision{evidence: e.now}, ""
			e.enter(q, pop, KindOrder, "order %d: %s", r.Mitigation.Order.Number, order.Cure())
		case err.Error() != r.told:
			r.told = err.Error()
			e.enter(q, pop, KindNote, "%s", r.told)
		}
	}
}

// prescribeRemedy returns the order to give now, or why there is none.
func (e *Engine) prescribeRemedy(q *Inquiry, r *Remedy) (message.Order, error) {
	prescribe := e.prescribeShift
	if q.Protected {
		prescribe = e.prescribeAnnouncement
	}
	order, mode, err := prescribe(q, r)
	switch {
	case err != nil:
		return order, err
	case mode.Allows(r.ApprovedBy != ""):
		return order, e.brake(order)
	case mode == message.Manual:
		return order, errUnapproved{fmt.Errorf("waiting for approval to %s: run `outrider mitigate %d`", order.Cure(), q.Incident)}
	}
	return order, fmt.Errorf("would %s, but mitigation is set to observe", order.Cure())
}

func (e *Engine) prescribeShift(q *Inquiry, r *Remedy) (order message.Order, mode message.Mode, err error) {
	remote, own := q.Target.Prefix, q.alarmOf(r.PoP)
	if slices.ContainsFunc(e.active, func(w *Witness) bool { return w.mitigating() && shifts(w.Mitigation.Order, r.PoP, remote) }) {
		return order, mode, errCovered
	}
	if e.federation.Entitled != nil && len(e.federation.Entitled(remote)) > 0 {
		return order, mode, errCovered // a home prefix whose owner has yet to say hello
	}
	if own == nil || !own.Raised {
		return order, mode, errCovered // a PoP moves its traffic only on its own alarm, so there is nothing to say
	}
	via, found := e.cleanestPoP(q, r)
	if !found {
		return order, mode, fmt.Errorf("no other PoP that %s can reach has a clean path that is still untried", r.PoP)
	}
	shift := &message.Shift{PoP: r.PoP, Via: via, Remote: remote, Homes: e.movable(r.PoP, remote, r.ApprovedBy != "")}
	switch mode = message.Auto; {
	case len(shift.Homes) > 0:
	case len(e.movable(r.PoP, remote, true)) > 0:
		mode = message.Manual
	default:
		mode = message.Observe
	}
	return message.Order{Shift: shift, ProbeEvidence: []message.ProbeAlarm{*own}}, mode, nil
}

func shifts(order message.Order, pop ids.PoP, remote netip.Prefix) bool {
	return order.Shift != nil && order.Shift.PoP == pop && order.Shift.Remote == remote
}

func (e *Engine) cleanestPoP(q *Inquiry, r *Remedy) (ids.PoP, bool) {
	var best egress
	for _, via := range q.latest.Clean {
		link, view := e.link(r.PoP, via), e.view(q, via)
		if !link.Up || view == nil || via == r.PoP || e.now.Before(r.Failures.Retry) && slices.Contains(r.Failures.Vias, via) {
			continue
		}
		if candidate := (egress{via: via, probe: view.Now.RTT, backbone: link.RTT}); best.via == "" || candidate.better(best) {
			best = candidate
		}
	}
	return best.via, best.via != ""
}

func (e *Engine) prescribeAnnouncement(q *Inquiry, r *Remedy) (order message.Order, mode message.Mode, err error) {
	home, owners, evidence := q.Target.Prefix, e.enrolled(q.Target.Prefix), q.raised()
	// Where an owner has seen the route, its policy for that decides.
	if c := e.caseAround(q); c != nil && (c.Mitigation.inForce() || e.ownerSaw(q, c)) ||
		slices.ContainsFunc(e.active, func(w *Witness) bool { return w.mitigating() && announces(w.Mitigation.Order, home) }) || e.remedyOrdered(func(o message.Order) bool { return announces(o, home) }) {
		return order, mode, errCovered
	}
	if owners = slices.DeleteFunc(owners, func(pop ids.PoP) bool { return !e.online(pop) }); len(owners) == 0 {
		return order, mode, fmt.Errorf("no PoP that owns %s is online", home)
	}
	evidence = slices.DeleteFunc(evidence, func(a message.ProbeAlarm) bool { return a.Target.Prefix != home || !e.online(a.PoP) })
	operators := map[ids.Operator]bool{}
	for _, a := range evidence {
		operators[e.federation.Operators[a.PoP]] = true
	}
	alarmed := slices.IndexFunc(owners, func(pop ids.PoP) bool {
		return slices.ContainsFunc(evidence, func(a message.ProbeAlarm) bool { return a.PoP == pop })
	})
	enrolment := e.pops[owners[max(alarmed, 0)]].enrolment
	terms, _ := enrolment.Find(home)
	switch {
	case len(terms.Routes(home)) == 0:
		err = fmt.Errorf("%s cannot be announced: it is not enrolled as a /%d or shorter", home, message.LongestRoutable(home))
	case alarmed < 0 && len(operators) < e.federation.Quorum:
		err = fmt.Errorf("waiting for an alarm from its owner, PoP %s, or from %d operators", enrolment.PoP, e.federation.Quorum)
	case e.now.Before(r.Failures.Retry):
		err = errors.New("no cure is left; they are tried again later")
	}
	return message.Order{Announce: &message.Announce{Home: home, Target: home, Enrolment: enrolment}, ProbeEvidence: evidence}, terms.Mode, err
}

func (e *Engine) ownerSaw(q *Inquiry, c *Case) bool {
	return slices.ContainsFunc(e.enrolled(q.Target.Prefix), func(pop ids.PoP) bool {
		own := c.alarmOf(pop)
		// One member's alarm that outlasts the owner's gives no cure, so it must not stand in the way of one.
		return own != nil && (retracted(*own) || !c.alarmed() || e.witnessed(c.Alarms, pop))
	})
}

func announces(order message.Order, home netip.Prefix) bool {
	return order.Announce != nil && order.Announce.Home == home
}

// remedyOrdered says whether any inquiry has such an order in force.
func (e *Engine) remedyOrdered(match func(message.Order) bool) bool {
	for _, q := range e.inquiries.open {
		if slices.ContainsFunc(q.orders(), match) {
			return true
		}
	}
	return false
}

// deciders returns the PoPs whose operators approve or decline a remedy.
func (e *Engine) deciders(q *Inquiry, r *Remedy) []ids.PoP {
	if q.Protected {
		return e.enrolled(q.Target.Prefix)
	}
	return []ids.PoP{r.PoP}
}

func (e *Engine) approveInquiry(q *Inquiry, by ids.PoP, may Authority) error {
	err := fmt.Errorf("the probes show no hijack that a cure would fit; see `outrider incidents show %d`", q.Incident)
	for _, r := range q.Remedies {
		if !slices.ContainsFunc(e.deciders(q, r), may) {
			err = ErrNotAllowed
		} else if r.inForce() {
			err = fmt.Errorf("order %d is already in force", r.Mitigation.Order.Number)
		} else if _, err = e.prescribeRemedy(q, r); err == nil || errors.As(err, new(errUnapproved)) {
			r.ApprovedBy, r.Declined = by, false
			e.enter(q, by, KindNote, "mitigation is approved from %s", by)
			e.stepInquiry(q)
			return nil
		}
	}
	return err
}

func (e *Engine) releaseInquiry(q *Inquiry, by ids.PoP, may Authority) error {
	for _, a := range q.raised() {
		q.remedyAt(a.PoP)
	}
	err := ErrNotAllowed
	if len(q.Remedies) == 0 {
		err = errOver
	}
	for _, r := range q.Remedies {
		if !slices.ContainsFunc(e.deciders(q, r), may) {
			continue
		}
		if r.Declined, err = true, nil; r.inForce() {
			e.endRemedy(q, r, KindRelease, "asked from "+string(by))
		}
	}
	if err == nil {
		e.enter(q, by, KindNote, "what the probes see is accepted as usual: asked from %s", by)
	}
	return err
}
