package speaker

import (
	"net/netip"

	"outrider/internal/ids"
)

// BestPath returns the AS path, which must not be changed, of the route that Best chooses.
func (r *RIB) BestPath(prefix netip.Prefix, usable func(neighbor netip.Addr) bool) (path []ids.ASN, neighbor netip.Addr, ok bool) {
	for {
		hop, ok := r.Best(prefix, usable)
		if !ok {
			return nil, netip.Addr{}, false
		}
		s := r.session(hop.Neighbor)
		s.mu.Lock()
		e, found := s.routes.Get(entry{prefix: prefix})
		s.mu.Unlock()
		if found { // or else it was withdrawn this moment
			return e.path, hop.Neighbor, true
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
