package sbas

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/backbone"
	"outrider/sbas/internal/kernel"
)

// priorityUnderlay comes before every rule that can lead into the backbone.
const priorityUnderlay = 7006

// The bounds of BackboneConfig.MTU.
const minUnderlayMTU, maxUnderlayMTU = 1280, 65535

// ParseSCIONHop reads an entry of BackboneConfig.Allow or Deny, and returns it in its usual form.
func ParseSCIONHop(text string) (string, error) {
	hop, err := backbone.ParseHop(text)
	if err != nil {
		return "", err
	}
	return hop.String(), nil
}

func (b BackboneConfig) policy() (backbone.Policy, error) {
	var faults []error
	parse := func(texts []string) (hops []backbone.Hop) {
		for _, text := range texts {
			hop, err := backbone.ParseHop(text)
			hops, faults = append(hops, hop), append(faults, err)
		}
		return hops
	}
	policy := backbone.Policy{Allow: parse(b.Allow), Deny: parse(b.Deny)}
	return policy, errors.Join(faults...)
}

// socket is a member's end of the backbone.
func (b BackboneConfig) socket(member Member) string {
	if b.IP {
		return member.BackboneIP.String()
	}
	return member.SCION
}

// remotes returns the members that the backbone reaches, by index.
func (cfg Config) remotes() []Member {
	if cfg.Backbone.SCIONDaemon == "" && !cfg.Backbone.IP {
		return nil
	}
	remotes := slices.DeleteFunc(slices.Clone(cfg.Members), func(m Member) bool { return m.Name == cfg.Name })
	slices.SortFunc(remotes, func(a, b Member) int { return cmp.Compare(a.Index, b.Index) })
	return remotes
}

func (cfg Config) openBackbone(changed func(), barred func(backbone.Peer) bool) (backbone.Backbone, error) {
	config := cfg.backboneConfig(changed)
	config.Barred = barred
	if cfg.Backbone.IP {
		return backbone.OpenIP(config, cfg.Backbone.MTU)
	}
	policy, err := cfg.Backbone.policy()
	if err != nil {
		return nil, err
	}
	return backbone.OpenSCION(config, cfg.Backbone.SCIONDaemon, policy)
}

func (cfg Config) backboneConfig(changed func()) backbone.Config {
	config := backbone.Config{PrivateKey: cfg.WireGuardKey, Address: cfg.Backbone.socket(cfg.self()), Changed: changed, Logger: cfg.Logger}
	for _, member := range cfg.remotes() {
		config.Peers = append(config.Peers, backbone.Peer{Name: member.Name, Device: member.Device(), PublicKey: member.WireGuardKey, Address: cfg.Backbone.socket(member)})
	}
	return config
}

// underlayRules keep the packets that carry the backbone out of it, even where
// a secure prefix, a shift or a choice of egress covers their addresses.
func (cfg Config) underlayRules() (rules []kernel.Rule) {
	self, families := cfg.self(), cfg.families()
	exempt := func(from, to netip.Addr) {
		if !from.IsValid() || to.BitLen() != from.BitLen() || !slices.Contains(families, kernel.FamilyOf(from)) {
			return
		}
		rule := kernel.Rule{Family: kernel.FamilyOf(from), Priority: priorityUnderlay, In: "lo", From: hostPrefix(from), To: hostPrefix(to), Goto: priorityMain}
		if !slices.Contains(rules, rule) {
			rules = append(rules, rule)
		}
	}
	for _, member := range cfg.remotes() {
		// The links of a generated SCION network join the public addresses.
		exempt(self.Address, member.Address)
		if cfg.Backbone.IP {
			exempt(self.BackboneIP.Addr(), member.BackboneIP.Addr())
		}
	}
	return rules
}

