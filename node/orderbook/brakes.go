package orderbook

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// Ruling says whether an order is to be carried out now.
type Ruling struct {
	Order message.Order
	// Refusal is nil if it is.
	Refusal error
}

// Rule passes the orders that are self's to carry out through the hold, check and the pace of
// announcements. The caller must put in force what it lets through. Gap is Policy.AnnounceGap.
func (b *Book) Rule(now time.Time, self ids.PoP, gap time.Duration, check func(message.Order) error) (rulings []Ruling) {
	// A little under the coordinator's own gap, so that delays on the way do not hold up a lawful order.
	gap -= gap / 10
	maps.DeleteFunc(b.began, func(_ netip.Prefix, began time.Time) bool { return now.Sub(began).Abs() >= gap })
	announced := map[netip.Prefix]bool{}
	for _, e := range b.entries {
		a := e.Announce
		if !now.Before(e.Expires) || a != nil && a.OwnerOnly && a.Enrolment.PoP != self {
			continue // another's own announcement is sent only so that the route checks know it
		}
		var err error
		switch {
		case b.Held(now):
			err = fmt.Errorf("this PoP's operator has put mitigation on hold until %s UTC", b.heldUntil.UTC().Format(time.DateTime))
		case e.released:
			err = errors.New("this PoP's operator has released it")
		default:
			err = check(e.Order)
		}
		if err == nil && a != nil && !announced[a.Target] {
			err = b.pace(now, a.Target, gap)
			announced[a.Target] = err == nil
		}
		rulings = append(rulings, Ruling{e.Order, err})
	}
	b.announced = announced
	return rulings
}

func (b *Book) pace(now time.Time, target netip.Prefix, gap time.Duration) error {
	if b.announced[target] {
		return nil
	}
	if _, lately := b.began[target]; lately {
		return fmt.Errorf("%s was announced less than %s ago, so it waits; see this PoP's `coordinator.announce_interval`", target, gap)
	}
	b.began[target] = now
	return nil
}

// Hold ends all orders here, and refuses every order until a time.
func (b *Book) Hold(until time.Time) {
	for i := range b.entries {
		b.entries[i].released = true
	}
	b.heldUntil = until
	b.version++
}

// Resume ends the hold. The orders that it ended return only when a coordinator repeats them.
// It also forgets the term, which a stolen coordinator may have driven above that of a restored cluster.
func (b *Book) Resume() {
	b.heldUntil, b.fence = time.Time{}, fence{}
	b.version++
}

// Held says whether a hold is in force.
func (b *Book) Held(now time.Time) bool { return now.Before(b.heldUntil) }

// HeldUntil returns the end of the last hold.
func (b *Book) HeldUntil() time.Time { return b.heldUntil }
