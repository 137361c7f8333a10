package speaker

import "net/netip"

// BestRoute returns the route that Best chooses. Its path must not be changed.
func (r *RIB) BestRoute(prefix netip.Prefix, usable func(neighbor netip.Addr) bool) (Route, bool) {
	for {
		hop, ok := r.Best(prefix, usable)
		if !ok {
			return Route{}, false
		}
		s := r.session(hop.Neighbor)
		s.mu.Lock()
		e, found := s.routes.Get(entry{prefix: prefix})
		stale := found && s.stale(e)
		s.mu.Unlock()
		if found { // or else it was withdrawn this moment
			return Route{Prefix: prefix, Neighbor: hop.Neighbor, Path: e.path, Since: e.since, Stale: stale}, true
		}
	}
}

// SentTable reports whether an upstream's session has come to its End-of-RIB.
func (r *RIB) SentTable(upstream netip.Addr) bool {
	s := r.session(upstream)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.established && s.complete
}