// clampState takes the planned devices and our addresses towards the upstreams.
func (cfg Config) clampState(devices []kernel.Device, public []netip.Addr) kernel.ClampState {
	state := kernel.ClampState{MTUs: map[string]int{}}
	for _, device := range devices {
		state.MTUs[device.Name] = device.MTU
	}
	if len(cfg.remotes()) == 0 {
		return state
	}
	for _, home := range cfg.Prefixes {
		state.Homes = append(state.Homes, home.Prefix)
	}
	self := cfg.self()
	sources := append([]netip.Addr{self.Address}, public...)
	for _, own := range cfg.Tunnel.Addresses {
		sources = append(sources, own.Addr())
	}
	for _, internal := range self.internal() {
		if i := slices.IndexFunc(sources, func(a netip.Addr) bool { return a.BitLen() == internal.BitLen() }); i >= 0 {
			state.ErrorSources = append(state.ErrorSources, kernel.ErrorSource{Internal: internal, Public: sources[i]})
		}
	}
	return state
}

func (c *checker) checkBackbone() {
	if len(c.remotes()) == 0 {
		return
	}
	if c.Backbone.IP {
		c.checkIPBackbone()
	} else {
		c.checkSCIONBackbone()
	}
	self := c.self()
	c.require(len(self.internal()) > 0, "member %q needs an internal address for the backbone", c.Name)
	for _, member := range c.Members {
		who := fmt.Sprintf("member %q", member.Name)
		c.require(member.WireGuardKey != wgtypes.Key{}, "%s has no WireGuard public key", who)
		c.require(member.Internal4.IsValid() == self.Internal4.IsValid() && member.Internal6.IsValid() == self.Internal6.IsValid(),
			"%s needs internal addresses of the same families as member %q", who, c.Name)
	}
}

func (c *checker) checkSCIONBackbone() {
	_, _, err := net.SplitHostPort(c.Backbone.SCIONDaemon)
	c.require(err == nil, "the SCION daemon's address %q is not like 127.0.0.1:30255", c.Backbone.SCIONDaemon)
	c.require(c.Backbone.MTU == 0, "only the ip backbone takes an MTU: SCION paths tell their own")
	policy, err := c.Backbone.policy()
	c.require(err == nil, "the backbone's allow and deny lists: %v", err)
	for _, member := range c.Members {
		who := fmt.Sprintf("member %q", member.Name)
		address, err := backbone.ParseAddress(member.SCION)
		if !c.require(err == nil, "%s: %v", who, err) {
			continue
		}
		c.unique(who, "the SCION address "+address.String())
		for _, hop := range policy.Deny {
			c.require(member.Name != c.Name || !hop.Holds(address.IA), "the deny list's %s holds this PoP's own AS %s, which leaves no path", hop, address.IA)
		}
	}
}

func (c *checker) checkIPBackbone() {
	b, own := c.Backbone, c.self().BackboneIP.Addr()
	c.require(b.SCIONDaemon == "", "the backbone is either ip or scion: leave out the SCION daemon, or ip")
	c.require(len(b.Allow)+len(b.Deny) == 0, "the ip backbone cannot choose SCION paths: leave out the allow and deny lists")
	c.require(b.MTU == 0 || minUnderlayMTU <= b.MTU && b.MTU <= maxUnderlayMTU, "the backbone's MTU %d is not from %d to %d", b.MTU, minUnderlayMTU, maxUnderlayMTU)
	for _, member := range c.Members {
		who, host := fmt.Sprintf("member %q", member.Name), member.BackboneIP.Addr()
		usable := host.IsValid() && !host.IsUnspecified() && !host.IsMulticast() && !host.Is4In6() && host.Zone() == "" && member.BackboneIP.Port() != 0
		if !c.require(usable, "%s needs a socket on the ip backbone, like 198.19.200.1:30100", who) {
			continue
		}
		c.unique(who, "the backbone socket "+member.BackboneIP.String())
		c.require(!own.IsValid() || host.Is4() == own.Is4(), "%s needs a backbone socket of the same family as member %q", who, c.Name)
		c.require(!slices.ContainsFunc(c.Members, func(m Member) bool { return slices.Contains(m.internal(), host) }),
			"%s has its backbone socket on the internal address %s, which only the backbone itself reaches", who, host)
	}
}
