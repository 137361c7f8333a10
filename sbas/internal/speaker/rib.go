package speaker

import (
	"errors"
	"iter"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/google/btree"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/tunnel"
)

// Route is a route that a neighbour sent.
type Route struct {
	Prefix   netip.Prefix
	Neighbor netip.Addr
	Path     []ids.ASN
	Since    time.Time
	// Stale is set while the route is kept from before the neighbour's restart.
	Stale bool
	Marks
}

// Marks is what else we keep of a customer's or PoP's route.
type Marks struct {
	HasSet bool
	// SBASOnly and Always tell of the communities that Advertisement sends. NO_EXPORT counts as SBASOnly.
	SBASOnly, Always bool
}

// Events tells the RIB's owner what changed. The functions must not block.
type Events struct {
	// Internet is called for each upstream prefix that changed.
	Internet func(netip.Prefix)
	// UpstreamLost is called when all routes of an upstream go at once.
	UpstreamLost func()
	// UpstreamState, unless nil, is called when an upstream's session comes or goes.
	UpstreamState func()
	// Secure is called when the session or routes of a customer or PoP change.
	Secure func()
}

// RIB holds the routes of each neighbour. Those of customers and PoPs are all
// kept, since their validity can change. It is safe for concurrent use.
type RIB struct {
	as        ids.ASN
	log       *slog.Logger
	events    Events
	upstreams []*session // in the order of the config; they never change

	mu       sync.RWMutex
	sessions map[netip.Addr]*session
}

type session struct {
	Neighbor

	mu          sync.Mutex
	established bool
	routes      *btree.BTreeG[entry]
	last        *attributes // shared by the routes of one UPDATE
	refusals    int
	// Routes of an earlier generation are stale, and go when expiry fires.
	generation  int
	expiry      *time.Timer
	restartTime time.Duration
	complete    bool // End-of-RIB has come
	overLimit   bool
}

type entry struct {
	prefix netip.Prefix
	*attributes
}

type attributes struct {
	path       []ids.ASN
	nextHop    netip.Addr
	since      time.Time
	generation int
	marks      Marks
}

// In this order a prefix is followed at once by all its more-specifics.
func before(a, b entry) bool {
	if order := a.prefix.Addr().Compare(b.prefix.Addr()); order != 0 {
		return order < 0
	}
	return a.prefix.Bits() < b.prefix.Bits()
}

func newRoutes() *btree.BTreeG[entry] { return btree.NewG(32, before) }

// NewRIB returns an empty RIB for the neighbours of cfg.
func NewRIB(cfg Config, events Events) *RIB {
	r := &RIB{as: cfg.AS, log: cfg.Logger, events: events, sessions: map[netip.Addr]*session{}}
	for _, neighbor := range cfg.Neighbors {
		if neighbor.Kind == Customer {
			continue // the speaker adds them, and they may have changed by then
		}
		s := &session{Neighbor: neighbor, routes: newRoutes()}
		r.sessions[neighbor.Address] = s
		if neighbor.Kind == Upstream {
			r.upstreams = append(r.upstreams, s)
		}
	}
	return r
}

func (r *RIB) session(neighbor netip.Addr) *session {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.sessions[neighbor]
}

// add starts an empty session for a customer or PoP.
func (r *RIB) add(neighbor Neighbor) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sessions[neighbor.Address] == nil {
		r.sessions[neighbor.Address] = &session{Neighbor: neighbor, routes: newRoutes()}
	}
}

func (r *RIB) remove(neighbor netip.Addr) {
	r.setEstablished(neighbor, false)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.sessions, neighbor)
}

func (r *RIB) update(u update) {
	s := r.session(u.neighbor)
	if s == nil {
		return
	}
	if !u.withdraw {
		if err := r.check(s, u); err != nil {
			r.logRefusal(s, u, err)
			u.withdraw = true // it still replaces what the neighbour sent before
		}
	}
	switch {
	case !s.store(u, r.marks(u)):
	case s.Kind == Upstream:
		r.events.Internet(u.prefix)
	default:
		r.events.Secure()
	}
}

