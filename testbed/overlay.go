package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"outrider/internal/identity"
	"outrider/testbed/bird"
	"outrider/testbed/wire"
)

// The overlay is what members say to each other: gossip, gRPC and Raft, by the Internet or by the backbone.

// protocol is a part of the overlay.
type protocol struct {
	name string
	port int
}

var gossip, gRPC, raft = protocol{"gossip", 7946}, protocol{"gRPC", 7947}, protocol{"Raft", 7948}

const (
	overlayPorts = "7946-7948"
	tcpOrUDP     = "meta l4proto { tcp, udp }"
)

// byInternet counts the packets for this port that reach a host from another.
func (p protocol) byInternet(at string) tally {
	return tally{what: p.name + " from the Internet", at: at, from: anywhere, to: anywhere, only: p.from(`!= "lo" iifname != "outrider-b*"`)}
}

// byBackbone counts those that come out of a PoP's backbone.
func (p protocol) byBackbone(at string) tally {
	return tally{what: p.name + " from the backbone", at: at, from: anywhere, to: anywhere, only: p.from(`"outrider-b*"`)}
}

func (p protocol) from(devices string) string {
	return fmt.Sprintf("iifname %s %s th dport %d", devices, tcpOrUDP, p.port)
}

// member returns a PoP's keys and its view of the roster.
func (l *lab) member(pop string) (*identity.Identity, error) {
	return identity.Load(l.identityDir(pop))
}

// split makes one PoP and the others drop each other's overlay packets, whichever way they come. Customers' traffic still passes.
func split(small string) step {
	return func(ctx context.Context, l *lab) error {
		id, err := l.member(small)
		if err != nil {
			return err
		}
		internal4, internal6 := id.Roster.InternalAddrs(id.Member)
		l.timeline.notef(kindAction, "the overlay splits: PoP %s and its coordinator are cut off, on the Internet and on the backbone", small)
		for name, n := range l.nodes {
			senders := []string{`iifname != "lo"`}
			if name != small {
				senders = []string{fmt.Sprintf("ip saddr { %s, %s }", id.Address, internal4), "ip6 saddr " + internal6.String()}
				l.desk = n
			}
			var rules strings.Builder
			for _, sender := range senders {
				fmt.Fprintf(&rules, "%[1]s %[2]s th dport %[3]s drop\n%[1]s %[2]s th sport %[3]s drop\n", sender, tcpOrUDP, overlayPorts)
			}
			if err := l.filter(ctx, n.host, "split", "input", rules.String()); err != nil {
				return err
			}
		}
		l.follow(ctx)
		return nil
	}
}

// heal undoes split.
func heal() step {
	return func(ctx context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the overlay heals")
		for _, n := range l.nodes {
			if _, err := n.output(ctx, l.programs["nft"], "delete table inet split"); err != nil {
				return err
			}
		}
		return nil
	}
}

// filter gives a host an nftables table with these rules.
func (l *lab) filter(ctx context.Context, h *host, table, hook, rules string) error {
	_, err := h.output(ctx, l.programs["nft"], fmt.Sprintf("table inet %s {\nchain passing {\ntype filter hook %s priority 0\n%s\n}\n}", table, hook, rules))
	return err
}

// popHijacks take the /24 that holds each PoP's public address, at the ISP of each other PoP.
func (t topology) popHijacks() (all []hijack) {
	for _, victim := range t.pops {
		isp := slices.IndexFunc(t.transits, func(as transit) bool { return as.name == t.providerOf(victim.name) })
		for _, other := range t.pops {
			if other != victim {
				all = append(all, hijack{prefix: transitPrefixes(isp)[0], via: t.providerOf(other.name)})
			}
		}
	}
	return all
}

// blackholePoPs makes the attacker announce popHijacks, and drop what those attract. They have no figures, as they are not cured.
func blackholePoPs() step {
	return func(ctx context.Context, l *lab) error {
		var prefixes []netip.Prefix
		for _, h := range l.topology.popHijacks() {
			prefixes = append(prefixes, h.prefix)
		}
		prefixes = slices.Compact(prefixes)
		l.timeline.notef(kindAction, "the attacker announces the PoPs' own prefixes, %s, each to the other PoPs' ISPs, and drops what comes", list(prefixes))
		if err := l.filter(ctx, l.hosts[attacker], "sink", "forward", fmt.Sprintf("ip daddr { %s } drop", list(prefixes))); err != nil {
			return err
		}
		for _, h := range l.topology.popHijacks() {
			if err := l.forge(h, bird.Forgery{Prefix: h.prefix, Scope: l.hosts[h.via].as}); err != nil {
				return err
			}
		}
		return nil
	}
}

// lengthen changes the delay from one AS to another.
func lengthen(from, to string, by time.Duration) step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the delay from %s to %s changes by %v", from, to, by)
		return l.alter(hop{from: from, to: to}, func(q *wire.Quality) { q.Delay += by })
	}
}
