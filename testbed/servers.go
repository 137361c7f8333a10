package testbed

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"

	"outrider/testbed/traffic"
)

// Every server has these ports open. So only its key, and not its ports, tells an impostor's from the real one.
const webPort, otherWebPort, tlsPort = 80, 8080, 443

// webServer is a host that answers with its site's name.
type webServer struct {
	endpoint
	sequential bool // its IP ID is one counter, as on older systems
}

func (l *lab) startServers(ctx context.Context) error {
	for _, s := range l.topology.servers {
		h := l.hosts[s.site]
		if err := h.addAddresses(s.addr); err != nil {
			return err
		}
		// A site's hosts share one kernel, which would drop a packet from outside that has a neighbour's source.
		if err := h.ns.Sysctl("net/ipv4/conf/all/accept_local", "1"); err != nil {
			return err
		}
		if s.sequential {
			if err := l.countIDs(ctx, h, s.addr); err != nil {
				return err
			}
		}
		for _, port := range []uint16{webPort, otherWebPort, tlsPort} {
			greeter, err := traffic.Listen(ctx, h.ns, netip.AddrPortFrom(s.addr, port), s.site, port == tlsPort)
			if err != nil {
				return err
			}
			l.spawn(ctx, "the server at "+s.site, greeter.Run)
		}
	}
	return nil
}

// countIDs numbers the packets from an address in turn. It takes a map, since nft writes only zeros from a bare numgen.
func (l *lab) countIDs(ctx context.Context, h *host, from netip.Addr) error {
	const period = 8192 // more than a run sends
	numbers := make([]string, period)
	for i := range numbers {
		numbers[i] = fmt.Sprintf("%d : %d", i, i+1)
	}
	file := filepath.Join(h.dir, from.String()+".nft")
	rules := fmt.Sprintf(`table ip ids {
		chain leaving {
			type filter hook postrouting priority 0
			ip saddr %s ip id set numgen inc mod %d map { %s }
		}
	}
	`, from, period, list(numbers))
	if err := os.WriteFile(file, []byte(rules), 0o644); err != nil {
		return err
	}
	_, err := h.output(ctx, l.programs["nft"], "-f", file)
	return err
}

func (l *lab) startVisits(ctx context.Context) error {
	for _, f := range l.scenario.visits {
		path, err := l.path(f)
		if err != nil {
			return err
		}
		l.visitors[f] = &traffic.Visitor{Path: path}
		l.spawn(ctx, "the visits "+f.String(), l.visitors[f].Run)
	}
	return nil
}

// shutDown takes hosts off the network. Their sites' routes stay.
func shutDown(hosts ...endpoint) step {
	return func(_ context.Context, l *lab) error {
		for _, e := range hosts {
			l.timeline.notef(kindAction, "%s's host %s goes down", e.site, e.addr)
			if err := l.hosts[e.site].ns.Do(func() error {
				loopback, err := netlink.LinkByName("lo")
				if err != nil {
					return err
				}
				return netlink.AddrDel(loopback, &netlink.Addr{IPNet: ipNet(alone(e.addr))})
			}); err != nil {
				return err
			}
		}
		return nil
	}
}

func total(answers map[string]int) (sum int) {
	for _, n := range answers {
		sum += n
	}
	return sum
}

// fooled: some of each visit's connections have ended at the impostor.
func fooled(visits ...flow) condition {
	want := "the impostor has answered the visits " + list(visits)
	return condition{want, func(s span) (string, bool) {
		for _, f := range visits {
			if s.after.visits[f][impostor.name] == 0 {
				return "it has answered none of " + f.String(), false
			}
		}
		return want, true
	}}
}

// answeredBy: the visits' connections end at this site, and at no other.
func answeredBy(site string, visits ...flow) condition {
	want := fmt.Sprintf("%s answers the visits %s", site, list(visits))
	return condition{want, func(s span) (string, bool) {
		for _, f := range visits {
			names := slices.DeleteFunc(slices.Sorted(maps.Keys(s.after.visits[f])), func(name string) bool {
				return s.after.visits[f][name] == s.before.visits[f][name]
			})
			if !slices.Equal(names, []string{site}) {
				return fmt.Sprintf("%s is answered by %v", f, names), false
			}
		}
		return want, true
	}}
}
