package backbone

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/device"
)

const routeInterval = 500 * time.Millisecond

var errLoop = errors.New("the route to it leads into the backbone itself: route its address over the underlay")

// ipBackbone sends WireGuard's messages and the probes as plain UDP. Each link has one path.
type ipBackbone struct {
	mesh
	local    netip.AddrPort
	mtu      int
	bySource map[netip.AddrPort]*link
}

// OpenIP makes the devices. Addresses are like 198.19.200.1:30100, and mtu is
// that of the IP path, or zero for that of each peer's route.
func OpenIP(cfg Config, mtu int) (Backbone, error) {
	local, err := netip.ParseAddrPort(cfg.Address)
	if err != nil {
		return nil, fmt.Errorf("the backbone address %q: %w", cfg.Address, err)
	}
	b := &ipBackbone{local: local, mtu: mtu, bySource: map[netip.AddrPort]*link{}}
	if err := b.listen(local); err != nil {
		return nil, err
	}
	if err := b.open(cfg, func(peer Peer) (*link, error) { return b.linkTo(cfg, peer) }); err != nil {
		return nil, err
	}
	return b, nil
}

func (b *ipBackbone) linkTo(cfg Config, peer Peer) (*link, error) {
	remote, err := netip.ParseAddrPort(peer.Address)
	if err != nil {
		return nil, err
	}
	l, err := newLink(cfg, peer, Address{Host: remote}, b.send)
	b.bySource[remote] = l
	return l, err
}

func (b *ipBackbone) Run(ctx context.Context) error { return b.run(ctx, b.followRoute, b.receive) }

func (b *ipBackbone) send(_ Address, via way, payload []byte) error {
	if !via.nextHop.IsValid() {
		return errNoPath
	}
	_, err := b.conn.WriteToUDPAddrPort(payload, via.nextHop)
	return err
}

func (b *ipBackbone) receive(datagram []byte, from netip.AddrPort) bool {
	l := b.bySource[from]
	return l != nil && l.receive(datagram, l.firstWay)
}

// followRoute keeps the link's one path in step with the kernel's route until ctx ends.
func (b *ipBackbone) followRoute(ctx context.Context, l *link) {
	path := offer{name: b.local.String() + ">" + l.remote.Host.String(), mtu: minMTU}
	for ok := true; ok; ok = pause(ctx, routeInterval) {
		mtu, err := b.routeMTU(l.remote.Host.Addr())
		if err == nil {
			mtu = cmp.Or(b.mtu, mtu)
			room := mtu - ipOverhead(b.local.Addr())
			path.mtu = min(max(room, minMTU), maxMTU)
			if room < minMTU {
				err = fmt.Errorf("an MTU of %d leaves less than %d bytes, so large packets cross in fragments", mtu, minMTU)
			}
		}
		path.nextHop = l.remote.Host
		if errors.Is(err, errLoop) {
			path.nextHop = netip.AddrPort{}
		}
		l.offer([]offer{path})
		l.warn(err)
	}
}

// ipOverhead is what is added to a packet:
//
//	| IP 20 or 40 | UDP 8 | WireGuard 16 | IP packet | tag 16 |
func ipOverhead(underlay netip.Addr) int {
	if underlay.Is4() {
		return 20 + 8 + device.MessageTransportSize
	}
	return 40 + 8 + device.MessageTransportSize
}

// routeMTU includes what the kernel has learned from "packet too big".
func (b *ipBackbone) routeMTU(to netip.Addr) (int, error) {
	routes, err := netlink.RouteGetWithOptions(to.AsSlice(), &netlink.RouteGetOptions{SrcAddr: b.local.Addr().AsSlice()})
	if err != nil || len(routes) == 0 {
		return 0, fmt.Errorf("there is no route to %s: %w", to, cmp.Or(err, errNoPath))
	}
	out, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil {
		return 0, fmt.Errorf("reading the device towards %s: %w", to, err)
	}
	if slices.ContainsFunc(b.links, func(l *link) bool { return l.peer.Device == out.Attrs().Name }) {
		return 0, errLoop
	}
	return min(cmp.Or(routes[0].MTU, out.Attrs().MTU), out.Attrs().MTU), nil
}
