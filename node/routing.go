package node

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"

	"outrider/internal/bgp"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/routes"
	"outrider/sbas"
)

// onBackbone says whether a backbone of this kind reaches the member.
func onBackbone(m identity.Member, kind string) bool {
	return kind == config.BackboneSCION && m.SCION != "" || kind == config.BackboneIP && m.BackboneIP.IsValid()
}

func (p *Plan) routingConfig(log *slog.Logger) sbas.Config {
	cfg, id := p.Config, p.Identity
	pops := slices.DeleteFunc(id.Roster.PoPs(), func(m identity.Member) bool { return !onBackbone(m, cfg.Backbone.Kind) && m.Name != id.Name })
	return sbas.Config{
		Name: id.Name, AS: id.Roster.AS, WireGuardKey: id.WireGuardKey, Pools: id.Roster.Pools, Logger: log,
		OnUpdate: func(u *bgp.Update) { p.heard(u) },
		Members: message.Map(pops, func(m identity.Member) sbas.Member {
			v4, v6 := id.Roster.InternalAddrs(m)
			return sbas.Member{
				Name: m.Name, Index: m.Index, Internal4: v4, Internal6: v6, WireGuardKey: m.PublicKey,
				SCION: m.SCION, BackboneIP: m.BackboneIP, Address: m.Address,
			}
		}),
		Upstreams: message.Map(cfg.Upstreams, func(u config.Upstream) sbas.Upstream { return sbas.Upstream(u) }),
		Registry:  p.registryOf(cfg),
		Tunnel:    sbas.TunnelConfig(cfg.Tunnel),
		Backbone: sbas.BackboneConfig{
			SCIONDaemon: cfg.Backbone.SCIONDaemon, Allow: cfg.Backbone.Allow, Deny: cfg.Backbone.Deny,
			IP: cfg.Backbone.Kind == config.BackboneIP, MTU: cfg.Backbone.MTU,
		},
		Egress: sbas.EgressConfig{
			Metric: sbas.Metric(cfg.Egress.Metric), Avoid: cfg.Egress.Avoid, Distrust: cfg.Egress.Distrust,
			Hosts: func() []netip.Addr { return p.activeHosts() },
		},
	}
}

// registryOf still lacks the authorisations and the VRPs.
func (p *Plan) registryOf(cfg config.Config) sbas.Registry {
	return sbas.Registry{
		Prefixes: message.Map(cfg.Prefixes, func(home config.Prefix) sbas.HomePrefix {
			return sbas.HomePrefix{Prefix: home.Prefix, Origin: cmp.Or(home.Origin, p.Identity.Roster.AS), Customer: home.Customer, Always: home.Always}
		}),
		Customers: message.Map(cfg.Customers, func(c config.Customer) sbas.Customer { return sbas.Customer(c) }),
	}
}

// secureParts returns the more-specifics of our home prefixes that their owners announce through
// the federation, which the route checks would otherwise take for hijacks.
func (n *Node) secureParts() (own []routes.Own) {
	if n.routing == nil {
		return nil
	}
	as, homes := n.Identity.Roster.AS, n.settings.Load().cfg.Prefixes
	for _, secure := range n.routing.SecurePrefixes() {
		var home config.Prefix
		for _, candidate := range homes {
			if message.Covers(candidate.Prefix, secure) && candidate.Prefix.Bits() > home.Prefix.Bits() {
				home = candidate
			}
		}
		if home.Prefix.IsValid() && home.Prefix != secure {
			own = append(own, routes.Own{Prefix: secure, Tail: slices.Compact([]ids.ASN{as, cmp.Or(home.Origin, as)})})
		}
	}
	return own
}

func addressesOf(roster identity.Roster) map[netip.Addr]bool {
	addresses := map[netip.Addr]bool{}
	for _, member := range roster.Members {
		addresses[member.Address] = true
	}
	return addresses
}
