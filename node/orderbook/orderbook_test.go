package orderbook

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

var (
	start = time.Unix(1_800_000_000, 0)
	home  = netip.MustParsePrefix("198.18.16.0/23")
)

// member signs with its name, which keeps the pinned file free of keys. All but "pop" are coordinators.
type member string

func (m member) Sign([]byte) (certificate, signature []byte) { return []byte(m), []byte("by " + m) }

// revoked verifies all other members.
type revoked []member

func (r revoked) Verify(_, certificate, signature []byte) (identity.Subject, error) {
	switch name := string(certificate); {
	case string(signature) != "by "+name:
		return identity.Subject{}, errors.New("bad signature")
	case r.has(certificate):
		return identity.Subject{}, identity.ErrRevoked
	default:
		return identity.Subject{Name: ids.PoP(name), PoP: true, Coordinator: name != "pop"}, nil
	}
}

func (r revoked) has(certificate []byte) bool { return slices.Contains(r, member(certificate)) }

func announce(number ids.Order) message.Order {
	enrolment := message.Enrolment{PoP: "pop", Time: start}.Signed(member("pop"))
	return message.Order{Number: number, Expires: start.Add(time.Hour), Announce: &message.Announce{Home: home, Target: home, Enrolment: enrolment}}
}

func wire(term ids.Term, sequence uint64, orders ...message.Order) *api.Assignment {
	return message.Assignment{Term: term, Sequence: sequence, Orders: orders}.Proto(member("x"))
}

func give(b *Book, a *api.Assignment) error {
	_, err := b.Receive(start, revoked{"gone"}, a, []byte("x"))
	return err
}

func holding(t *testing.T, assignments ...*api.Assignment) *Book {
	b := New()
	for _, a := range assignments {
		testenv.Equal(t, give(b, a), nil)
	}
	return b
}

func inForce(b *Book, after, gap time.Duration) (numbers []ids.Order) {
	for _, r := range b.Rule(start.Add(after), "self", gap, func(message.Order) error { return nil }) {
		if r.Refusal == nil {
			numbers = append(numbers, r.Order.Number)
		}
	}
	return numbers
}

func TestARefusedAssignmentChangesNothing(t *testing.T) {
	for _, c := range []struct {
		words string
		cause message.Drop
		next  *api.Assignment
	}{
		{"deposed", message.Replayed, wire(4, 99)},
		{"overtaken", message.Replayed, wire(5, 9)},
		{"overtaken", message.Replayed, wire(5, 10)},
		{"no leader can have", message.Forged, wire(ids.Term(start.Unix()+86401), 1)},
	} {
		b := holding(t, wire(5, 10, announce(1)))
		testenv.WantError(t, give(b, c.next), c.words)
		testenv.Equal(t, inForce(b, 0, 0), []ids.Order{1})
		testenv.Equal(t, b.Dropped(), map[message.Drop]uint64{c.cause: 1})
		testenv.Equal(t, give(b, wire(6, 1)), nil)
		testenv.Equal(t, inForce(b, 0, 0), nil)
	}
}

func TestABadOrderCostsNoOther(t *testing.T) {
	signed := func(by member, change func(*message.Order)) *api.Signed {
		o := announce(2)
		o.Term = 5
		change(&o)
		return o.Sign(by)
	}
	same := func(*message.Order) {}
	for words, c := range map[string]struct {
		cause message.Drop
		order *api.Signed
	}{
		"signed in term 4": {message.Replayed, signed("x", func(o *message.Order) { o.Term = 4 })},
		"ended already":    {message.Replayed, signed("x", func(o *message.Order) { o.Number = 3 })},
		"twice":            {message.Replayed, signed("x", func(o *message.Order) { o.Number = 1 })},
		"lease has ended":  {message.Stale, signed("x", func(o *message.Order) { o.Expires = start })},
		"no coordinator":   {message.Forged, signed("pop", same)},
		"revoked":          {message.Revoked, signed("gone", same)},
		"the limit is":     {message.Oversized, &api.Signed{Payload: make([]byte, MaxOrderSize)}},
	} {
		b, next := holding(t, wire(5, 1, announce(3)), wire(5, 2)), wire(5, 3, announce(1))
		next.Orders = append(next.Orders, c.order)
		testenv.Equal(t, give(b, next), nil)
		testenv.Equal(t, inForce(b, 0, 0), []ids.Order{1})
		testenv.Equal(t, b.Dropped(), map[message.Drop]uint64{c.cause: 1})
		testenv.WantError(t, errors.New(b.Refused()[0].Refusal), words)
	}
}

func TestANewLeaderMayUseAnEndedNumber(t *testing.T) {
	testenv.Equal(t, inForce(holding(t, wire(5, 1, announce(1)), wire(5, 2), wire(6, 1, announce(1))), 0, 0), []ids.Order{1})
}

