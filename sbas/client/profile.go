package client

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/internal/yamlfile"
	"outrider/sbas/internal/kernel"
)

const profileVersion = 1

// Profile tells a customer how to connect. It holds no secret. All its text is
// names, numbers and addresses without zones, so it is safe to put in configs and commands.
type Profile struct {
	Name         string
	FederationAS ids.ASN
	// PublicKey is the customer's.
	PublicKey wgtypes.Key
	// AS and Prefixes are set for a customer with prefixes of its own, Addresses for one from the pool.
	AS        ids.ASN
	Prefixes  []netip.Prefix
	Addresses []netip.Addr
	// Tunnels lead to the primary PoP, then the backups.
	Tunnels []message.Tunnel
}

// FromPool says whether the customer brings no prefix.
func (p Profile) FromPool() bool { return len(p.Prefixes) == 0 }

// Secure returns the prefixes that the customer is reached at.
func (p Profile) Secure() []netip.Prefix {
	return slices.Concat(p.Prefixes, message.Map(p.Addresses, message.HostPrefix))
}

// MarshalProfile writes a customer's profile as YAML.
func MarshalProfile(c message.Customer, federation ids.ASN) []byte {
	var b bytes.Buffer
	fmt.Fprintf(&b, "# An Outrider customer's profile, for `outrider client connect` or `outrider client print`.\n# It holds no secret.\n")
	fmt.Fprintf(&b, "version: %d\nname: %q\npublic_key: %q\nfederation_as: %d\n", profileVersion, c.Name, c.WireGuardKey, federation)
	if c.FromPool() {
		fmt.Fprintf(&b, "addresses: %s\n", yamlList(c.Addresses))
	} else {
		fmt.Fprintf(&b, "as: %d\nprefixes: %s\n", c.AS, yamlList(c.Prefixes))
	}
	fmt.Fprintf(&b, "tunnels: # the primary first\n")
	for _, t := range c.Tunnels {
		fmt.Fprintf(&b, "  - pop: %q\n    endpoint: %q\n    public_key: %q\n", t.PoP, t.Endpoint, t.PublicKey)
		fmt.Fprintf(&b, "    pop_addresses: %s\n    addresses: %s\n", yamlList(t.PoPAddresses), yamlList(t.Addresses))
	}
	return b.Bytes()
}

func yamlList[T fmt.Stringer](values []T) string {
	return "[" + join(message.Map(values, func(value T) string { return fmt.Sprintf("%q", value) }), ", ") + "]"
}

// ReadProfile reads what MarshalProfile wrote.
func ReadProfile(name string) (Profile, error) {
	file, err := yamlfile.Open(name)
	if err != nil {
		return Profile{}, err
	}
	top := file.Root().Mapping("version", "name", "public_key", "federation_as", "as", "prefixes", "addresses", "tunnels")
	if version := yamlfile.Required(top.Get("version"), parse.Count); version > profileVersion {
		return Profile{}, fmt.Errorf("%s has format %d, and this Outrider reads up to %d; upgrade it", name, version, profileVersion)
	}
	if !top.Has("tunnels") && !top.Has("federation_as") {
		return Profile{}, fmt.Errorf("%s is not a customer's profile; an operator makes one with `outrider customers add`", name)
	}
	p := Profile{
		Name:         yamlfile.Required(top.Get("name"), parse.Name[string]),
		PublicKey:    yamlfile.Required(top.Get("public_key"), parse.WireGuardKey),
		FederationAS: yamlfile.Required(top.Get("federation_as"), ids.ParseASN),
		AS:           yamlfile.Optional(top.Get("as"), ids.ParseASN, 0),
		Prefixes:     yamlfile.Each(top.Get("prefixes"), parse.Prefix),
		Addresses:    yamlfile.Each(top.Get("addresses"), parseAddr),
	}
	for _, entry := range top.Get("tunnels").List() {
		t := entry.Mapping("pop", "endpoint", "public_key", "pop_addresses", "addresses")
		p.Tunnels = append(p.Tunnels, message.Tunnel{
			PoP:          yamlfile.Required(t.Get("pop"), parse.Name[ids.PoP]),
			Endpoint:     yamlfile.Required(t.Get("endpoint"), parseEndpoint),
			PublicKey:    yamlfile.Required(t.Get("public_key"), parse.WireGuardKey),
			PoPAddresses: yamlfile.Each(t.Get("pop_addresses"), parse.InterfaceAddr),
			Addresses:    yamlfile.Each(t.Get("addresses"), parseAddr),
		})
	}
	if err := file.Err(); err != nil {
		return Profile{}, err
	}
	if err := p.check(); err != nil {
		return Profile{}, fmt.Errorf("%s: %w", name, err)
	}
	return p, nil
}

