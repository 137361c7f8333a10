package locate

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/message"
	"outrider/node/rtt"
)

// serverGone is how long a chosen server keeps its place without traffic.
const serverGone = 10 * time.Minute

const httpsPort = 443

// Servers chooses, one for each remote prefix, hosts that the PoP's traffic talks to. The zero value has none.
type Servers struct{ chosen map[netip.Prefix]server }

type server struct {
	netip.AddrPort
	seen time.Time
}

// Choose keeps its earlier choices where it can, and fills up from the active servers, best first. Those
// that barred names are dropped. Those that pinned names stay without traffic, as a hijack may have ended it.
func (s *Servers) Choose(now time.Time, active []netip.AddrPort, limit int, barred, pinned func(netip.Addr) bool) {
	if s.chosen == nil {
		s.chosen = map[netip.Prefix]server{}
	}
	for _, peer := range active {
		if remote := rtt.RemotePrefix(peer.Addr()); s.chosen[remote].Addr() == peer.Addr() {
			s.chosen[remote] = server{s.chosen[remote].AddrPort, now}
		}
	}
	for _, remote := range slices.SortedFunc(maps.Keys(s.chosen), netip.Prefix.Compare) {
		if host := s.chosen[remote]; len(s.chosen) > limit || barred(host.Addr()) || now.Sub(host.seen) >= serverGone && !pinned(host.Addr()) {
			delete(s.chosen, remote)
		}
	}
	for _, peer := range active {
		if len(s.chosen) >= limit {
			return
		}
		if remote := rtt.RemotePrefix(peer.Addr()); !s.chosen[remote].IsValid() && Public(peer.Addr()) && !barred(peer.Addr()) {
			s.chosen[remote] = server{peer, now}
		}
	}
}

// serverTarget has only the port that is in use. A certificate is asked for only where HTTPS is certain.
func serverTarget(remote netip.Prefix, peer netip.AddrPort) message.Target {
	t := message.Target{Prefix: remote, Host: peer.Addr(), Ports: []uint16{peer.Port()}}
	if peer.Port() == httpsPort {
		t.TLSPort = httpsPort
	}
	return t
}

// Targets returns the chosen hosts.
func (s *Servers) Targets() (targets []message.Target) {
	for remote, host := range s.chosen {
		targets = append(targets, serverTarget(remote, host.AddrPort))
	}
	return targets
}
