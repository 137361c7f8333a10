package message

import (
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
)

// MaxWatches is how many watches a PoP runs at once.
const MaxWatches = 512

// WatchID ties a measurement to the watch that asked for it.
type WatchID uint64

// Watch asks a PoP to keep measuring the path that an alarm is about.
type Watch struct {
	ID       WatchID
	Alarm    Alarm
	Interval time.Duration
	// Pairs are those whose passive round trip is wanted.
	Pairs []Pair
	// References asks for probes to other prefixes too.
	References bool
}

// Relearn tells a PoP to accept the delay behind one alarm as normal. Naming
// the alarm makes it harmless to repeat, and spares a later alarm.
type Relearn struct {
	Pair      Pair
	AlarmTime time.Time
	// IdleToo says that all of the PoP's paths changed, so pairs with no window since the alarm are profiled again too.
	IdleToo bool
}

// Assignment is all that the coordinator wants of one PoP.
type Assignment struct {
	// Term is the leader's, and Sequence rises with each assignment in it. Proto gives the orders this term.
	Term     ids.Term
	Sequence uint64
	// Bulletin is the CA's latest, or nil where that has not changed since the last assignment on the stream.
	Bulletin *Seal
	Orders   []Order
	Watches  []Watch
	Relearn  []Relearn
	Surveys  []Survey
	// Registry is nil where it has not changed since the last assignment on the stream.
	Registry *Registry
}

// Proto returns the wire form, with the orders signed.
func (a Assignment) Proto(s Signer) *api.Assignment {
	var registry *api.Signed
	if a.Registry != nil {
		registry = a.Registry.Signed(s).Seal.Proto()
	}
	var bulletin *api.Signed
	if a.Bulletin != nil {
		bulletin = a.Bulletin.Proto()
	}
	return &api.Assignment{
		Term: uint64(a.Term), Sequence: a.Sequence, Bulletin: bulletin,
		Registry: registry,
		Orders: Map(a.Orders, func(o Order) *api.Signed {
			o.Term = a.Term
			return o.Sign(s)
		}),
		Watches: Map(a.Watches, func(w Watch) *api.Watch {
			return &api.Watch{
				Id: uint64(w.ID), Alarm: w.Alarm.Seal.Proto(), Interval: durationpb.New(w.Interval),
				Pairs: Map(w.Pairs, Pair.Proto), References: w.References,
			}
		}),
		Surveys: Map(a.Surveys, Survey.proto),
		Relearn: Map(a.Relearn, func(r Relearn) *api.Relearn {
			return &api.Relearn{Pair: r.Pair.Proto(), AlarmTime: timestamppb.New(r.AlarmTime), IdleToo: r.IdleToo}
		}),
	}
}

// OpenAssignment decodes the sound parts of an assignment, so that one bad
// entry costs no other. It returns a refusal for each of the rest, with order
// number zero where there is none to name.
func OpenAssignment(v Verifier, wire *api.Assignment) (a Assignment, refused []Outcome) {
	a.Term, a.Sequence = ids.Term(wire.GetTerm()), wire.GetSequence()
	if wire.GetBulletin() != nil {
		a.Bulletin = new(sealOf(wire.GetBulletin()))
	}
	for _, signed := range wire.GetOrders() {
		if order, err := OpenOrder(v, signed); err != nil {
			refused = append(refused, Outcome{Order: order.Number, Refusal: err.Error()})
		} else {
			a.Orders = append(a.Orders, order)
		}
	}
	for _, w := range wire.GetWatches() {
		opened, err := OpenAlarm(v, w.GetAlarm())
		d := decoder{err}
		alarm, isRTT := opened.(Alarm)
		if !isRTT {
			d.fail(errors.New("not about a round trip"))
		}
		watch := Watch{
			ID: WatchID(w.GetId()), Alarm: alarm, Interval: d.duration(w.GetInterval()),
			Pairs: Map(w.GetPairs(), d.pair), References: w.GetReferences(),
		}
		if err := d.result("watch"); err != nil {
			refused = append(refused, Outcome{Refusal: err.Error()})
		} else {
			a.Watches = append(a.Watches, watch)
		}
	}
	for _, r := range wire.GetRelearn() {
		var d decoder
		relearn := Relearn{Pair: d.pair(r.GetPair()), AlarmTime: d.time(r.GetAlarmTime()), IdleToo: r.GetIdleToo()}
		if err := d.result("relearn"); err != nil {
			refused = append(refused, Outcome{Refusal: err.Error()})
		} else {
			a.Relearn = append(a.Relearn, relearn)
		}
	}
	for _, s := range wire.GetSurveys() {
		if survey, err := openSurvey(v, s); err != nil {
			refused = append(refused, Outcome{Refusal: err.Error()})
		} else {
			a.Surveys = append(a.Surveys, survey)
		}
	}
	if wire.GetRegistry() != nil {
		if registry, err := OpenRegistry(v, wire.GetRegistry()); err != nil {
			refused = append(refused, Outcome{Refusal: err.Error()})
		} else {
			a.Registry = &registry
		}
	}
	return a, refused
}
