package sbas

import (
	"context"
	"net"
	"net/netip"

	"outrider/internal/message"
	"outrider/sbas/internal/kernel"
)

func (p *PoP) checkHost() error {
	if err := kernel.RequirePrivileges(); err != nil {
		return err
	}
	for _, family := range p.config().forwardedFamilies() {
		if err := kernel.RequireForwarding(family); err != nil {
			return err
		}
	}
	return nil
}

// warnAboutHost names what will hurt but is the operator's to change, and may yet be.
func (p *PoP) warnAboutHost() {
	log := p.cfg.Logger
	p.kernelMu.Lock()
	attached := p.host.attached
	p.kernelMu.Unlock()
	for _, prefix := range p.config().attachedPrefixes() {
		if _, found := attached[prefix]; !found {
			log.Warn("a home prefix is not announced until the main table has a route for it", "prefix", prefix)
		}
	}
	addresses, err := kernel.Addresses()
	if err != nil {
		return
	}
	for _, upstream := range p.cfg.Upstreams {
		own, connected := kernel.Facing(addresses, upstream.Address)
		if !connected {
			log.Warn("an upstream's routes are not used until it is on one of this host's subnets", "upstream", upstream.Address)
			continue
		}
		if link, err := net.InterfaceByIndex(own.Link); err == nil && own.Local.Is4() && p.backbone != nil && kernel.StrictReversePath(link.Name) {
			log.Warn("strict rp_filter will drop mitigated traffic; run sysctl -w net.ipv4.conf.all.rp_filter=2", "device", link.Name)
		}
	}
}

// keepSocketsFresh moves the host's own IPv6 connections after a shift. It
// works apart from Apply, since it takes longer with a larger Internet table.
func (p *PoP) keepSocketsFresh(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-p.shiftedIPv6:
			homes := message.Map(p.config().Prefixes, func(home HomePrefix) netip.Prefix { return home.Prefix })
			if err := kernel.RerouteIPv6Sockets(homes); err != nil {
				p.cfg.Logger.Warn("this host's own IPv6 connections may not follow a shift", "error", err)
			}
		}
	}
}

// observeHost reads main, which may be large, so Apply never calls it.
func (p *PoP) observeHost() error {
	p.hostMu.Lock()
	defer p.hostMu.Unlock()
	attached, err := kernel.Attached(p.config().attachedPrefixes())
	if err != nil {
		return err
	}
	addresses, err := kernel.Addresses()
	if err != nil {
		return err
	}
	host := hostFacts{attached: attached, gateways: p.cfg.workingGateways(addresses)}
	for _, upstream := range p.cfg.Upstreams {
		if own, ok := kernel.Facing(addresses, upstream.Address); ok {
			host.public = append(host.public, own.Local)
		}
	}
	p.kernelMu.Lock()
	defer p.kernelMu.Unlock()
	p.host = host
	return nil
}
