package sbas

import (
	"cmp"
	"fmt"
	"net"
	"slices"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/backbone"
)

// remotes returns the members that the backbone reaches, by index.
func (cfg Config) remotes() []Member {
	if cfg.Backbone.SCIONDaemon == "" {
		return nil
	}
	remotes := slices.DeleteFunc(slices.Clone(cfg.Members), func(m Member) bool { return m.Name == cfg.Name })
	slices.SortFunc(remotes, func(a, b Member) int { return cmp.Compare(a.Index, b.Index) })
	return remotes
}

func (cfg Config) openBackbone(changed func()) (backbone.Backbone, error) {
	return backbone.OpenSCION(cfg.backboneConfig(changed), cfg.Backbone.SCIONDaemon)
}

func (cfg Config) backboneConfig(changed func()) backbone.Config {
	config := backbone.Config{PrivateKey: cfg.WireGuardKey, Address: cfg.self().SCION, Changed: changed, Logger: cfg.Logger}
	for _, member := range cfg.remotes() {
		config.Peers = append(config.Peers, backbone.Peer{Name: member.Name, Device: member.Device(), PublicKey: member.WireGuardKey, Address: member.SCION})
	}
	return config
}

func (c *checker) checkBackbone() {
	if len(c.remotes()) == 0 {
		return
	}
	_, _, err := net.SplitHostPort(c.Backbone.SCIONDaemon)
	c.require(err == nil, "the SCION daemon's address %q is not like 127.0.0.1:30255", c.Backbone.SCIONDaemon)
	self := c.self()
	c.require(len(self.internal()) > 0, "member %q needs an internal address for the backbone", c.Name)
	for _, member := range c.Members {
		who := fmt.Sprintf("member %q", member.Name)
		c.require(member.WireGuardKey != wgtypes.Key{}, "%s has no WireGuard public key", who)
		c.require(member.Internal4.IsValid() == self.Internal4.IsValid() && member.Internal6.IsValid() == self.Internal6.IsValid(),
			"%s needs internal addresses of the same families as member %q", who, c.Name)
		if address, err := backbone.ParseAddress(member.SCION); c.require(err == nil, "%s: %v", who, err) {
			c.unique(who, "the SCION address "+address.String())
		}
	}
}
