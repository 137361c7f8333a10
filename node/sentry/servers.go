package sentry

import (
	"net/netip"
	"time"

	"outrider/internal/message"
)

// clientPortsFrom is where the usual ephemeral ports begin. A prefix of servers may hold a client too.
const clientPortsFrom = 32768

// Servers returns the servers with recent traffic, and how long to rest before asking again, as it passes over all pairs.
func (s *Sentry) Servers(now time.Time) (servers []netip.AddrPort, rest time.Duration) {
	for level := range s.detector.Levels() {
		rest += 10 * restPerPair
		if last := level.Last; last.Peer.IsValid() && last.Peer.Port() < clientPortsFrom && 2*level.ServerWindows >= level.Windows && now.Sub(last.End) < message.Recent {
			servers = append(servers, last.Peer)
		}
	}
	return servers, rest
}

// Doubts says whether an alarm about a remote prefix stands.
func (s *Sentry) Doubts(remote netip.Prefix) bool { return s.alarmed[remote] > 0 }