func TestTheNumberOfOrdersIsBounded(t *testing.T) {
	var orders []message.Order
	for i := range MaxOrders + 3 {
		orders = append(orders, message.Order{Number: ids.Order(i + 1), Expires: start.Add(time.Hour), Script: &message.Script{}})
	}
	b := holding(t, wire(1, 1, orders...))
	testenv.Equal(t, len(b.Orders(start)), MaxOrders)
	testenv.Equal(t, b.Dropped(), map[message.Drop]uint64{message.Flood: 3})
}

func TestOnlyTheLeadersRevocationResetsTheFence(t *testing.T) {
	b := holding(t, wire(1000, 1, announce(1)))
	b.Recheck(revoked{"y"}, revoked{"y"}.has)
	testenv.Equal(t, inForce(b, 0, 0), []ids.Order{1})
	testenv.WantError(t, give(b, wire(7, 1)), "deposed")
	b.Recheck(revoked{"x"}, revoked{"x"}.has)
	testenv.Equal(t, inForce(b, 0, 0), nil)
	testenv.Equal(t, give(b, wire(7, 1)), nil)
}

func TestNewAnnouncementsOfAPrefixAreKeptApart(t *testing.T) {
	const gap = 10 * time.Second
	b := holding(t, wire(1, 1, announce(1)))
	testenv.Equal(t, inForce(b, 0, gap), []ids.Order{1})
	testenv.Equal(t, give(b, wire(1, 2, announce(2))), nil)
	testenv.Equal(t, inForce(b, time.Second, gap), []ids.Order{2}) // no route changes
	b.Rule(start.Add(2*time.Second), "self", gap, func(message.Order) error { return errors.New("withdrawn by way of the guard") })
	testenv.Equal(t, inForce(b, 8*time.Second, gap), nil)
	testenv.Equal(t, inForce(b, 9*time.Second, gap), []ids.Order{2})
	testenv.Equal(t, inForce(b, time.Hour, gap), nil)
}

func TestAHoldEndsOrdersUntilACoordinatorRepeatsThem(t *testing.T) {
	b := holding(t, wire(1, 1, announce(1)))
	b.Hold(start.Add(time.Minute))
	testenv.Equal(t, inForce(b, 2*time.Minute, 0), nil)
	testenv.Equal(t, len(b.Orders(start)), 1) // the route checks still know it
	testenv.Equal(t, give(b, wire(1, 2, announce(1))), nil)
	testenv.Equal(t, inForce(b, 0, 0), nil)
	testenv.Equal(t, inForce(b, 2*time.Minute, 0), []ids.Order{1})
	b.Resume()
	testenv.Equal(t, inForce(b, 0, 0), []ids.Order{1})
}

func TestResumeForgetsTheTerm(t *testing.T) {
	b := holding(t, wire(9, 1))
	testenv.WantError(t, give(b, wire(8, 1)), "deposed")
	b.Resume()
	testenv.Equal(t, give(b, wire(8, 1)), nil)
}

func TestAHeartbeatNeedsNoWrite(t *testing.T) {
	b := holding(t, wire(1, 1, announce(1)))
	before := b.Version()
	testenv.Equal(t, give(b, wire(1, 2, announce(1))), nil)
	testenv.Equal(t, b.Version(), before)
	testenv.Equal(t, give(b, wire(1, 3)), nil)
	testenv.Equal(t, b.Version(), before+1)
}

// Every later release must read testdata/format1.json.
func TestASnapshotIsCheckedAgainWhenRead(t *testing.T) {
	b := holding(t, wire(5, 1, announce(1), announce(2)))
	b.Hold(start.Add(time.Minute))
	testenv.Equal(t, give(b, wire(5, 2, announce(2))), nil)
	fresh, err := b.Snapshot()
	testenv.Equal(t, err, nil)
	pinned, err := os.ReadFile("testdata/format1.json")
	testenv.Equal(t, err, nil)
	for _, text := range [][]byte{fresh, pinned} {
		restore := func(after time.Duration, v revoked) *Book {
			b, err := Restore(start.Add(after), v, text)
			testenv.Equal(t, err, nil)
			return b
		}
		b := restore(0, nil)
		testenv.Equal(t, inForce(b, 0, 0), nil)
		testenv.Equal(t, inForce(b, time.Minute, 0), []ids.Order{2})
		testenv.WantError(t, give(b, wire(4, 9)), "deposed")
		testenv.Equal(t, give(b, wire(5, 3, announce(1))), nil)
		testenv.Equal(t, len(b.Orders(start)), 0)
		testenv.Equal(t, restore(time.Hour, nil).Dropped(), map[message.Drop]uint64{message.Stale: 1})
		testenv.Equal(t, len(restore(0, revoked{"pop"}).Orders(start)), 0)
	}
	for text, damaged := range map[string]bool{`{"format":2,"orders":7}`: false, "{}": true, string(fresh[:40]): true} {
		_, err := Restore(start, revoked{}, []byte(text))
		testenv.Equal(t, []bool{err != nil, errors.Is(err, ErrDamaged)}, []bool{true, damaged})
	}
}
