// Package orderbook decides which orders a node holds. It does no I/O and reads no clock.
package orderbook

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// MaxOrders is twice what 64 operators can have in force with the default cap.
	MaxOrders = 8192
	// MaxOrderSize leaves room for an enrolment of 20,000 prefixes.
	MaxOrderSize = 1 << 20
	// maxEnded bounds the memory of ended orders.
	maxEnded = 4 * MaxOrders
	// A restored store takes the Unix time as its term. One far above that would lock all later leaders out.
	termLead = 24 * time.Hour
)

// Book is a node's orders. It is not safe for concurrent use.
type Book struct {
	fence   fence
	entries []entry
	// refused are the last assignment's unsound parts.
	refused []message.Outcome
	// ended has the lease of each order that this term's leader has taken back.
	ended     map[ids.Order]time.Time
	heldUntil time.Time
	// began is when each prefix was last announced anew; announced are those that still are.
	began     map[netip.Prefix]time.Time
	announced map[netip.Prefix]bool
	dropped   map[message.Drop]uint64
	version   uint64
}

// fence is the newest assignment seen.
type fence struct {
	Term     ids.Term `json:"term"`
	Sequence uint64   `json:"sequence"`
	// Leader is the certificate of the coordinator that sent it.
	Leader []byte `json:"leader,omitempty"`
}

type entry struct {
	message.Order
	signed *api.Signed
	// released says that a person ended it here, and that no coordinator has repeated it since.
	released bool
}

// New returns an empty book.
func New() *Book {
	return &Book{ended: map[ids.Order]time.Time{}, began: map[netip.Prefix]time.Time{}, dropped: map[message.Drop]uint64{}}
}

// Receive opens an assignment from the holder of the certificate leader, and makes its sound orders the book's.
// After an error the book is as it was, and nothing else in the assignment may be used.
func (b *Book) Receive(now time.Time, v message.Verifier, wire *api.Assignment, leader []byte) (message.Assignment, error) {
	next := fence{ids.Term(wire.GetTerm()), wire.GetSequence(), leader}
	if err := b.admit(now, next); err != nil {
		return message.Assignment{}, err
	}
	a, refused := message.OpenAssignment(v, &api.Assignment{
		Term: wire.GetTerm(), Sequence: wire.GetSequence(), Registry: wire.GetRegistry(),
		Watches: wire.GetWatches(), Relearn: wire.GetRelearn(), Surveys: wire.GetSurveys(),
	})
	known := make(map[string]entry, len(b.entries))
	for _, e := range b.entries {
		known[string(e.signed.GetSignature())] = e
	}
	offered := wire.GetOrders()
	if excess := len(offered) - MaxOrders; excess > 0 {
		b.dropped[message.Flood] += uint64(excess)
		offered, refused = offered[:MaxOrders], append(refused, message.Outcome{Refusal: fmt.Sprintf("a PoP holds at most %d orders", MaxOrders)})
	}
	var entries []entry
	for _, signed := range offered {
		e, err := known[string(signed.GetSignature())], error(nil)
		if !proto.Equal(e.signed, signed) {
			e.Order, err = b.open(v, signed)
		}
		if err != nil {
			refused = append(refused, message.Outcome{Order: e.Number, Refusal: err.Error()})
		} else {
			entries = append(entries, entry{Order: e.Order, signed: signed})
		}
	}
	b.replace(now, next, entries, refused)
	a.Orders = b.Orders(now)
	return a, nil
}

// Take is Receive for an assignment that never was on the wire. Its orders are in no snapshot.
func (b *Book) Take(now time.Time, a message.Assignment) error {
	next := fence{Term: a.Term, Sequence: a.Sequence}
	if err := b.admit(now, next); err != nil {
		return err
	}
	b.replace(now, next, message.Map(a.Orders, func(o message.Order) entry { return entry{Order: o} }), nil)
	return nil
}

func (b *Book) drop(cause message.Drop, format string, args ...any) error {
	b.dropped[cause]++
	return fmt.Errorf(format, args...)
}

