package rtt

import (
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
)

// Homes numbers the home prefixes for an engine's tables. A prefix keeps its
// number while it stays. One that is given up comes round again only after all
// others, so that what the tables still hold of it is not taken for another's.
// A value is never changed.
type Homes struct {
	numbers  map[netip.Prefix]uint32
	prefixes map[uint32]netip.Prefix
	next     uint32
}

// With returns the numbering for another set of prefixes, with numbers below limit.
func (h *Homes) With(prefixes []netip.Prefix, limit uint32) (*Homes, error) {
	wanted := make([]netip.Prefix, len(prefixes))
	for i, prefix := range prefixes {
		if err := checkHome(prefix); err != nil {
			return nil, err
		}
		wanted[i] = prefix.Masked()
	}
	slices.SortFunc(wanted, netip.Prefix.Compare)
	if wanted = slices.Compact(wanted); len(wanted) > int(limit) {
		return nil, fmt.Errorf("%d home prefixes are too many: there is room for %d", len(wanted), limit)
	}
	next := &Homes{numbers: map[netip.Prefix]uint32{}, prefixes: map[uint32]netip.Prefix{}, next: h.next}
	for _, prefix := range wanted {
		if number, stays := h.numbers[prefix]; stays {
			next.numbers[prefix], next.prefixes[number] = number, prefix
		}
	}
	for _, prefix := range wanted {
		for _, numbered := next.numbers[prefix]; !numbered; next.next = (next.next + 1) % limit {
			if numbered = !next.prefixes[next.next].IsValid(); numbered {
				next.numbers[prefix], next.prefixes[next.next] = next.next, prefix
			}
		}
	}
	return next, nil
}

// Number returns a home prefix's number.
func (h *Homes) Number(prefix netip.Prefix) (uint32, bool) {
	number, ok := h.numbers[prefix]
	return number, ok
}

// Prefix returns the home prefix that has a number.
func (h *Homes) Prefix(number uint32) (netip.Prefix, bool) {
	prefix, ok := h.prefixes[number]
	return prefix, ok
}

// All yields each prefix with its number, in no order.
func (h *Homes) All() iter.Seq2[netip.Prefix, uint32] { return maps.All(h.numbers) }

// Len counts the prefixes.
func (h *Homes) Len() int { return len(h.numbers) }