// parseAddr refuses a zone, which may hold any text.
func parseAddr(text string) (netip.Addr, error) {
	addr, err := parse.Addr(text)
	if err == nil && (addr.Zone() != "" || !addr.IsGlobalUnicast()) {
		return netip.Addr{}, fmt.Errorf("%q is not a routable address", text)
	}
	return addr, err
}

func parseEndpoint(text string) (netip.AddrPort, error) {
	endpoint, err := netip.ParseAddrPort(text)
	if err != nil || endpoint.Port() == 0 {
		return netip.AddrPort{}, fmt.Errorf(`%q is not an address and port; write it like 192.0.2.1:51820 or "[2001:db8::1]:51820"`, text)
	}
	addr, err := parseAddr(endpoint.Addr().String())
	return netip.AddrPortFrom(addr, endpoint.Port()), err
}

func (p Profile) check() error {
	switch {
	case p.FromPool() == (len(p.Addresses) == 0) || p.FromPool() != (p.AS == 0):
		return errors.New("it needs either `as` and `prefixes`, or `addresses` from the pool")
	case p.AS == p.FederationAS:
		return fmt.Errorf("the customer and the federation are both %s", p.AS)
	case len(p.Tunnels) == 0 || len(p.Tunnels) > message.MaxCustomerPoPs:
		return fmt.Errorf("it needs from 1 to %d tunnels", message.MaxCustomerPoPs)
	}
	for i, t := range p.Tunnels {
		if slices.ContainsFunc(p.Tunnels[:i], func(other message.Tunnel) bool { return other.PoP == t.PoP }) {
			return fmt.Errorf("it has two tunnels to PoP %s", t.PoP)
		}
		if secure, loops := p.holding(t.Endpoint.Addr()); loops {
			return fmt.Errorf("the endpoint of PoP %s, %s, lies in the secure prefix %s, so the tunnel would loop", t.PoP, t.Endpoint.Addr(), secure)
		}
		for _, subnet := range t.PoPAddresses {
			if slices.ContainsFunc(p.Tunnels, func(other message.Tunnel) bool { return subnet.Contains(other.Endpoint.Addr()) }) {
				return fmt.Errorf("the subnet inside the tunnel to PoP %s, %s, holds a PoP's endpoint, so a tunnel would loop", t.PoP, subnet.Masked())
			}
		}
		if len(p.legs(t)) == 0 {
			return fmt.Errorf("the tunnel to PoP %s needs `addresses` inside the subnets of its `pop_addresses`, in the family of a secure prefix", t.PoP)
		}
	}
	return nil
}

// holding finds the secure prefix that an address lies in.
func (p Profile) holding(addr netip.Addr) (netip.Prefix, bool) {
	for _, secure := range p.Secure() {
		if secure.Contains(addr) {
			return secure, true
		}
	}
	return netip.Prefix{}, false
}

// leg is one address family of one tunnel.
type leg struct {
	own, pop netip.Addr
	// bits is the length of the subnet that holds both.
	bits int
}

func (l leg) family() kernel.Family { return kernel.FamilyOf(l.pop) }

// legs returns the families that both the tunnel and the customer have.
func (p Profile) legs(t message.Tunnel) []leg {
	var legs []leg
	for _, pop := range t.PoPAddresses {
		if own := slices.IndexFunc(t.Addresses, pop.Contains); own >= 0 && slices.Contains(p.families(), familyOf(pop)) {
			legs = append(legs, leg{t.Addresses[own], pop.Addr(), pop.Bits()})
		}
	}
	return legs
}