func (b *Book) admit(now time.Time, next fence) error {
	switch seen := b.fence; {
	case next.Term > ids.Term(now.Add(termLead).Unix()):
		return b.drop(message.Forged, "no leader can have term %d; if one does, this host's clock is wrong", next.Term)
	case next.Term < seen.Term:
		return b.drop(message.Replayed, "the leader of term %d is deposed: this PoP has seen term %d", next.Term, seen.Term)
	case next.Term == seen.Term && seen.Sequence > 0 && next.Sequence <= seen.Sequence:
		return b.drop(message.Replayed, "assignment %d is overtaken by %d", next.Sequence, seen.Sequence)
	}
	return nil
}

func (b *Book) open(v message.Verifier, signed *api.Signed) (message.Order, error) {
	if size := proto.Size(signed); size > MaxOrderSize {
		return message.Order{}, b.drop(message.Oversized, "an order has %d bytes, and the limit is %d", size, MaxOrderSize)
	}
	order, err := message.OpenOrder(v, signed)
	if errors.Is(err, identity.ErrRevoked) {
		b.dropped[message.Revoked]++
	} else if err != nil {
		b.dropped[message.Forged]++
	}
	return order, err
}

func (b *Book) vet(now time.Time, o message.Order, twice bool) error {
	switch {
	case o.Term != b.fence.Term:
		return b.drop(message.Replayed, "it was signed in term %d, and came in term %d", o.Term, b.fence.Term)
	case !now.Before(o.Expires):
		return b.drop(message.Stale, "its lease has ended")
	case twice:
		return b.drop(message.Replayed, "it came twice in one assignment")
	case !o.Expires.After(b.ended[o.Number]):
		return b.drop(message.Replayed, "it has ended already")
	}
	return nil
}

func (b *Book) replace(now time.Time, next fence, offered []entry, refused []message.Outcome) {
	// A new leader signs all orders anew, and after a restore it may use their numbers again.
	newTerm := next.Term != b.fence.Term
	if newTerm {
		clear(b.ended)
	}
	b.fence = next
	var kept []entry
	listed := map[ids.Order]bool{}
	for _, outcome := range refused {
		listed[outcome.Order] = true
	}
	for _, e := range offered {
		if err := b.vet(now, e.Order, listed[e.Number]); err != nil {
			refused = append(refused, message.Outcome{Order: e.Number, Refusal: err.Error()})
		} else {
			kept = append(kept, e)
		}
		listed[e.Number] = true
	}
	maps.DeleteFunc(b.ended, func(_ ids.Order, lease time.Time) bool { return now.After(lease) })
	for _, e := range b.entries {
		if !newTerm && !listed[e.Number] && len(b.ended) < maxEnded {
			b.ended[e.Number] = e.Expires
		}
	}
	if newTerm || !slices.EqualFunc(b.entries, kept, func(x, y entry) bool { return x.released == y.released && proto.Equal(x.signed, y.signed) }) {
		b.version++
	}
	b.entries, b.refused = kept, refused
}

// Recheck follows a new bulletin. Orders that rest on a revoked member's signature end. If revoked
// says so of the leader's certificate, its term is forgotten, or it could lock its successors out.
func (b *Book) Recheck(v message.Verifier, revoked func(certificate []byte) bool) {
	b.entries = slices.DeleteFunc(b.entries, func(e entry) bool {
		if e.signed == nil {
			return false
		}
		_, err := b.open(v, e.signed)
		return err != nil
	})
	if b.fence.Leader != nil && revoked(b.fence.Leader) {
		b.fence = fence{}
		clear(b.ended)
	}
	b.version++
}

// Orders returns those whose leases run, whether this PoP carries them out or not.
func (b *Book) Orders(now time.Time) (orders []message.Order) {
	for _, e := range b.entries {
		if now.Before(e.Expires) {
			orders = append(orders, e.Order)
		}
	}
	return orders
}

// Refused returns the last assignment's unsound parts.
func (b *Book) Refused() []message.Outcome { return slices.Clone(b.refused) }

// Dropped counts the assignments and orders that were not taken.
func (b *Book) Dropped() map[message.Drop]uint64 { return maps.Clone(b.dropped) }

// Term returns the highest that was seen.
func (b *Book) Term() ids.Term { return b.fence.Term }

// Version changes when a new snapshot is due.
func (b *Book) Version() uint64 { return b.version }
