package sentry

import (
	"outrider/internal/ids"
	"outrider/node/rtt"
)

// LeavesBy notes the PoP that routing has chosen for a pair's traffic. A new choice is a new
// path, so the pair is profiled again; an alarm that stands is left to its incident.
func (s *Sentry) LeavesBy(pair rtt.Pair, pop ids.PoP) {
	before, elsewhere := s.egress[pair]
	if !elsewhere {
		before = s.pop
	}
	if level, _ := s.detector.Level(pair); before == pop || level.Alarmed {
		return
	}
	if len(s.egress) >= s.cfg.MaxPrefixes {
		clear(s.egress)
	}
	if s.egress[pair] = pop; pop == s.pop {
		delete(s.egress, pair)
	}
	s.detector.Relearn(pair)
	s.markUntuned(pair)
}
