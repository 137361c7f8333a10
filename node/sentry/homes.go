package sentry

import (
	"net/netip"
	"time"

	"outrider/internal/message"
	"outrider/node/rtt"
)

func setOf(prefixes []netip.Prefix) map[netip.Prefix]bool {
	set := make(map[netip.Prefix]bool, len(prefixes))
	for _, prefix := range prefixes {
		set[prefix.Masked()] = true
	}
	return set
}

// SetHome replaces the home prefixes. It forgets the pairs of those that are gone, and returns the alarms that this clears.
func (s *Sentry) SetHome(now time.Time, homes []netip.Prefix) (cleared []message.Alarm) {
	s.homes = setOf(homes)
	for level := range s.detector.Levels() {
		if !s.homes[level.Pair.Home] {
			s.detector.Forget(level.Pair)
			delete(s.egress, level.Pair)
			if alarm, raised := s.raised[message.Pair(level.Pair)]; raised {
				cleared = append(cleared, s.clear(alarm, now))
			}
		}
	}
	return cleared
}

// Hosts returns the host that answered last in each remote prefix with recent traffic.
func (s *Sentry) Hosts(now time.Time) []netip.AddrPort {
	latest := map[netip.Prefix]rtt.Window{}
	for level := range s.detector.Levels() {
		if last := level.Last; last.Peer.IsValid() && now.Sub(last.End) < message.Recent && last.End.After(latest[level.Pair.Remote].End) {
			latest[level.Pair.Remote] = last
		}
	}
	hosts := make([]netip.AddrPort, 0, len(latest))
	for _, last := range latest {
		hosts = append(hosts, last.Peer)
	}
	return hosts
}
