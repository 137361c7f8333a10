package sbas

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	way "outrider/sbas/internal/egress"
	"outrider/sbas/internal/kernel"
)

const (
	// Without an End-of-RIB, a session has sent its table once it has grown by fewer than loadingRoutes in loadingTime.
	loadingRoutes, loadingTime = 100, 5 * time.Second
	offerInterval              = time.Second / 2
	offerBatch                 = 4096
)

// offerer keeps our offers equal to the upstreams' best routes. It is idle until someone needs them.
type offerer struct {
	e               *egress
	offers          *way.Offers
	started, filled chan struct{}
	start           func()
	wake            chan struct{}

	mu                   sync.Mutex
	dirty                map[netip.Prefix]struct{}
	allDirty, linksDirty bool

	// These belong to run.
	working  map[netip.Addr]kernel.Address
	sessions map[netip.Addr]sessionLoad
}

type sessionLoad struct {
	routes int
	since  time.Time
	// ended is set when the table is all in the RIB, and loaded a pass later, when it is all in the offers.
	ended, loaded bool
}

func newOfferer(e *egress) *offerer {
	o := &offerer{
		e: e, offers: way.NewOffers(), started: make(chan struct{}), filled: make(chan struct{}), wake: make(chan struct{}, 1),
		dirty: map[netip.Prefix]struct{}{}, allDirty: true, linksDirty: true, sessions: map[netip.Addr]sessionLoad{},
	}
	o.start = sync.OnceFunc(func() { close(o.started) })
	return o
}

func (o *offerer) touch(prefix netip.Prefix) { o.request(func() { o.dirty[prefix] = struct{}{} }) }
func (o *offerer) touchAll()                 { o.request(func() { o.allDirty = true }) }
func (o *offerer) touchLinks()               { o.request(func() { o.linksDirty = true }) }

func (o *offerer) request(note func()) {
	if !isClosed(o.started) {
		return
	}
	o.mu.Lock()
	note()
	o.mu.Unlock()
	signal(o.wake)
}

// fill starts the work, and waits for the offers to hold what the upstreams have sent so far.
func (o *offerer) fill(ctx context.Context) {
	o.start()
	select {
	case <-o.filled:
	case <-ctx.Done():
	}
}

func (o *offerer) run(ctx context.Context) {
	select {
	case <-o.started:
	case <-ctx.Done():
		return
	}
	o.refresh(ctx)
	close(o.filled)
	tick := time.NewTicker(offerInterval)
	defer tick.Stop()
	for way.Sleep(ctx, reconcilePause) {
		select {
		case <-ctx.Done():
		case <-tick.C:
		case <-o.wake:
		}
		o.refresh(ctx)
	}
}

func (o *offerer) refresh(ctx context.Context) {
	ended := map[netip.Addr]bool{}
	for _, upstream := range o.e.p.cfg.upstreamAddresses() {
		ended[upstream] = o.e.p.rib.SentTable(upstream)
	}
	o.mu.Lock()
	dirty, all, links := o.dirty, o.allDirty, o.linksDirty
	o.dirty, o.allDirty, o.linksDirty = map[netip.Prefix]struct{}{}, false, false
	o.mu.Unlock()
	if links {
		working, err := kernel.WorkingNeighbors(o.e.p.cfg.upstreamAddresses())
		if o.e.report("the links to the upstreams cannot be read", err); err != nil {
			o.mu.Lock()
			o.linksDirty = true
			o.mu.Unlock()
		} else if !maps.Equal(working, o.working) {
			o.working, all = working, true
		}
	}
	now := time.Now()
	for upstream := range ended {
		established, routes := o.e.p.rib.Session(upstream)
		o.sessions[upstream] = o.sessions[upstream].next(established && o.usable(upstream), ended[upstream], routes, now)
	}
	var batch []netip.Prefix
	visit := func(prefix netip.Prefix) bool {
		if batch = append(batch, prefix); len(batch) == offerBatch {
			o.look(batch)
			batch = batch[:0]
		}
		return ctx.Err() == nil
	}
	if all {
		o.offers.Prefixes(visit)
		o.e.p.rib.Prefixes()(visit)
	} else {
		// In order, so that a more-specific is compared with the new route around it.
		slices.Values(slices.SortedFunc(maps.Keys(dirty), netip.Prefix.Compare))(visit)
	}
	o.look(batch)
}

func (s sessionLoad) next(up, endOfRIB bool, routes int, now time.Time) sessionLoad {
	switch {
	case !up:
		return sessionLoad{}
	case s.ended:
		s.loaded = true
	case s.routes == 0 || routes-s.routes >= loadingRoutes:
		return sessionLoad{routes: routes, since: now, ended: endOfRIB}
	default:
		s.ended = endOfRIB || now.Sub(s.since) >= loadingTime
	}
	return s
}

func (o *offerer) usable(neighbor netip.Addr) bool {
	_, ok := o.working[neighbor]
	return ok
}

func (o *offerer) look(prefixes []netip.Prefix) {
	if len(prefixes) == 0 {
		return
	}
	sightings := make([]way.Sighting, len(prefixes))
	for i, prefix := range prefixes {
		route, ok := o.e.p.rib.BestRoute(prefix, o.usable)
		sightings[i] = way.Sighting{Prefix: prefix, Withdrawn: !ok, Loading: !o.sessions[route.Neighbor].loaded}
		if n := len(route.Path); n > 0 {
			sightings[i].Origin, sightings[i].Length = route.Path[n-1], uint8(min(n, way.Stale-1))
		}
		if route.Stale {
			sightings[i].Length = way.Stale
		}
	}
	updates := o.offers.See(sightings, time.Now())
	if c := o.e.chooser; c != nil {
		_ = c.apply(way.Local, updates) // only other PoPs have a limit
	}
}
