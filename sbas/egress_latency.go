package sbas

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	way "outrider/sbas/internal/egress"
	"outrider/sbas/internal/kernel"
)

// measure probes the hosts that home traffic talks to through each PoP, until ctx ends.
func (c *chooser) measure(ctx context.Context) {
	meter := way.NewMeter(len(c.members))
	for ctx.Err() == nil {
		addresses, err := kernel.Addresses()
		homes := c.p.config().Prefixes
		echoes, pingErr := way.Ping(ctx, meter.Plan(c.hosts(), c.table.Candidates, time.Now()), func(echo way.Echo) (way.Way, error) {
			if err != nil {
				return way.Way{}, err
			}
			return c.wayOf(echo, homeAddress(addresses, homes, kernel.FamilyOf(echo.Host)))
		})
		if ctx.Err() == nil {
			c.report("the latency of an egress is not measured", pingErr)
			c.table.SetVerdicts(meter.Judge(echoes))
			signal(c.wake)
		}
	}
}

// hosts leaves out those that are not on the Internet.
func (c *chooser) hosts() (hosts []netip.Addr) {
	if c.p.cfg.Egress.Hosts == nil {
		return nil
	}
	for _, host := range c.p.cfg.Egress.Hosts() {
		host = host.Unmap().WithZone("")
		if _, secure := c.p.SecureRoute(hostPrefix(host)); host.IsGlobalUnicast() && !secure {
			hosts = append(hosts, host)
		}
	}
	return hosts
}

// homeAddress finds a source that meets the same filters and the same way back as home traffic.
func homeAddress(addresses []kernel.Address, homes []HomePrefix, family kernel.Family) netip.Addr {
	for _, address := range addresses {
		if kernel.FamilyOf(address.Local) == family && slices.ContainsFunc(homes, func(home HomePrefix) bool { return home.Prefix.Contains(address.Local) }) {
			return address.Local
		}
	}
	return netip.Addr{}
}

func (c *chooser) wayOf(echo way.Echo, source netip.Addr) (way.Way, error) {
	if !source.IsValid() {
		return way.Way{}, fmt.Errorf("this host needs an %s address in a home prefix to send echoes from", kernel.FamilyOf(echo.Host))
	}
	if echo.Via == way.Local {
		link, err := kernel.LinkTowards(echo.Host)
		return way.Way{Source: source, Link: link}, err
	}
	device, err := net.InterfaceByName(c.members[echo.Via].Device())
	if err != nil {
		return way.Way{}, err
	}
	return way.Way{Source: source, Link: device.Index, Backbone: true}, nil
}
