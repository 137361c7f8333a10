package sbas

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
	"outrider/sbas/tunnel"
)

const (
	// tunnelMark is on the encrypted packets to customers.
	tunnelMark = 0x4f520001
	// WireGuard has no events.
	tunnelPollInterval = 250 * time.Millisecond
	// spoofMemory is how long spoofed packets are reported after the last.
	spoofMemory = 15 * time.Minute
)

type customerFacts struct {
	tunnelFacts
	routes []speaker.Route
	// cut is set while its endpoint is in a secure prefix.
	cut bool
}

type tunnelFacts struct {
	endpoint netip.Addr
	// fresh says that WireGuard's session stands, and quiet that nothing has come for a hold time.
	fresh, quiet bool
}

// peerWatch follows one customer's WireGuard peer.
type peerWatch struct {
	tunnelFacts
	received int64
	heard    time.Time
	spoofed  spoofCount
}

// spoofCount follows a device's counter of spoofed packets.
type spoofCount struct {
	counter, packets uint64
	last             time.Time
}

func (c spoofCount) observe(counter uint64, ignore bool, now time.Time) spoofCount {
	if counter > c.counter && !ignore {
		c.packets, c.last = c.packets+counter-c.counter, now
	} else if now.Sub(c.last) > spoofMemory {
		c.packets = 0
	}
	c.counter = counter
	return c
}

// observe does not count as spoofed what a customer sends while it is cut off.
func (w peerWatch) observe(state tunnel.PeerState, cut bool, now time.Time) peerWatch {
	if state.Received != w.received {
		w.heard = now
	}
	w.received, w.spoofed = state.Received, w.spoofed.observe(state.Spoofed, cut, now)
	w.tunnelFacts = tunnelFacts{
		endpoint: state.Endpoint.Addr(),
		fresh:    now.Sub(state.Handshake) < device.RejectAfterTime, quiet: now.Sub(w.heard) >= tunnel.HoldTime,
	}
	return w
}

// watchTunnel keeps p.watches up to date until ctx ends.
func (p *PoP) watchTunnel(ctx context.Context) error {
	tick := time.NewTicker(tunnelPollInterval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
		// A device that is gone is the reconciler's to report.
		if state, err := p.tunnel.State(); err == nil && p.observeTunnel(state, time.Now()) {
			p.requestReconcile()
		}
	}
}

func (p *PoP) observeTunnel(state tunnel.State, now time.Time) (changed bool) {
	p.kernelMu.Lock()
	defer p.kernelMu.Unlock()
	watches := map[wgtypes.Key]peerWatch{}
	for key, peer := range state.Peers {
		before := p.watches[key]
		watches[key] = before.observe(peer, len(p.peers[key]) == 0, now)
		changed = changed || watches[key].tunnelFacts != before.tunnelFacts
	}
	p.watches, p.spoofedByUnknown = watches, p.spoofedByUnknown.observe(state.Spoofed, false, now)
	p.reportRefusals()
	return changed
}

