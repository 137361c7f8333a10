package kernel

import (
	"context"
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// Events repair the table at once. This is for any that the kernel does not send.
	auditInterval = 10 * time.Minute
	retryInterval = 5 * time.Second
)

// Hop is where BGP sends a prefix.
type Hop struct{ Neighbor, NextHop netip.Addr }

// Source is what the Internet table mirrors. It is called while it changes.
type Source interface {
	Best(prefix netip.Prefix, usable func(neighbor netip.Addr) bool) (Hop, bool)
	// Prefixes may repeat itself.
	Prefixes() iter.Seq[netip.Prefix]
}

// Internet mirrors a Source into the Internet table. It works apart from Sync,
// so that a million routes delay no mitigation.
type Internet struct {
	families  []Family
	neighbors []netip.Addr
	log       *slog.Logger
	wake      chan struct{}

	mu       sync.Mutex
	dirty    map[netip.Prefix]struct{}
	links    map[int]struct{} // devices that changed
	auditDue bool
}

// NewInternet returns a mirror for the routes of the given upstream neighbours.
func NewInternet(families []Family, neighbors []netip.Addr, log *slog.Logger) *Internet {
	return &Internet{
		families: families, neighbors: neighbors, log: log, wake: make(chan struct{}, 1),
		dirty: map[netip.Prefix]struct{}{}, links: map[int]struct{}{},
	}
}

// Touch asks for one prefix to be written again.
func (t *Internet) Touch(prefix netip.Prefix) { t.request(func() { t.dirty[prefix] = struct{}{} }) }

// TouchLink tells of a device that changed. One that goes down takes its routes with it, unannounced.
func (t *Internet) TouchLink(index int) { t.request(func() { t.links[index] = struct{}{} }) }

// TouchAll asks for the whole table to be compared with the source.
func (t *Internet) TouchAll() { t.request(func() { t.auditDue = true }) }

func (t *Internet) request(note func()) {
	t.mu.Lock()
	note()
	t.mu.Unlock()
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Run writes the table until ctx ends. Kernel.Release empties it.
func (t *Internet) Run(ctx context.Context, source Source) error {
	handle, err := newHandle()
	if err != nil {
		return err
	}
	defer handle.Close()
	writer := &internetWriter{handle: handle, source: source}
	audit := time.NewTimer(auditInterval)
	defer audit.Stop()
	t.TouchAll()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-audit.C:
			t.TouchAll()
			audit.Reset(auditInterval)
			failing = false
		case <-t.wake:
			if err := t.flush(ctx, writer); err != nil && !failing {
				t.log.Warn("the Internet table is incomplete; trying again", "error", err)
				audit.Reset(retryInterval)
				failing = true
			}
		}
	}
}

func (t *Internet) flush(ctx context.Context, w *internetWriter) error {
	t.mu.Lock()
	dirty, links, auditDue := t.dirty, t.links, t.auditDue
	t.dirty, t.links, t.auditDue = map[netip.Prefix]struct{}{}, map[int]struct{}{}, false
	t.mu.Unlock()

	if auditDue || len(links) > 0 {
		before := w.facing
		if err := w.findNeighbors(t.neighbors); err != nil {
			return err
		}
		for _, neighbor := range t.neighbors {
			_, changed := links[before[neighbor].Link]
			auditDue = auditDue || changed || before[neighbor] != w.facing[neighbor]
		}
	}
	if auditDue {
		if err := w.findWrong(ctx, t.families, dirty); err != nil {
			return err
		}
	}
	var failures int
	var last error
	for prefix := range dirty {
		if ctx.Err() != nil {
			break
		}
		if err := w.write(prefix); err != nil {
			failures, last = failures+1, err
		}
	}
	if last != nil {
		return fmt.Errorf("%d routes failed, the last: %w", failures, last)
	}
	return nil
}

type internetWriter struct {
	handle *netlink.Handle
	source Source
	facing map[netip.Addr]Address // our address towards each neighbour whose link works
}

func (w *internetWriter) findNeighbors(neighbors []netip.Addr) error {
	addresses, err := Addresses()
	if err != nil {
		return err
	}
	w.facing = map[netip.Addr]Address{}
	for _, neighbor := range neighbors {
		address, ok := Facing(addresses, neighbor)
		if !ok {
			continue
		}
		if link, err := w.handle.LinkByIndex(address.Link); err != nil {
			return fmt.Errorf("reading the device towards %s: %w", neighbor, err)
		} else if link.Attrs().RawFlags&unix.IFF_RUNNING != 0 {
			w.facing[neighbor] = address
		}
	}
	return nil
}

// usable lets another upstream take over when a link fails, long before BGP's hold timer would.
func (w *internetWriter) usable(neighbor netip.Addr) bool {
	_, ok := w.facing[neighbor]
	return ok
}

// wanted takes a third party's next hop only on the neighbour's own subnet, as
// at an exchange, so that an upstream cannot point us into our other networks.
func (w *internetWriter) wanted(prefix netip.Prefix) (Gateway, bool) {
	hop, ok := w.source.Best(prefix, w.usable)
	if !ok {
		return Gateway{}, false
	}
	own := w.facing[hop.Neighbor]
	if own.Subnet.Contains(hop.NextHop) && hop.NextHop != own.Local {
		return Gateway{hop.NextHop, own.Link}, true
	}
	return Gateway{hop.Neighbor, own.Link}, true
}

// findWrong adds to dirty every prefix on which the kernel and the source differ.
func (w *internetWriter) findWrong(ctx context.Context, families []Family, dirty map[netip.Prefix]struct{}) error {
	right := map[netip.Prefix]struct{}{}
	for _, family := range families {
		err := eachRoute(w.handle, family, TableInternet, func(route netlink.Route) {
			if !isOwnRoute(route) {
				return
			}
			prefix := toPrefix(route.Dst)
			if want, ok := w.wanted(prefix); ok && want.Address == toAddr(route.Gw) && want.Link == route.LinkIndex {
				right[prefix] = struct{}{}
			} else {
				dirty[prefix] = struct{}{}
			}
		})
		if err != nil {
			return err
		}
	}
	for prefix := range w.source.Prefixes() {
		if ctx.Err() != nil {
			break
		}
		if _, ok := right[prefix]; !ok {
			dirty[prefix] = struct{}{}
		}
	}
	return nil
}

func (w *internetWriter) write(prefix netip.Prefix) error {
	want, ok := w.wanted(prefix)
	if !ok {
		return deleteRoute(w.handle, TableInternet, prefix)
	}
	route := ownRoute(TableInternet, prefix)
	route.Gw, route.LinkIndex = want.Address.AsSlice(), want.Link
	if err := w.handle.RouteReplace(route); err != nil {
		return fmt.Errorf("adding the route to %s via %s: %w", prefix, want.Address, err)
	}
	return nil
}
