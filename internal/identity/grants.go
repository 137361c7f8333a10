package identity

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"outrider/internal/ids"
)

// Grant lets a PoP redistribute prefixes from its config file, and returns all that it then may.
func Grant(dir string, name ids.PoP, prefixes []netip.Prefix) ([]netip.Prefix, error) {
	return amendGrants(dir, name, func(granted []netip.Prefix) ([]netip.Prefix, error) { return union(granted, prefixes), nil })
}

// Revoke takes back prefixes, each exactly as it was granted, and returns those that are left.
func Revoke(dir string, name ids.PoP, prefixes []netip.Prefix) ([]netip.Prefix, error) {
	return amendGrants(dir, name, func(granted []netip.Prefix) ([]netip.Prefix, error) {
		for _, prefix := range prefixes {
			if !slices.Contains(granted, prefix) {
				return nil, fmt.Errorf("%s has no grant of exactly %s; it has %v", name, prefix, granted)
			}
		}
		return slices.DeleteFunc(granted, func(p netip.Prefix) bool { return slices.Contains(prefixes, p) }), nil
	})
}

func amendGrants(dir string, name ids.PoP, change func([]netip.Prefix) ([]netip.Prefix, error)) (granted []netip.Prefix, err error) {
	err = amend(dir, func(r *draft) (err error) {
		i := slices.IndexFunc(r.Members, func(m Member) bool { return m.Name == name })
		if i < 0 {
			return fmt.Errorf("the federation has no member named %s", name)
		}
		if granted, err = change(r.Members[i].Prefixes); err != nil {
			return err
		}
		r.Members[i].Prefixes = granted
		return r.checkRouting(r.Members[i])
	})
	return granted, err
}

func union(prefixes, more []netip.Prefix) []netip.Prefix {
	for _, prefix := range more {
		if !slices.Contains(prefixes, prefix) {
			prefixes = append(prefixes, prefix)
		}
	}
	return prefixes
}

// AddPool gives the federation in dir a pool for a family that has none.
func AddPool(dir string, pool netip.Prefix) error {
	return amend(dir, func(r *draft) error { return r.addPool(pool) })
}

// minPoolHostBits leaves addresses between a pool's first and last, which no customer gets.
const minPoolHostBits = 2

func (r *Roster) addPool(pool netip.Prefix) error {
	switch {
	case r.AS == 0:
		return errors.New("a pool needs a federation with an AS to announce it; make one with `outrider federation init --as`")
	case !pool.Addr().IsGlobalUnicast() || pool.Bits() == 0:
		return fmt.Errorf("%s cannot be a pool; give a prefix that the federation holds", pool)
	case pool.Addr().BitLen()-pool.Bits() < minPoolHostBits:
		return fmt.Errorf("the pool %s is too small to hold a customer's address", pool)
	case r.OverlapsInternal(pool):
		return fmt.Errorf("the pool %s overlaps an internal prefix, %s or %s", pool, r.Internal4, r.Internal6)
	}
	for _, other := range r.Pools {
		if other.Addr().Is4() == pool.Addr().Is4() {
			return fmt.Errorf("a federation has one pool a family, so not both %s and %s", other, pool)
		}
	}
	r.Pools = append(r.Pools, pool)
	for _, m := range r.Members {
		if err := r.checkRouting(m); err != nil {
			return err
		}
	}
	return nil
}

// OverlapsInternal says whether a prefix shares an address with the internal prefixes.
func (r Roster) OverlapsInternal(prefix netip.Prefix) bool {
	return prefix.Overlaps(r.Internal4) || prefix.Overlaps(r.Internal6)
}

// checkRouting holds a member's addresses and grants against the federation's own prefixes.
func (r Roster) checkRouting(m Member) error {
	if !m.PoP && (len(m.Prefixes) > 0 || m.BackboneIP.IsValid()) {
		return fmt.Errorf("%s is no PoP, so it takes no prefixes and no backbone address", m.Name)
	}
	if r.OverlapsInternal(netip.PrefixFrom(m.BackboneIP.Addr(), m.BackboneIP.Addr().BitLen())) {
		return fmt.Errorf("%s's backbone address %s lies in an internal prefix, which the backbone itself carries", m.Name, m.BackboneIP)
	}
	if i := slices.IndexFunc(m.Prefixes, r.OverlapsInternal); i >= 0 {
		return fmt.Errorf("%s's prefix %s overlaps an internal prefix, %s or %s", m.Name, m.Prefixes[i], r.Internal4, r.Internal6)
	}
	for _, pool := range r.Pools {
		for _, addr := range []netip.Addr{m.Address, m.BackboneIP.Addr()} {
			if pool.Contains(addr) {
				return fmt.Errorf("%s's address %s lies in the pool %s, so a tunnel to it would loop", m.Name, addr, pool)
			}
		}
		if i := slices.IndexFunc(m.Prefixes, pool.Overlaps); i >= 0 {
			return fmt.Errorf("%s's prefix %s overlaps the pool %s", m.Name, m.Prefixes[i], pool)
		}
	}
	return nil
}
