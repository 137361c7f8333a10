package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// failLink takes a link between two routers down at both ends, which ends their sessions at once.
func failLink(transit, neighbor string) step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the link between %s and %s fails", transit, neighbor)
		for name, device := range map[string]string{transit: "to-" + neighbor, neighbor: transit} {
			if err := l.hosts[name].ns.Do(func() error {
				link, err := netlink.LinkByName(device)
				if err != nil {
					return err
				}
				return netlink.LinkSetDown(link)
			}); err != nil {
				return fmt.Errorf("%s's device %s: %w", name, device, err)
			}
		}
		return nil
	}
}

// handOver makes an AS pass a prefix's packets to a neighbour, whatever BGP says.
func handOver(as string, prefix netip.Prefix, neighbor string) step {
	return func(_ context.Context, l *lab) error {
		h := l.hosts[as]
		for _, s := range h.router.Config.Sessions {
			if s.Neighbor == neighbor && s.Remote.Is4() == prefix.Addr().Is4() {
				return h.ns.Do(func() error {
					return netlink.RouteAdd(&netlink.Route{Dst: ipNet(prefix), Gw: s.Remote.AsSlice(), Priority: 1}) // BIRD's have 32
				})
			}
		}
		return fmt.Errorf("%s has no session with %s", as, neighbor)
	}
}

// discard makes the attacker drop what it attracts. Its border router still answers a packet that expires there.
func discard() step {
	return func(ctx context.Context, l *lab) error {
		_, err := l.hosts[attacker].output(ctx, l.programs["nft"], "table inet sink { chain passing { type filter hook forward priority 0; policy drop; }; }")
		return err
	}
}

// originate makes an AS announce a prefix as its own, to all its neighbours.
func originate(as string, prefix netip.Prefix) step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "%s originates %s", as, prefix)
		router := l.hosts[as].router
		router.Config.Originate = append(router.Config.Originate, prefix)
		return router.Reload()
	}
}

// retract undoes originate.
func retract(as string, prefix netip.Prefix) step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "%s withdraws %s", as, prefix)
		router := l.hosts[as].router
		router.Config.Originate = slices.DeleteFunc(router.Config.Originate, func(p netip.Prefix) bool { return p == prefix })
		return router.Reload()
	}
}
