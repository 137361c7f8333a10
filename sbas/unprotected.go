package sbas

import (
	"net"
	"net/netip"

	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
)

// ProbeMark is the firewall mark of packets that must take the unprotected path.
const ProbeMark = 0x4f520002

// The rules for marked packets, which come before the secure table's.
const (
	priorityProbeInternet = 7007 + iota
	priorityProbeUpstream
	priorityProbeEnd
)

// Announces reports whether this PoP offers its upstreams a route that covers
// a host, so that probes by the unprotected path would come straight back.
func (p *PoP) Announces(host netip.Addr) bool {
	offers := *p.offered.Load()
	for prefix := range around(hostPrefix(host.Unmap())) {
		if offers[prefix].Audience&speaker.Upstream != 0 {
			return true
		}
	}
	return false
}

// workingGateways returns the upstreams that are on a link that works, in the order of the config.
func (cfg Config) workingGateways(addresses []kernel.Address) (gateways []kernel.Gateway) {
	for _, upstream := range cfg.upstreamAddresses() {
		if own, ok := kernel.Facing(addresses, upstream); ok {
			if link, err := net.InterfaceByIndex(own.Link); err == nil && link.Flags&net.FlagRunning != 0 {
				gateways = append(gateways, kernel.Gateway{Address: upstream, Link: own.Link})
			}
		}
	}
	return gateways
}

// establishedGateways needs kernelMu.
func (p *PoP) establishedGateways() (gateways []kernel.Gateway) {
	for _, gateway := range p.host.gateways {
		if established, _ := p.rib.Session(gateway.Address); established {
			gateways = append(gateways, gateway)
		}
	}
	return gateways
}

// addUnprotected sends marked packets to an upstream even without its route:
// those of other PoPs' customers hold our own AS, so the Internet table lacks them.
func (p *plan) addUnprotected(cfg Config, f facts) {
	for _, family := range cfg.families() {
		marked := func(priority, table int) kernel.Rule {
			return kernel.Rule{Family: family, Priority: priority, Mark: ProbeMark, Table: table}
		}
		end := marked(priorityProbeEnd, 0)
		if !hasFamily(cfg.upstreamAddresses(), family) {
			end.Goto = priorityMain // the host's own routes are its way to the Internet
		}
		p.Rules = append(p.Rules, marked(priorityProbeInternet, kernel.TableInternet), marked(priorityProbeUpstream, kernel.TableUpstream), end)
		for _, gateway := range f.gateways {
			if kernel.FamilyOf(gateway.Address) == family {
				p.Routes = append(p.Routes, kernel.Route{Table: kernel.TableUpstream, To: family.Everything(), Action: kernel.Forward, Via: gateway})
				break
			}
		}
	}
	// Loose rp_filter drops an answer from an address to which there is no route, as from many a router.
	for _, public := range f.host.public {
		if public.Is4() {
			p.Rules = append(p.Rules, kernel.Rule{Family: kernel.IPv4, Priority: kernel.LastResortPriority, From: hostPrefix(public), In: "lo", Table: kernel.TableUpstream})
		}
	}
}
