package sbas

import (
	"cmp"
	"net/netip"
	"time"

	"outrider/sbas/internal/speaker"
	"outrider/sbas/tunnel"
)

const (
	upstreamHoldTime = 90 * time.Second
	// The backbone's probes find a dead PoP much sooner.
	popHoldTime = 9 * time.Second

	// The limits for upstreams are about twice and four times a full table.
	upstreamMaxPrefixes4, upstreamMaxPrefixes6 = 2_000_000, 1_000_000
	customerMaxPrefixes                        = 1000
	popMaxPrefixes                             = 50_000
)

func (cfg Config) neighbors() []speaker.Neighbor {
	self := cfg.self()
	var neighbors []speaker.Neighbor
	for _, upstream := range cfg.Upstreams {
		limit := upstreamMaxPrefixes4
		if upstream.Address.Is6() {
			limit = upstreamMaxPrefixes6
		}
		neighbors = append(neighbors, speaker.Neighbor{
			Kind: speaker.Upstream, Name: upstream.AS.String(), Address: upstream.Address, AS: upstream.AS,
			Password: upstream.Password, MaxPrefixes: cmp.Or(upstream.MaxPrefixes, limit),
			HoldTime: cmp.Or(upstream.HoldTime, upstreamHoldTime), RestartTime: upstream.GracefulRestart,
		})
	}
	for _, customer := range cfg.Customers {
		if customer.AS == 0 {
			continue
		}
		for _, address := range customer.Addresses {
			neighbors = append(neighbors, speaker.Neighbor{
				Kind: speaker.Customer, Name: customer.Name, Address: address, AS: customer.AS, Local: cfg.tunnelAddress(address),
				Password: customer.Password, MaxPrefixes: cmp.Or(customer.MaxPrefixes, customerMaxPrefixes), HoldTime: tunnel.HoldTime,
			})
		}
	}
	for _, member := range cfg.remotes() {
		password, _ := tunnel.SessionPassword(cfg.WireGuardKey, member.WireGuardKey) // validate has tried it
		for i, address := range member.internal() {
			neighbors = append(neighbors, speaker.Neighbor{
				Kind: speaker.PoP, Name: string(member.Name), Address: address, AS: cfg.AS, Local: self.internal()[i],
				Password: password, MaxPrefixes: popMaxPrefixes, HoldTime: popHoldTime,
				// GoBGP does not resolve connection collisions, so only one end connects.
				Passive: member.Index < self.Index,
			})
		}
	}
	return neighbors
}

func (s *settings) speakerConfig() speaker.Config {
	// A router ID need only be unique in the AS; it is not an address.
	routerID := cmp.Or(s.self().Internal4, netip.AddrFrom4([4]byte{10, 255, 255, byte(s.self().Index)}))
	return speaker.Config{AS: s.AS, RouterID: routerID, Neighbors: s.neighbors, Tunnel: s.Tunnel.Addresses, Logger: s.Logger, OnUpdate: s.OnUpdate}
}

// tunnelConfig has no peers: they follow from the plan.
func (cfg Config) tunnelConfig() tunnel.Config {
	return tunnel.Config{
		Name: TunnelDevice, PrivateKey: cfg.WireGuardKey, ListenPort: cfg.Tunnel.ListenPort,
		FirewallMark: tunnelMark, Addresses: cfg.Tunnel.Addresses, Logger: cfg.Logger,
	}
}
