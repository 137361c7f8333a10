package decide

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// ErrNoIncident is returned for a number that names no incident.
var ErrNoIncident = errors.New("no such incident; it may have joined another")

var errOver = errors.New("the incident is over")

// Authority says whether a caller may act for a PoP.
type Authority func(ids.PoP) bool

// ErrNotAllowed is returned when the caller may act for none of an incident's PoPs.
var ErrNotAllowed = errors.New("only the operator whose traffic or script it concerns, or the coordinator's, may do that")

func (e *Engine) partsFor(incident ids.Incident, may Authority) ([]*Witness, error) {
	parts := slices.DeleteFunc(slices.Clone(e.active), func(w *Witness) bool { return w.Incident != incident })
	if len(parts) == 0 {
		return nil, errOver
	}
	if parts = slices.DeleteFunc(parts, func(w *Witness) bool { return !may(w.PoP) }); len(parts) == 0 {
		return nil, ErrNotAllowed
	}
	return parts, nil
}

// Mitigate approves an incident's cure, where that waits for a person.
func (e *Engine) Mitigate(now time.Time, incident ids.Incident, by ids.PoP, may Authority) error {
	e.now = now
	return e.onParts(incident, by, may, e.approveCase, e.approveWitnesses, e.approveInquiry)
}

// onParts does something to each detector's part of an incident. It fails only if it does for all, with the most telling cause.
func (e *Engine) onParts(incident ids.Incident, by ids.PoP, may Authority,
	onCase action[*Case], onWitnesses action[ids.Incident], onInquiry action[*Inquiry],
) error {
	if _, ok := e.Incident(incident); !ok {
		return ErrNoIncident
	}
	var results []error
	if c := e.docket.cases[incident]; c != nil {
		results = append(results, onCase(c, by, may))
	}
	results = append(results, onWitnesses(incident, by, may))
	for _, q := range e.inquiries.sorted() {
		if q.Incident == incident {
			results = append(results, onInquiry(q, by, may))
		}
	}
	if slices.Contains(results, nil) {
		return nil
	}
	return cmp.Or(append(slices.DeleteFunc(results, func(err error) bool { return errors.Is(err, errOver) }), errOver)...)
}

type action[Part any] func(part Part, by ids.PoP, may Authority) error

func (e *Engine) approveWitnesses(incident ids.Incident, by ids.PoP, may Authority) error {
	parts, err := e.partsFor(incident, may)
	approved := false
	for _, w := range parts {
		if why := e.unapprovable(w); why != nil {
			err = why
			continue
		}
		approved, w.ApprovedBy = true, by
		e.record(w, KindNote, "mitigation is approved from %s", by)
		if e.canWiden(w) {
			e.replaceShift(w, w.Mitigation.Order.Shift.Via, e.movable(w.PoP, w.lead().Pair.Remote, true), 0)
		}
		e.step(w)
	}
	if approved {
		return nil
	}
	return err
}

func (e *Engine) unapprovable(w *Witness) error {
	switch {
	case e.canWiden(w):
		return nil
	case w.mitigating():
		return fmt.Errorf("order %d is already in force", w.Mitigation.Order.Number)
	case w.Relearning:
		return errors.New("its delay has been accepted as the new baseline")
	case w.Verdict != Outbound && w.Verdict != Inbound:
		return fmt.Errorf("no cure fits the verdict %s: %s", w.Verdict, w.Reason)
	case !e.online(w.PoP):
		return fmt.Errorf("PoP %s is offline", w.PoP)
	}
	for _, a := range w.raised(len(w.Surges)) {
		if terms, _ := e.pops[w.PoP].enrolment.Find(a.Pair.Home); terms.Mode.Allows(true) {
			return nil
		}
	}
	return fmt.Errorf("%s is set to observe; give it `mitigation: manual` in %s's config", w.lead().Pair.Home, w.PoP)
}

// Release ends an incident's orders by hand. The delay is then taken as normal,
// or the same alarm would bring the order straight back.
func (e *Engine) Release(now time.Time, incident ids.Incident, by ids.PoP, may Authority) error {
	e.now = now
	return e.onParts(incident, by, may, e.resolveCase, e.releaseWitnesses, e.releaseInquiry)
}

func (e *Engine) releaseWitnesses(incident ids.Incident, by ids.PoP, may Authority) error {
	parts, err := e.partsFor(incident, may)
	for _, w := range parts {
		e.relearn(w, "asked from %s", by)
		if w.mitigating() {
			e.end(w.Mitigation, "asked from "+string(by))
			e.record(w, KindRelease, "order %d is released: asked from %s", w.Mitigation.Order.Number, by)
		}
	}
	return err
}

func (e *Engine) approveCase(c *Case, by ids.PoP, may Authority) error {
	if !c.open() {
		return errOver
	}
	// An approval takes back the caller's own release.
	undeclined := *c
	undeclined.Declined, undeclined.ApprovedBy = slices.DeleteFunc(slices.Clone(c.Declined), may), by
	switch t, wanted := e.prescribe(&undeclined); {
	case !wanted:
		return errors.New("its rule has no cure for it; give the rule a `mitigation`")
	case !may(t.decider()):
		return ErrNotAllowed
	case c.Mitigation.inForce():
		return fmt.Errorf("order %d is already in force", c.Mitigation.Order.Number)
	case t.obstacle != nil:
		return t.obstacle
	default:
		c.ApprovedBy, c.ApprovedCure = by, cureKey(t.order)
	}
	c.Declined, c.Aside, c.Updated, c.Failures.Retry = undeclined.Declined, "", e.now, e.now
	e.note(c, by, KindNote, "mitigation is approved from %s", by)
	e.stepCase(c)
	return nil
}

// resolveCase declines the cures that are the caller's to decide. The case is
// resolved once that takes in every owner or, with no owner, every PoP that saw it.
func (e *Engine) resolveCase(c *Case, by ids.PoP, may Authority) error {
	if !c.open() {
		return errOver
	}
	concerned := message.Map(c.Alarms, func(a message.RouteAlarm) ids.PoP { return a.PoP })
	deciders := slices.Clone(concerned)
	if owners := e.ownerNames(c); len(owners) > 0 {
		concerned, deciders = append(concerned, owners...), owners
	}
	if concerned = slices.DeleteFunc(concerned, func(pop ids.PoP) bool { return !may(pop) }); len(concerned) == 0 {
		return ErrNotAllowed
	}
	c.Declined = slices.Compact(slices.Sorted(slices.Values(append(c.Declined, concerned...))))
	if !c.declinedByAll(deciders) {
		e.note(c, by, KindNote, "%s wants no cure of its own; the rest is for others to decide", by)
	} else {
		c.Aside = Resolved
		e.note(c, by, KindNote, "marked as resolved from %s", by)
	}
	if c.Mitigation.inForce() && may(treatment{order: c.Mitigation.Order}.decider()) {
		e.endOrder(c, KindRelease, fmt.Sprintf("asked from %s", by))
	}
	e.stepCase(c)
	return nil
}
