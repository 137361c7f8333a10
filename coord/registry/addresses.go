package registry

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

func family(addr netip.Addr) string {
	if addr.Is4() {
		return "IPv4"
	}
	return "IPv6"
}

// pick returns the first of held that is still usable, or else the lowest free address.
// A subnet's first and last address are never usable.
func pick(subnet netip.Prefix, held []netip.Addr, taken map[netip.Addr]bool) (netip.Addr, bool) {
	first := subnet.Masked().Addr()
	inner := func(addr netip.Addr) bool {
		return addr != first && subnet.Contains(addr) && subnet.Contains(addr.Next())
	}
	for _, addr := range held {
		if inner(addr) && !taken[addr] {
			return addr, true
		}
	}
	for addr := first.Next(); inner(addr); addr = addr.Next() {
		if !taken[addr] {
			return addr, true
		}
	}
	return netip.Addr{}, false
}

// subnet finds a heard PoP's tunnel address in the family of like.
func (f Federation) subnet(pop ids.PoP, like netip.Addr) (netip.Prefix, error) {
	for _, subnet := range f.Enrolments[pop].Tunnel.Addresses {
		if family(subnet.Addr()) == family(like) {
			return subnet, nil
		}
	}
	return netip.Prefix{}, fmt.Errorf("PoP %s takes no %s customers; its `tunnel.addresses` lack that family", pop, family(like))
}

// assignFromPools gives a customer without prefixes an address of each family that all its PoPs carry.
func (r *Registry) assignFromPools(now time.Time, f Federation, c *message.Customer) error {
	if !c.FromPool() {
		return nil
	}
	present := r.customers[c.Name].Addresses
	former, taken := r.poolUse(now, *c)
	var lacking error
	for _, pool := range f.Roster.Pools {
		// An address in use is never dropped. If a PoP lacks its family, assignTunnels says so.
		if i := slices.IndexFunc(present, pool.Contains); i >= 0 {
			c.Addresses = append(c.Addresses, present[i])
		} else if err := f.checkFamily(c.PoPs, pool.Addr()); err != nil {
			lacking = err
		} else if addr, found := pick(pool, former, taken); found {
			c.Addresses = append(c.Addresses, addr)
		} else if len(present) == 0 {
			return fmt.Errorf("the pool %s is full; an address is free again %d days after its customer left", pool, Quarantine/(24*time.Hour))
		} else {
			lacking = fmt.Errorf("the pool %s is full", pool)
		}
	}
	if len(c.Addresses) == 0 {
		return lacking
	}
	return nil
}

func (f Federation) checkFamily(pops []ids.PoP, like netip.Addr) error {
	for _, pop := range pops {
		if _, err := f.subnet(pop, like); err != nil {
			return err
		}
	}
	return nil
}

// poolUse returns the addresses that a customer has had, newest first, and those that others hold or lately held.
func (r *Registry) poolUse(now time.Time, c message.Customer) (former []netip.Addr, taken map[netip.Addr]bool) {
	taken = map[netip.Addr]bool{}
	for name, record := range r.records {
		mark(taken, r.customers[name].Addresses)
		for _, past := range slices.Backward(record.Past) {
			if name == c.Name && past.Owner.Equal(c.Owner()) {
				former = append(former, past.Addresses...)
			} else if now.Sub(past.Ended) < Quarantine {
				mark(taken, past.Addresses)
			}
		}
	}
	return former, taken
}

func mark(taken map[netip.Addr]bool, addrs []netip.Addr) {
	for _, addr := range addrs {
		taken[addr] = true
	}
}

func takenByConfig(offer *message.TunnelOffer) map[netip.Addr]bool {
	taken := map[netip.Addr]bool{}
	mark(taken, message.Map(offer.Addresses, netip.Prefix.Addr))
	for _, configured := range offer.Configured {
		mark(taken, configured.Addresses)
	}
	return taken
}

func addressesAt(c message.Customer, pop ids.PoP) []netip.Addr {
	if i := slices.Index(c.PoPs, pop); i >= 0 {
		return c.Tunnels[i].Addresses
	}
	return nil
}

// tunnelTo is a tunnel to a PoP that takes customers, without its inner addresses.
func (f Federation) tunnelTo(pop ids.PoP) message.Tunnel {
	member, _ := f.Roster.Member(pop)
	return message.Tunnel{PoP: pop, Endpoint: netip.AddrPortFrom(member.Address, f.Enrolments[pop].Tunnel.Port), PublicKey: member.PublicKey}
}

// assignTunnels gives a customer an address at each of its PoPs, in each family that it uses.
func (r *Registry) assignTunnels(f Federation, c *message.Customer) error {
	families := slices.SortedFunc(slices.Values(message.Map(c.Secure(), netip.Prefix.Addr)), netip.Addr.Compare)
	families = slices.CompactFunc(families, func(a, b netip.Addr) bool { return family(a) == family(b) })
	for _, pop := range c.PoPs {
		taken := takenByConfig(f.Enrolments[pop].Tunnel)
		for _, other := range r.others(c.Name) {
			mark(taken, addressesAt(other, pop))
		}
		tunnel := f.tunnelTo(pop)
		for _, like := range families {
			subnet, err := f.subnet(pop, like)
			if err != nil {
				return err
			}
			for _, earlier := range c.Tunnels {
				if slices.ContainsFunc(earlier.PoPAddresses, subnet.Overlaps) {
					return fmt.Errorf("the tunnel subnets of PoPs %s and %s overlap in %s, so one host cannot reach both; give each its own `tunnel.addresses`",
						earlier.PoP, pop, subnet.Masked())
				}
			}
			addr, found := pick(subnet, addressesAt(r.customers[c.Name], pop), taken)
			if !found {
				return fmt.Errorf("the tunnel subnet %s of PoP %s is full; widen its `tunnel.addresses`", subnet.Masked(), pop)
			}
			tunnel.PoPAddresses, tunnel.Addresses = append(tunnel.PoPAddresses, subnet), append(tunnel.Addresses, addr)
		}
		c.Tunnels = append(c.Tunnels, tunnel)
	}
	return nil
}
