package sbas

import (
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// authority says which PoPs may deliver which prefixes.
type authority struct {
	byPrefix map[netip.Prefix][]Authorisation
	sorted   []netip.Prefix
}

// newAuthority adds to the federation's authorisations those of self's home prefixes that they do not yet give it.
func newAuthority(authorisations []Authorisation, self ids.PoP, homes []HomePrefix) authority {
	a := authority{byPrefix: map[netip.Prefix][]Authorisation{}}
	add := func(authorisation Authorisation) {
		if prefix := authorisation.Prefix.Masked(); prefix.IsValid() {
			a.byPrefix[prefix] = append(a.byPrefix[prefix], authorisation)
		}
	}
	for _, authorisation := range authorisations {
		add(authorisation)
	}
	// Widest first, since one that is added can hide another from the prefixes inside it.
	for _, home := range slices.SortedFunc(slices.Values(homes), func(a, b HomePrefix) int { return a.Prefix.Compare(b.Prefix) }) {
		if _, ok := a.rank(self, home.Prefix, home.Origin); !ok {
			add(Authorisation{Prefix: home.Prefix, Origin: home.Origin, PoPs: []ids.PoP{self}})
		}
	}
	a.sorted = slices.SortedFunc(maps.Keys(a.byPrefix), netip.Prefix.Compare)
	return a
}

// around yields prefix and then ever wider ones.
func around(prefix netip.Prefix) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		for bits := prefix.Bits(); bits >= 0; bits-- {
			if !yield(netip.PrefixFrom(prefix.Addr(), bits).Masked()) {
				return
			}
		}
	}
}

// longest returns the entry of the longest key that covers prefix.
func longest[V any](entries map[netip.Prefix]V, prefix netip.Prefix) (entry V, ok bool) {
	for key := range around(prefix) {
		if entry, ok = entries[key]; ok {
			break
		}
	}
	return entry, ok
}

// inside returns the more-specifics of prefix from a sorted list.
func inside(sorted []netip.Prefix, prefix netip.Prefix) []netip.Prefix {
	first, found := slices.BinarySearchFunc(sorted, prefix, netip.Prefix.Compare)
	if found {
		first++
	}
	end := first
	for end < len(sorted) && message.Covers(prefix, sorted[end]) {
		end++
	}
	return sorted[first:end]
}

// rank returns the place of pop in the most specific authorisation for a route, from 0 for the primary.
func (a authority) rank(pop ids.PoP, prefix netip.Prefix, origin ids.ASN) (rank int, ok bool) {
	covering, _ := longest(a.byPrefix, prefix)
	for _, authorisation := range covering {
		if i := slices.Index(authorisation.PoPs, pop); i >= 0 && (authorisation.Origin == 0 || authorisation.Origin == origin) {
			return i, true
		}
	}
	return 0, false
}

// check is rank with a reason.
func (a authority) check(pop ids.PoP, prefix netip.Prefix, origin ids.ASN) (int, error) {
	if rank, ok := a.rank(pop, prefix, origin); ok {
		return rank, nil
	}
	covering, ok := longest(a.byPrefix, prefix)
	if !ok {
		return 0, fmt.Errorf("%s is not authorised for it, nor is any PoP: its owner must enrol it", pop)
	}
	var pops []ids.PoP
	for _, authorisation := range covering {
		if slices.Contains(authorisation.PoPs, pop) {
			return 0, fmt.Errorf("origin %s is not authorised: %s is enrolled from %s", origin, authorisation.Prefix, authorisation.Origin)
		}
		pops = append(pops, authorisation.PoPs...)
	}
	return 0, fmt.Errorf("%s is not authorised for it: the owner of %s chose %v, and must enrol there to change that", pop, covering[0].Prefix, pops)
}
