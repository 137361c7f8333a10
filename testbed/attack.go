package testbed

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"

	"outrider/internal/ids"
	"outrider/testbed/bird"
)

// hijack is the attacker's claim to a prefix, made to one neighbour.
type hijack struct {
	prefix netip.Prefix
	via    string
	scope  string     // the ISP that keeps it among its customers, if that is not via
	tail   [2]ids.ASN // the path forged behind the attacker, with zeros for nothing
}

func (h hijack) forgedTail() []ids.ASN {
	return slices.DeleteFunc(h.tail[:], func(as ids.ASN) bool { return as == 0 })
}

func (h hijack) String() string {
	return fmt.Sprintf("%s with the path %d", h.prefix, append([]ids.ASN{attackerAS}, h.forgedTail()...))
}

// attack is one announcement of a hijack, as of the latest view. What a
// stopping PoP lets through after the scenario's end is no part of it.
type attack struct {
	diversion
	announced time.Time
	exposed   int

	readLinks   func() diversion
	readCounter func() (int, error)
	superseded  bool // by a later announcement of the same hijack
}

func (a *attack) update() (err error) {
	if !a.superseded {
		a.diversion = a.readLinks()
		a.exposed, err = a.readCounter()
	}
	return err
}

// announce makes the attacker announce a hijack.
func announce(h hijack) step {
	return func(ctx context.Context, l *lab) error {
		counter, err := l.addCounter(ctx, h)
		if err != nil {
			return fmt.Errorf("adding the attacker's counter: %w", err)
		}
		for _, earlier := range l.attacks {
			if earlier.hijack == h {
				if err := earlier.update(); err != nil {
					return err
				}
				earlier.superseded = true
			}
		}
		l.attacks = append(l.attacks, &attack{diversion: diversion{hijack: h}, announced: time.Now(), readLinks: l.sniffer.follow(h), readCounter: counter})
		l.timeline.notef(kindAction, "the attacker announces %s to %s", h, h.via)
		return l.forge(h, bird.Forgery{Prefix: h.prefix, Tail: h.forgedTail(), Scope: l.hosts[cmp.Or(h.scope, h.via)].as})
	}
}

// withdraw makes the attacker withdraw a hijack.
func withdraw(h hijack) step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the attacker withdraws %s from %s", h.prefix, h.via)
		return l.forge(h)
	}
}

// forge replaces what the attacker tells a hijack's neighbour about its prefix.
func (l *lab) forge(h hijack, routes ...bird.Forgery) error {
	router := l.hosts[attacker].router
	for i, s := range router.Config.Sessions {
		if s.Role == bird.Dupe && s.Neighbor == h.via && s.Remote.Is4() == h.prefix.Addr().Is4() {
			others := slices.DeleteFunc(s.Forged, func(f bird.Forgery) bool { return f.Prefix == h.prefix })
			router.Config.Sessions[i].Forged = slices.Concat(others, routes)
			return router.Reload()
		}
	}
	return fmt.Errorf("the attacker has no session with %s", h.via)
}

// addCounter makes the attacker's kernel count the packets that a hijack
// attracts, of any protocol. Those from the PoPs' own addresses are left out:
// they probe the diverted path on purpose, to learn when it is clean again.
func (l *lab) addCounter(ctx context.Context, h hijack) (read func() (int, error), err error) {
	family, infrastructure := "ip", infrastructure4
	if h.prefix.Addr().Is6() {
		family, infrastructure = "ip6", infrastructure6
	}
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: fmt.Sprintf("attack%d", len(l.attacks))}
	rules := fmt.Sprintf(`table inet %[1]s {
		counter exposed {}
		chain arriving {
			type filter hook prerouting priority 0
			iifname %[2]q %[3]s daddr %[4]s %[3]s saddr != %[5]s counter name exposed
		}
	}`, table.Name, h.via, family, h.prefix, infrastructure)
	host := l.hosts[attacker]
	if _, err := host.output(ctx, l.programs["nft"], rules); err != nil {
		return nil, err
	}
	return l.counterReader(host, table, "exposed")
}
