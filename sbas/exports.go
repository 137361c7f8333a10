package sbas

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
)

// backupPrepends steer the Internet to a better PoP while there is one.
const backupPrepends = 3

// exports is everything that the speaker should offer, given the secure routes
// that are in the kernel, and why any announcement is left out.
func (in *imports) exports(secure secureTable, announcements []Announcement) (map[netip.Prefix]speaker.Advertisement, map[Announcement]error) {
	offers := map[netip.Prefix]speaker.Advertisement{}
	for _, subnet := range in.Tunnel.Addresses {
		offers[kernel.FamilyOf(subnet.Addr()).Everything()] = speaker.Advertisement{Origin: in.AS, Audience: speaker.Customer}
	}
	for _, pool := range in.Pools {
		if in.poolStands(pool, secure) {
			offers[pool] = speaker.Advertisement{Origin: in.AS, Audience: speaker.Upstream | speaker.Customer}
		}
	}
	for prefix := range in.candidates {
		if offer := in.offer(prefix); secure[prefix].owner != "" && offer.Audience != 0 {
			offers[prefix] = offer
		}
	}
	refused := map[Announcement]error{}
	origins := map[netip.Prefix]ids.ASN{}
	for _, announcement := range announcements {
		offer := offers[announcement.Prefix]
		earlier := origins[announcement.Prefix]
		if offer.Audience&speaker.PoP != 0 {
			earlier = offer.Origin // the other PoPs would hear the new origin too, and refuse it
		}
		if err := in.checkAnnouncement(announcement, secure, earlier); err != nil {
			refused[announcement] = err
			continue
		}
		origins[announcement.Prefix] = announcement.Origin
		offer.Origin, offer.OutsidePrepends = announcement.Origin, 0
		offer.Audience |= speaker.Upstream
		offers[announcement.Prefix] = offer
	}
	return offers, refused
}

func (in *imports) poolStands(pool netip.Prefix, secure secureTable) bool {
	_, routed := secure[pool]
	if !routed || in.checkValid(pool, in.AS) != nil {
		return false
	}
	// Cut off from the others, we would only swallow their customers' traffic.
	return !in.isolated || slices.ContainsFunc(in.Prefixes, func(home HomePrefix) bool {
		return pool.Overlaps(home.Prefix) && secure[home.Prefix].owner == in.Name
	})
}

// offer says how a secure prefix is advertised without an order.
func (in *imports) offer(prefix netip.Prefix) speaker.Advertisement {
	candidates := in.candidates[prefix]
	route := candidates[0]
	offer := speaker.Advertisement{Audience: speaker.Customer, SBASOnly: in.sbasOnly(prefix).IsValid(), OutsidePrepends: route.prepends}
	if place := slices.IndexFunc(candidates, func(c candidate) bool { return c.pop == in.Name }); place >= 0 {
		route = candidates[place]
		offer.Audience |= speaker.Upstream | speaker.PoP
		offer.InsidePrepends, offer.OutsidePrepends, offer.Always = route.prepends, route.prepends, route.always
		if place > 0 {
			offer.OutsidePrepends += backupPrepends
		}
	} else if slices.ContainsFunc(candidates, func(c candidate) bool { return c.always }) {
		offer.Audience |= speaker.Upstream
	}
	offer.Origin = route.origin
	switch {
	case in.pool(prefix).IsValid():
		offer.Audience &= speaker.PoP // the others hear of the pool
	case route.private:
		offer.Audience = speaker.Upstream
	}
	if offer.SBASOnly || route.inward {
		offer.Audience &^= speaker.Upstream
	}
	if offer.Audience&speaker.Upstream == 0 {
		offer.OutsidePrepends = 0
	}
	return offer
}

// sbasOnly returns a route that keeps prefix off the Internet, or the zero prefix.
// The owner of a wider prefix has no say over a part that is another's.
// Where we hear the customer ourselves, no other PoP speaks for it.
func (in *imports) sbasOnly(prefix netip.Prefix) netip.Prefix {
	firstHand := slices.ContainsFunc(slices.Concat(in.serving(prefix)...), func(c candidate) bool { return c.pop == in.Name })
	for wider := range around(prefix) {
		for _, c := range in.candidates[wider] {
			if c.sbasOnly && (c.pop == in.Name || !firstHand) && in.serves(c, wider, prefix) {
				return wider
			}
		}
	}
	return netip.Prefix{}
}

func (in *imports) checkAnnouncement(a Announcement, secure secureTable, earlierOrigin ids.ASN) error {
	if err := checkPrefix(a.Prefix); err != nil {
		return err
	}
	if err := in.checkAnnounceable(a.Prefix); err != nil {
		return err
	}
	_, covered := secure.covering(a.Prefix)
	pool, hidden := in.pool(a.Prefix), in.sbasOnly(a.Prefix)
	switch family := kernel.FamilyOf(a.Prefix.Addr()); {
	case a.Origin == 0:
		return errors.New("it has no origin AS")
	case earlierOrigin != 0 && earlierOrigin != a.Origin:
		return fmt.Errorf("it contradicts the announcement from %s", earlierOrigin)
	case !hasFamily(in.upstreamAddresses(), family):
		return fmt.Errorf("this PoP has no %s upstream", family)
	case pool.IsValid() && a.Prefix.IsSingleIP():
		return fmt.Errorf("a pool address is never announced; announce its pool %s", pool)
	case hidden.IsValid():
		return fmt.Errorf("its owner keeps %s off the Internet with the SBAS-only community", hidden)
	case in.rpkiInvalid(a.Prefix, a.Origin):
		return in.checkValid(a.Prefix, a.Origin)
	case !covered && !in.poolStands(pool, secure):
		return fmt.Errorf("%w: no secure route covers it, so we could not deliver it", ErrPending)
	}
	return nil
}
