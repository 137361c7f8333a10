package speaker

import (
	"net/netip"
	"time"
)

// stale needs s.mu.
func (s *session) stale(e entry) bool { return e.generation != s.generation }

// dropStale needs s.mu.
func (s *session) dropStale() (dropped bool) {
	if s.expiry == nil {
		return false
	}
	s.expiry.Stop()
	s.expiry = nil
	s.routes.Clone().Ascend(func(e entry) bool {
		if s.stale(e) {
			s.routes.Delete(e)
			dropped = true
		}
		return true
	})
	return dropped
}

func (r *RIB) setEstablished(neighbor netip.Addr, established bool) {
	r.setState(neighbor, established, 0)
}

// setState keeps the routes of a session that ends, stale, for restartTime.
func (r *RIB) setState(neighbor netip.Addr, established bool, restartTime time.Duration) {
	s := r.session(neighbor)
	if s == nil {
		return
	}
	s.mu.Lock()
	if s.established == established {
		s.mu.Unlock()
		return
	}
	s.established, s.refusals, s.complete = established, 0, false
	message := "BGP session down"
	switch {
	case established:
		message, s.overLimit = "BGP session up", false
		if s.expiry != nil {
			s.expiry.Reset(s.restartTime) // as long again to send its table
		}
	case restartTime > 0:
		message = "BGP session down; keeping its routes while it restarts"
		s.dropStale()
		s.generation++
		s.restartTime, s.expiry = restartTime, time.AfterFunc(restartTime, func() { r.expire(s) })
	default:
		s.routes = newRoutes()
		s.dropStale()
	}
	s.mu.Unlock()
	r.log.Info(message, "kind", s.Kind.String(), "name", s.Name, "address", neighbor)
	if s.Kind == Upstream && r.events.UpstreamState != nil {
		r.events.UpstreamState()
	}
	if s.Kind != Upstream || !established {
		r.changedWholly(s)
	}
}

func (r *RIB) changedWholly(s *session) {
	if s.Kind == Upstream {
		r.events.UpstreamLost()
	} else {
		r.events.Secure()
	}
}

func (r *RIB) expire(s *session) {
	s.mu.Lock()
	dropped := s.dropStale()
	s.mu.Unlock()
	if dropped {
		r.changedWholly(s)
	}
}

func (r *RIB) endOfTable(neighbor netip.Addr) {
	if s := r.session(neighbor); s != nil {
		s.mu.Lock()
		s.complete = true
		s.mu.Unlock()
		r.expire(s)
	}
}

// loading reports whether a session is up and has not sent End-of-RIB.
func (r *RIB) loading(neighbor netip.Addr) bool {
	return r.holds(neighbor, func(s *session) bool { return s.established && !s.complete })
}

// OverLimit reports whether a session is down because the neighbour sent more than its MaxPrefixes.
func (r *RIB) OverLimit(neighbor netip.Addr) bool {
	return r.holds(neighbor, func(s *session) bool { return s.overLimit })
}

func (r *RIB) holds(neighbor netip.Addr, condition func(*session) bool) bool {
	s := r.session(neighbor)
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return condition(s)
}

func (r *RIB) setOverLimit(neighbor netip.Addr) {
	if s := r.session(neighbor); s != nil {
		s.mu.Lock()
		s.overLimit = true
		s.mu.Unlock()
		r.events.Secure()
	}
}
