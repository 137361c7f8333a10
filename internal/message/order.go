package message

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
)

// MaxLease is the longest that an order may last without being renewed.
const MaxLease = 24 * time.Hour

// Order is a lease on one cure: exactly one of Shift, Announce and Script is set.
type Order struct {
	Number   ids.Order    `json:"number"`
	Incident ids.Incident `json:"incident"`
	Expires  time.Time    `json:"expires"`
	// Term is the Raft term of the leader that signed it. Each leader signs all orders anew, so it is not stored.
	Term ids.Term `json:"-"`
	// ApprovedBy is the member whose operator approved it, if any.
	ApprovedBy    ids.PoP      `json:"approved_by,omitempty"`
	Evidence      []Alarm      `json:"evidence,omitempty"`
	RouteEvidence []RouteAlarm `json:"route_evidence,omitempty"`
	ProbeEvidence []ProbeAlarm `json:"probe_evidence,omitempty"`
	Shift         *Shift       `json:"shift,omitempty"`
	Announce      *Announce    `json:"announce,omitempty"`
	Script        *Script      `json:"script,omitempty"`
}

// Shift makes PoP's traffic from Homes to Remote leave by Via.
type Shift struct {
	PoP    ids.PoP        `json:"pop"`
	Via    ids.PoP        `json:"via"`
	Homes  []netip.Prefix `json:"homes"`
	Remote netip.Prefix   `json:"remote"`
}

// Announce makes PoPs attract Target, which is Home or a part of it, on the terms of its owner's enrolment.
type Announce struct {
	Home      netip.Prefix `json:"home"`
	Target    netip.Prefix `json:"target"`
	OwnerOnly bool         `json:"owner_only,omitempty"`
	Enrolment Enrolment    `json:"enrolment"`
}

// Routes returns what is announced.
func (a Announce) Routes() []netip.Prefix {
	terms, _ := a.Enrolment.Find(a.Home)
	return terms.Routes(a.Target)
}

// Tail is the origin end of the announced path.
func (a Announce) Tail() []ids.ASN {
	terms, _ := a.Enrolment.Find(a.Home)
	return slices.Compact([]ids.ASN{a.Enrolment.AS, terms.Origin})
}

// Script makes a PoP run the program in one clause of its own policy.
type Script struct {
	PoP    ids.PoP `json:"pop"`
	Clause int     `json:"clause"`
}

// Homes returns the home prefixes whose traffic the order moves.
func (o Order) Homes() []netip.Prefix {
	switch {
	case o.Shift != nil:
		return o.Shift.Homes
	case o.Announce != nil:
		return []netip.Prefix{o.Announce.Home}
	}
	return nil
}

// Actor returns the one PoP that carries the order out, or nothing if all do.
func (o Order) Actor() ids.PoP {
	switch {
	case o.Shift != nil:
		return o.Shift.PoP
	case o.Script != nil:
		return o.Script.PoP
	case o.Announce.OwnerOnly:
		return o.Announce.Enrolment.PoP
	}
	return ""
}

// Concerns says whether a PoP is sent the order. All must know of an
// announcement, or they would take it for a hijack.
func (o Order) Concerns(pop ids.PoP) bool { return o.Announce != nil || o.Actor() == pop }

// Cure says in words what the order does.
func (o Order) Cure() string {
	switch s := o.Shift; {
	case s != nil:
		return fmt.Sprintf("shift %s's traffic for %s to leave by %s", s.PoP, s.Remote, s.Via)
	case o.Script != nil:
		return fmt.Sprintf("run the script at %s", o.Actor())
	}
	return fmt.Sprintf("announce %s from %s", strings.Join(Map(o.Announce.Routes(), netip.Prefix.String), ", "), cmp.Or(o.Actor(), "every PoP"))
}

// Summary returns the wire form without the signed messages inside it.
func (o Order) Summary() *api.Order {
	wire := &api.Order{
		Number: uint64(o.Number), Incident: uint64(o.Incident), Term: uint64(o.Term),
		Expires: timestamppb.New(o.Expires), ApprovedBy: string(o.ApprovedBy),
	}
	switch s, a := o.Shift, o.Announce; {
	case s != nil:
		wire.Cure = &api.Order_Shift{Shift: &api.Shift{
			Pop: string(s.PoP), Via: string(s.Via), Homes: Map(s.Homes, netip.Prefix.String), Remote: s.Remote.String(),
		}}
	case a != nil:
		wire.Cure = &api.Order_Announce{Announce: &api.Announce{Home: a.Home.String(), Target: a.Target.String(), OwnerOnly: a.OwnerOnly}}
	default:
		wire.Cure = &api.Order_Script{Script: &api.Script{Pop: string(o.Script.PoP), Clause: uint32(o.Script.Clause)}}
	}
	return wire
}

// Sign returns the signed wire form.
func (o Order) Sign(s Signer) *api.Signed {
	wire := o.Summary()
	wire.Evidence = slices.Concat(Map(o.Evidence, SignedForm), Map(o.RouteEvidence, SignedForm), Map(o.ProbeEvidence, SignedForm))
	if o.Announce != nil {
		wire.GetAnnounce().Enrolment = o.Announce.Enrolment.Seal.Proto()
	}
	return seal(s, wire).Proto()
}

// OpenOrder checks that a coordinator signed an order, and that the alarms and
// the enrolment in it are their PoPs' own. Where a coordinator did sign it, the
// order's number comes back even with an error, so that the refusal can name it.
func OpenOrder(v Verifier, signed *api.Signed) (Order, error) {
	var wire api.Order
	signer, err := open(v, signed, &wire)
	if err != nil {
		return Order{}, fmt.Errorf("order: %w", err)
	}
	if !signer.Coordinator {
		return Order{}, fmt.Errorf("order: signed by %s, which is no coordinator", signer.Name)
	}
	var d decoder
	o := Order{
		Number: ids.Order(wire.GetNumber()), Incident: ids.Incident(wire.GetIncident()), Term: ids.Term(wire.GetTerm()),
		Expires: d.time(wire.GetExpires()), ApprovedBy: ids.PoP(wire.GetApprovedBy()),
	}
	for _, evidence := range wire.GetEvidence() {
		alarm, err := OpenAlarm(v, evidence)
		d.fail(err)
		switch alarm := alarm.(type) {
		case Alarm:
			o.Evidence = append(o.Evidence, alarm)
		case RouteAlarm:
			o.RouteEvidence = append(o.RouteEvidence, alarm)
		case ProbeAlarm:
			o.ProbeEvidence = append(o.ProbeEvidence, alarm)
		}
	}
	switch cure := wire.GetCure().(type) {
	case *api.Order_Shift:
		o.Shift = &Shift{
			PoP: ids.PoP(cure.Shift.GetPop()), Via: ids.PoP(cure.Shift.GetVia()),
			Homes: Map(cure.Shift.GetHomes(), d.prefix), Remote: d.prefix(cure.Shift.GetRemote()),
		}
	case *api.Order_Announce:
		enrolment, err := OpenEnrolment(v, cure.Announce.GetEnrolment())
		d.fail(err)
		o.Announce = &Announce{
			Home: d.prefix(cure.Announce.GetHome()), Target: d.prefix(cure.Announce.GetTarget()),
			OwnerOnly: cure.Announce.GetOwnerOnly(), Enrolment: enrolment,
		}
	case *api.Order_Script:
		o.Script = &Script{PoP: ids.PoP(cure.Script.GetPop()), Clause: int(cure.Script.GetClause())}
	default:
		d.fail(errors.New("unknown cure"))
	}
	return o, d.result("order")
}