// addCustomers validates the routes. It cuts off each customer whose endpoint is in
// a secure prefix, and never the prefix: anyone can send from a forged address.
func (p *plan) addCustomers(cfg Config, f facts) {
	// Judging with all routes in place keeps a customer's own cut from lifting it.
	p.imports = cfg.validateRoutes(f)
	if len(cfg.Tunnel.Addresses) == 0 {
		return
	}
	forbidden := map[netip.Prefix]netip.Prefix{}
	for _, prefix := range slices.Concat(p.imports.shared(), cfg.Pools) {
		forbidden[prefix] = prefix
	}
	for prefix, home := range p.imports.homes {
		if home.Customer != "" {
			forbidden[prefix] = prefix
		}
	}
	var cuts []Refusal
	f.customers = maps.Clone(f.customers)
	for _, name := range slices.Sorted(maps.Keys(f.customers)) {
		customer := f.customers[name]
		if prefix, secure := longest(forbidden, hostPrefix(customer.endpoint.WithZone(""))); secure {
			customer.cut = true
			f.customers[name] = customer
			cuts = append(cuts, Refusal{Kind: KindCustomer, From: name, Reason: fmt.Sprintf(
				"its tunnel endpoint %s is inside the secure prefix %s, and would loop: connect from an address outside", customer.endpoint, prefix)})
		}
	}
	if len(cuts) > 0 {
		p.imports = cfg.validateRoutes(f)
		p.imports.refusals = append(cuts, p.imports.refusals...)
	}
	p.peers = p.imports.sources(f)
	p.Devices = append(p.Devices, kernel.Device{Name: TunnelDevice, MTU: tunnel.MTU, Addresses: cfg.Tunnel.Addresses})
	// These stop a loop from its first packet, before we have seen that an endpoint has moved.
	for _, subnet := range cfg.Tunnel.Addresses {
		forbidden[subnet.Masked()] = subnet
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(forbidden), netip.Prefix.Compare) {
		p.Routes = append(p.Routes, kernel.Route{Table: kernel.TableEndpoints, To: prefix, Action: kernel.Unreachable})
	}
	for _, family := range cfg.families() {
		p.Rules = append(p.Rules, kernel.Rule{Family: family, Priority: priorityEndpoints, Mark: tunnelMark, Table: kernel.TableEndpoints})
	}
}

// sources returns what each customer may send from: its tunnel addresses and
// its valid prefixes, without the parts that are someone else's.
func (in *imports) sources(f facts) map[wgtypes.Key][]netip.Prefix {
	owned := map[string][]netip.Prefix{}
	for prefix, home := range in.homes {
		owned[home.Customer] = append(owned[home.Customer], prefix)
	}
	for prefix, candidates := range in.candidates {
		for _, c := range candidates {
			owned[c.customer] = append(owned[c.customer], prefix)
		}
	}
	claims := slices.Concat(in.authority.sorted, in.Pools, slices.Collect(maps.Keys(in.homes)))
	slices.SortFunc(claims, netip.Prefix.Compare)
	claims = slices.Compact(claims)
	sources := map[wgtypes.Key][]netip.Prefix{}
	for _, customer := range in.Customers {
		var set netipx.IPSetBuilder
		// Without RPKI data we can carry nothing, and a tunnel that answered would draw the customer from its backup.
		if !f.customers[customer.Name].cut && in.VRPs != nil {
			// Widest first, so that its own prefix inside another's comes back.
			for _, prefix := range slices.SortedFunc(slices.Values(append(hostPrefixes(customer.Addresses), owned[customer.Name]...)), netip.Prefix.Compare) {
				set.AddPrefix(prefix)
				for _, part := range inside(claims, prefix) {
					home, ours := in.homes[part]
					if _, authorised := in.authority.rank(in.Name, part, customer.AS); !authorised || ours && home.Customer != customer.Name || in.pool(part).IsValid() {
						set.RemovePrefix(part)
					}
				}
			}
		}
		all, _ := set.IPSet() // it fails only for invalid prefixes
		sources[customer.PublicKey] = all.Prefixes()
	}
	return sources
}

// syncPeers touches only the peers that change. It needs kernelMu.
func (p *PoP) syncPeers(want map[wgtypes.Key][]netip.Prefix) error {
	var set []tunnel.Peer
	var remove []wgtypes.Key
	for key, sources := range want {
		if have, ok := p.peers[key]; !ok || p.peersInDoubt || !slices.Equal(have, sources) {
			set = append(set, tunnel.Peer{PublicKey: key, AllowedIPs: sources})
		}
	}
	for key := range p.peers {
		if _, keep := want[key]; !keep {
			remove = append(remove, key)
		}
	}
	if len(set)+len(remove) == 0 {
		return nil
	}
	err := p.tunnel.ChangePeers(set, remove)
	if p.peersInDoubt = err != nil; p.peersInDoubt {
		maps.Copy(p.peers, want) // any of them may be on the device now
	} else {
		p.peers = maps.Clone(want)
	}
	return err
}
