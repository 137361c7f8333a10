package kernel

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// WorkingNeighbors returns the upstream neighbours whose routes the Internet table would use.
func WorkingNeighbors(neighbors []netip.Addr) (map[netip.Addr]Address, error) {
	handle, err := newHandle()
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	w := internetWriter{handle: handle}
	err = w.findNeighbors(neighbors)
	return w.facing, err
}

// LinkTowards returns the device by which a packet that is not from a home prefix leaves.
func LinkTowards(address netip.Addr) (index int, err error) {
	routes, err := netlink.RouteGet(address.AsSlice())
	if err != nil {
		return 0, fmt.Errorf("finding the route to %s: %w", address, err)
	}
	if len(routes) == 0 {
		return 0, fmt.Errorf("there is no route to %s", address)
	}
	return routes[0].LinkIndex, nil
}