func (r *RIB) marks(u update) Marks {
	has := func(value uint32) bool {
		return slices.Contains(u.communities, bgp.Community{AS: uint32(r.as), Value: markFunction, Extra: value, Large: true})
	}
	noExport := slices.Contains(u.communities, bgp.Community{AS: 65535, Value: 65281})
	return Marks{HasSet: u.path.HasSet, SBASOnly: noExport || has(tunnel.SBASOnly), Always: has(markAlways)}
}

var errLoop = errors.New("its path holds our own AS")

func (r *RIB) check(s *session, u update) error {
	switch {
	case u.prefix.Addr().Is4() != s.Address.Is4() || u.prefix.Addr().Is4In6():
		return errors.New("it is not of the session's family")
	case s.Kind == Upstream && slices.Contains(u.path.ASes, r.as):
		return errLoop
	}
	return nil
}

// logRefusal stays brief when a neighbour sends a whole table by mistake.
func (r *RIB) logRefusal(s *session, u update, reason error) {
	if errors.Is(reason, errLoop) {
		return // the other PoPs' announcements, come round
	}
	s.mu.Lock()
	s.refusals++
	count := s.refusals
	s.mu.Unlock()
	if count <= 16 || count&(count-1) == 0 {
		r.log.Warn("route refused", "kind", s.Kind.String(), "name", s.Name, "prefix", u.prefix, "path", u.path.ASes, "reason", reason, "refused", count)
	}
}

func (s *session) store(u update, marks Marks) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.established {
		return false // late news of a neighbour that had this address before
	}
	key := entry{prefix: u.prefix}
	if u.withdraw {
		_, changed = s.routes.Delete(key)
		return changed
	}
	since := time.Now()
	if old, ok := s.routes.Get(key); ok && slices.Equal(old.path, u.path.ASes) {
		if old.nextHop == u.nextHop && old.marks == marks && !s.stale(old) {
			return false
		}
		since = old.since
	}
	if l := s.last; l == nil || l.nextHop != u.nextHop || l.marks != marks || l.generation != s.generation ||
		!slices.Equal(l.path, u.path.ASes) || since.Sub(l.since).Abs() > time.Millisecond {
		s.last = &attributes{path: u.path.ASes, nextHop: u.nextHop, since: since, generation: s.generation, marks: marks}
	}
	s.routes.ReplaceOrInsert(entry{u.prefix, s.last})
	return true
}

// Session returns whether a neighbour's session is up, and how many routes we hold from it.
func (r *RIB) Session(neighbor netip.Addr) (established bool, routes int) {
	s := r.session(neighbor)
	if s == nil {
		return false, 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.established, s.routes.Len()
}

// Within returns a neighbour's routes for prefix and its more-specifics.
func (r *RIB) Within(neighbor netip.Addr, prefix netip.Prefix) []Route {
	s := r.session(neighbor)
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var routes []Route
	s.routes.AscendGreaterOrEqual(entry{prefix: prefix.Masked()}, func(e entry) bool {
		inside := prefix.Contains(e.prefix.Addr())
		if inside {
			routes = append(routes, Route{Prefix: e.prefix, Neighbor: neighbor, Path: slices.Clone(e.path), Since: e.since, Stale: s.stale(e), Marks: e.marks})
		}
		return inside
	})
	return routes
}

// Best chooses among the usable upstreams: a fresh route, the shortest path, then the first in the config.
func (r *RIB) Best(prefix netip.Prefix, usable func(neighbor netip.Addr) bool) (best kernel.Hop, ok bool) {
	const staleLength = 1 << 16 // longer than any path
	var shortest int
	for _, s := range r.upstreams {
		s.mu.Lock()
		e, found := s.routes.Get(entry{prefix: prefix})
		var length int
		if found {
			if length = len(e.path); s.stale(e) {
				length += staleLength
			}
		}
		s.mu.Unlock()
		if found && usable(s.Address) && (!ok || length < shortest) {
			best, shortest, ok = kernel.Hop{Neighbor: s.Address, NextHop: e.nextHop}, length, true
		}
	}
	return best, ok
}

// Prefixes visits each upstream's prefixes, in a snapshot that holds up no update.
func (r *RIB) Prefixes() iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		more := true
		for _, s := range r.upstreams {
			s.mu.Lock()
			snapshot := s.routes.Clone()
			s.mu.Unlock()
			snapshot.Ascend(func(e entry) bool {
				more = yield(e.prefix)
				return more
			})
			if !more {
				return
			}
		}
	}
}
