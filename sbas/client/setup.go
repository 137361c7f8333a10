package client

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/message"
	"outrider/sbas/internal/kernel"
)

// Setup is what Connect and Print both work from.
type Setup struct {
	Profile
	// Dir holds the keys.
	Dir string
	// SBASOnly are prefixes of the profile that the PoPs must keep off the Internet.
	SBASOnly []netip.Prefix
	// Local are networks of the customer's, besides its secure prefixes and
	// connected subnets, that are reached without a tunnel.
	Local []netip.Prefix
}

// prepare checks the setup against this host and returns the private key.
func (s Setup) prepare() (wgtypes.Key, error) {
	if err := s.check(); err != nil {
		return wgtypes.Key{}, err
	}
	for _, prefix := range s.SBASOnly {
		if s.FromPool() {
			return wgtypes.Key{}, errors.New("--sbas-only needs a prefix of your own, and this profile has addresses from the pool")
		}
		if !slices.Contains(s.Prefixes, prefix) {
			return wgtypes.Key{}, fmt.Errorf("--sbas-only %s is not among the profile's prefixes: %s", prefix, join(s.Prefixes, ", "))
		}
	}
	if slices.ContainsFunc(s.Local, func(p netip.Prefix) bool { return p.Bits() == 0 }) {
		return wgtypes.Key{}, errors.New("--local with a default route would leave nothing for the tunnels; name your own networks")
	}
	for _, t := range s.Tunnels {
		// Without a route there is nothing to check; the uplink may come later.
		routes, _ := netlink.RouteGet(t.Endpoint.Addr().AsSlice())
		for _, route := range routes {
			source, _ := netip.AddrFromSlice(route.Src)
			if secure, loops := s.holding(source.Unmap()); loops {
				return wgtypes.Key{}, fmt.Errorf("this host reaches PoP %s from %s, which lies in the secure prefix %s, so the tunnel would loop; "+
					"give the route to %s a source address outside it", t.PoP, source.Unmap(), secure, t.Endpoint.Addr())
			}
		}
	}
	return s.privateKey(s.Dir)
}

const devicePrefix = "sbas-"

// deviceName differs between customers too, since all network namespaces share the userspace control sockets.
func (p Profile) deviceName(t message.Tunnel) string {
	sum := sha256.Sum256(slices.Concat(p.PublicKey[:], []byte(t.PoP)))
	return fmt.Sprintf("%s%.3s-%x", devicePrefix, t.PoP, sum[:3])
}

// deviceAddresses puts addresses from the pool on every device, so that they come and go with the tunnels.
func (p Profile) deviceAddresses(t message.Tunnel) []netip.Prefix {
	var addresses []netip.Prefix
	for _, l := range p.legs(t) {
		addresses = append(addresses, netip.PrefixFrom(l.own, l.bits))
	}
	return append(addresses, message.Map(p.Addresses, message.HostPrefix)...)
}

// routerID needs only to differ from the PoP's, and a tunnel may have no IPv4 address.
func (p Profile) routerID() netip.Addr {
	return netip.AddrFrom4([4]byte{10, p.PublicKey[0], p.PublicKey[1], p.PublicKey[2]})
}

// families returns those of the secure prefixes.
func (p Profile) families() []kernel.Family {
	families := message.Map(p.Secure(), familyOf)
	slices.Sort(families)
	return slices.Compact(families)
}

// staysHome returns the destinations of a family that never take a tunnel, apart from connected subnets.
func (s Setup) staysHome(family kernel.Family) []netip.Prefix {
	return only(family, slices.Concat(s.Prefixes, s.Local, []netip.Prefix{netip.MustParsePrefix("fe80::/10")}))
}

func familyOf(p netip.Prefix) kernel.Family { return kernel.FamilyOf(p.Addr()) }

func only(family kernel.Family, prefixes []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return familyOf(p) != family })
}
