package eval

import (
	"net/netip"
	"slices"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/topology"
	"outrider/node/routes"
)

func asSet(ases ...[]ids.ASN) (set rules.ASes) {
	for _, as := range slices.Concat(ases...) {
		set.Ranges = append(set.Ranges, rules.ASRange{First: as, Last: as})
	}
	return set
}

// routeAlarm gives the collectors' paths to the owner's route checks, and returns their hijack alarm or nil.
func (s *stage) routeAlarm(c change, now time.Time) *message.RouteAlarm {
	if !s.protected {
		return nil
	}
	rule := rules.Rule{
		Prefixes:  []rules.Range{rules.Exactly(prefix)},
		Origins:   asSet([]ids.ASN{s.victim}, c.origins),
		Neighbors: asSet(s.neighbors(s.victim, topology.Provider, topology.Peer, topology.Customer), c.neighbors),
	}
	if c.allowsSpecific {
		rule.Prefixes = append(rule.Prefixes, rules.Exactly(moreSpecific))
	}
	checker := routes.New(owner, rules.Set{Rules: []rules.Rule{rule}}, routes.Options{})
	for i, path := range c.after.collected {
		if path == nil || c.after.announced == prefix && slices.Equal(path, c.before.collected[i]) {
			continue
		}
		checker.Observe(now, &bgp.Update{
			Time: now, Kind: bgp.Announce, Prefix: c.after.announced, Path: bgp.Path{{Type: bgp.Sequence, ASes: path}},
			Peer: bgp.Peer{Addr: netip.AddrFrom4([4]byte{198, 19, 255, byte(i)}), AS: path[0]},
		})
	}
	for _, alarm := range checker.Raised() {
		if alarm.Type.IsHijack() {
			return &alarm
		}
	}
	return nil
}
