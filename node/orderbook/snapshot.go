package orderbook

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// File is the snapshot's name in state_dir.
const File = "orders.json"

const format = 1

// ErrDamaged marks a snapshot that no release can read.
var ErrDamaged = errors.New("damaged")

type stored struct {
	Format    int                     `json:"format"`
	Fence     fence                   `json:"fence"`
	Orders    []storedOrder           `json:"orders,omitempty"`
	Ended     map[ids.Order]time.Time `json:"ended,omitempty"`
	HeldUntil time.Time               `json:"held_until,omitzero"`
}

type storedOrder struct {
	message.Seal
	Released bool `json:"released,omitempty"`
}

// Snapshot returns the orders as they were signed, the fence and the hold.
func (b *Book) Snapshot() ([]byte, error) {
	s := stored{Format: format, Fence: b.fence, Ended: b.ended, HeldUntil: b.heldUntil}
	for _, e := range b.entries {
		if w := e.signed; w != nil {
			s.Orders = append(s.Orders, storedOrder{message.Seal{Payload: w.GetPayload(), Certificate: w.GetCertificate(), Signature: w.GetSignature()}, e.released})
		}
	}
	return json.Marshal(s)
}

// Restore reads a snapshot, and checks its orders as if they had just come.
func Restore(now time.Time, v message.Verifier, text []byte) (*Book, error) {
	var s stored
	switch err := json.Unmarshal(text, &s); {
	case s.Format > format:
		return nil, fmt.Errorf("it has format %d, and this Outrider reads up to %d; upgrade it", s.Format, format)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	case s.Format < 1 || len(s.Orders) > MaxOrders:
		return nil, fmt.Errorf("%w: it is no list of orders", ErrDamaged)
	}
	b := New()
	b.fence, b.heldUntil = s.Fence, s.HeldUntil
	maps.Copy(b.ended, s.Ended)
	for _, o := range s.Orders {
		signed := o.Proto()
		if order, err := b.open(v, signed); err == nil && b.vet(now, order, false) == nil {
			b.entries = append(b.entries, entry{order, signed, o.Released})
		}
	}
	return b, nil
}
