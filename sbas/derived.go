package sbas

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
)

// TunnelDevice is the name of the customers' WireGuard device.
const TunnelDevice = "outrider-cust"

// Device returns the name of the backbone device that leads to the member.
func (m Member) Device() string { return "outrider-b" + strconv.Itoa(m.Index) }

func (m Member) internal() []netip.Addr {
	return slices.DeleteFunc([]netip.Addr{m.Internal4, m.Internal6}, func(a netip.Addr) bool { return !a.IsValid() })
}

func (cfg Config) self() Member {
	for _, member := range cfg.Members {
		if member.Name == cfg.Name {
			return member
		}
	}
	return Member{}
}

// tunnelAddress returns our address on the tunnel's subnet that holds a customer's.
func (cfg Config) tunnelAddress(customer netip.Addr) netip.Addr {
	for _, own := range cfg.Tunnel.Addresses {
		if own.Contains(customer) {
			return own.Addr()
		}
	}
	return netip.Addr{}
}

func (cfg Config) upstreamAddresses() []netip.Addr {
	var addresses []netip.Addr
	for _, upstream := range cfg.Upstreams {
		addresses = append(addresses, upstream.Address)
	}
	return addresses
}

// endpoint is an address at which tunnels end.
type endpoint struct {
	address netip.Addr
	what    string
}

func (cfg Config) endpoints() (endpoints []endpoint) {
	add := func(address netip.Addr, what string, member ids.PoP) {
		if address.IsValid() {
			endpoints = append(endpoints, endpoint{address.Unmap().WithZone(""), what + " of " + string(member)})
		}
	}
	for _, member := range cfg.Members {
		_, host, _ := strings.Cut(member.SCION, ",")
		socket, _ := netip.ParseAddrPort(host)
		add(member.Address, "the public address", member.Name)
		add(member.BackboneIP.Addr(), "the backbone endpoint", member.Name)
		add(socket.Addr(), "the backbone endpoint", member.Name)
	}
	daemon, _ := netip.ParseAddrPort(cfg.Backbone.SCIONDaemon)
	add(daemon.Addr(), "the SCION daemon", cfg.Name)
	return endpoints
}

// attachedPrefixes returns the home prefixes behind the main table.
func (cfg Config) attachedPrefixes() []netip.Prefix {
	var prefixes []netip.Prefix
	for _, home := range cfg.Prefixes {
		if home.Customer == "" {
			prefixes = append(prefixes, home.Prefix)
		}
	}
	return prefixes
}

// forwardedFamilies are those in which the PoP carries others' packets.
func (cfg Config) forwardedFamilies() []kernel.Family {
	addresses := cfg.upstreamAddresses()
	for _, home := range cfg.Prefixes {
		addresses = append(addresses, home.Prefix.Addr())
	}
	for _, pool := range cfg.Pools {
		addresses = append(addresses, pool.Addr())
	}
	for _, customer := range cfg.Customers {
		addresses = append(addresses, customer.Addresses...)
	}
	return slices.DeleteFunc([]kernel.Family{kernel.IPv4, kernel.IPv6}, func(f kernel.Family) bool { return !hasFamily(addresses, f) })
}

// families are those in which the PoP has routes and rules.
func (cfg Config) families() []kernel.Family {
	families := cfg.forwardedFamilies()
	if len(cfg.remotes()) > 0 {
		for _, address := range cfg.self().internal() {
			families = append(families, kernel.FamilyOf(address))
		}
	}
	for _, subnet := range cfg.Tunnel.Addresses {
		families = append(families, kernel.FamilyOf(subnet.Addr()))
	}
	slices.Sort(families)
	return slices.Compact(families)
}

func hasFamily(addresses []netip.Addr, family kernel.Family) bool {
	return slices.ContainsFunc(addresses, func(a netip.Addr) bool { return kernel.FamilyOf(a) == family })
}

func hostPrefix(address netip.Addr) netip.Prefix { return netip.PrefixFrom(address, address.BitLen()) }

func hostPrefixes(addresses []netip.Addr) []netip.Prefix {
	var prefixes []netip.Prefix
	for _, address := range addresses {
		prefixes = append(prefixes, hostPrefix(address))
	}
	return prefixes
}
