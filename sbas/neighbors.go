package sbas

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/sbas/internal/speaker"
	"outrider/sbas/tunnel"
)

// speakerConfig lists the sessions and what each may send.
func (cfg Config) speakerConfig() speaker.Config {
	self := cfg.self()
	var neighbors []speaker.Neighbor
	for _, upstream := range cfg.Upstreams {
		neighbors = append(neighbors, speaker.Neighbor{Kind: speaker.Upstream, Name: upstream.AS.String(), Address: upstream.Address, AS: upstream.AS})
	}
	for _, customer := range cfg.Customers {
		for _, address := range customer.Addresses {
			neighbors = append(neighbors, speaker.Neighbor{
				Kind: speaker.Customer, Name: customer.Name, Address: address, AS: customer.AS,
				Local: cfg.tunnelAddress(address), Accept: cfg.acceptFromCustomer(customer),
			})
		}
	}
	for _, member := range cfg.remotes() {
		for i, address := range member.internal() {
			neighbors = append(neighbors, speaker.Neighbor{
				Kind: speaker.PoP, Name: string(member.Name), Address: address, AS: cfg.AS,
				Local: self.internal()[i], Accept: cfg.acceptFromPoP,
				// GoBGP does not resolve connection collisions, so only one end connects.
				Passive: member.Index < self.Index,
			})
		}
	}
	// A router ID need only be unique in the AS; it is not an address.
	routerID := cmp.Or(self.Internal4, netip.AddrFrom4([4]byte{10, 255, 255, byte(self.Index)}))
	return speaker.Config{AS: cfg.AS, RouterID: routerID, Neighbors: neighbors, Logger: cfg.Logger, OnUpdate: cfg.OnUpdate}
}

func (cfg Config) acceptFromCustomer(customer Customer) func(netip.Prefix, speaker.Path) error {
	own := cfg.prefixesOf(customer.Name)
	return func(prefix netip.Prefix, path speaker.Path) error {
		if !slices.Contains(own, prefix) {
			return errors.New("it is not one of the customer's configured prefixes")
		}
		if len(path.ASes) == 0 || path.HasSet || slices.ContainsFunc(path.ASes, func(as ids.ASN) bool { return as != customer.AS }) {
			return fmt.Errorf("its path must hold %s and nothing else", customer.AS)
		}
		return nil
	}
}

func (cfg Config) acceptFromPoP(prefix netip.Prefix, _ speaker.Path) error {
	return cmp.Or(cfg.checkAnnounceable(prefix), cfg.checkSparesUpstreams(prefix))
}

// tunnelConfig holds each customer to its own source addresses.
func (cfg Config) tunnelConfig() tunnel.Config {
	config := tunnel.Config{
		Name: TunnelDevice, PrivateKey: cfg.WireGuardKey, ListenPort: cfg.Tunnel.ListenPort,
		Addresses: cfg.Tunnel.Addresses, Logger: cfg.Logger,
	}
	for _, customer := range cfg.Customers {
		allowed := append(hostPrefixes(customer.Addresses), cfg.prefixesOf(customer.Name)...)
		config.Peers = append(config.Peers, tunnel.Peer{PublicKey: customer.PublicKey, AllowedIPs: allowed})
	}
	return config
}
