package probe

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"go.uber.org/goleak"

	"outrider/internal/netns"
	"outrider/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testMark = 7

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

type host struct{ *netns.Namespace }

// newHost makes a router that answers without limit.
func newHost(tb testing.TB) host {
	tb.Helper()
	h := host{testenv.Namespace(tb)}
	h.sysctl(tb, "ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1", "ipv6/conf/default/accept_dad=0", "ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0",
		"ipv4/icmp_ratemask=0", "ipv6/icmp/ratemask=\n", "ipv4/icmp_errors_use_inbound_ifaddr=1", "ipv4/fib_multipath_hash_policy=1", "ipv6/fib_multipath_hash_policy=1")
	return h
}

func (h host) sysctl(tb testing.TB, settings ...string) {
	tb.Helper()
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		check(tb, h.Sysctl("net/"+name, value))
	}
}

func (h host) run(tb testing.TB, program string, args ...string) string {
	tb.Helper()
	out, err := h.Run(testenv.Program(tb, program), args...)
	check(tb, err)
	return out
}

func (h host) ip(tb testing.TB, commands ...string) {
	tb.Helper()
	h.run(tb, "ip", "-batch", testenv.File(tb, "commands", strings.Join(commands, "\n")))
}

// filter puts rules on a hook until the test ends.
func (h host) filter(tb testing.TB, hook string, rules ...string) {
	tb.Helper()
	h.run(tb, "nft", fmt.Sprintf("table inet %[1]s { chain c { type filter hook %[1]s priority 0; %[2]s; }; }", hook, strings.Join(rules, "; ")))
	tb.Cleanup(func() { h.run(tb, "nft", "delete table inet "+hook) })
}

func (h host) open(tb testing.TB, cfg Config) (p *Prober) {
	tb.Helper()
	check(tb, h.Do(func() (err error) { p, err = Open(cfg); return err }))
	tb.Cleanup(func() {
		check(tb, p.Close())
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, f := range p.pending {
			testenv.Equal(tb, f.abandoned, true)
		}
	})
	return p
}

func (h host) listen(tb testing.TB, port int) (listener net.Listener) {
	tb.Helper()
	check(tb, h.Do(func() (err error) { listener, err = net.Listen("tcp", fmt.Sprintf(":%d", port)); return err }))
	tb.Cleanup(func() { _ = listener.Close() })
	return listener
}

// families gives the addresses on the links, by their number and end.
var families = map[string]func(link, end int) netip.Addr{"IPv4": v4, "IPv6": v6}

func v4(link, end int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("198.18.%d.%d", link, end)) }
func v6(link, end int) netip.Addr {
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::%d", link, end))
}

// join links two hosts as ends 1 and 2. Their neighbour entries are fixed, so that no probe waits for one.
func join(tb testing.TB, link int, a, b host) {
	tb.Helper()
	name := fmt.Sprintf("link%d", link)
	check(tb, a.Do(func() error {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.PeerNamespace = name, name, netlink.NsFd(b.FD())
		return netlink.LinkAdd(veth)
	}))
	for i, h := range []host{a, b} {
		h.ip(tb, fmt.Sprintf("link set %s address 02:00:00:00:00:0%d up", name, i+1),
			fmt.Sprintf("address add %s/24 dev %s", v4(link, i+1), name), fmt.Sprintf("address add %s/64 dev %s", v6(link, i+1), name))
	}
	for i, h := range []host{a, b} {
		testenv.Eventually(tb, func() error {
			if state := h.run(tb, "ip", "link", "show", name); !strings.Contains(state, "state UP") {
				return fmt.Errorf("not up: %s", state)
			}
			return nil
		})
		const fix = "neighbour replace %s lladdr 02:00:00:00:00:0%d dev %s"
		h.ip(tb, fmt.Sprintf(fix, v4(link, 2-i), 2-i, name), fmt.Sprintf(fix, v6(link, 2-i), 2-i, name))
	}
}

// route sends a link's addresses, or with 0 all, to the given ends of other links.
func (h host) route(tb testing.TB, to, end int, via ...int) {
	tb.Helper()
	for _, at := range families {
		command := "route replace " + netip.PrefixFrom(at(to, 0), map[bool]int{true: 24, false: 64}[at(to, 0).Is4()]*min(to, 1)).Masked().String()
		for _, link := range via {
			command += " nexthop via " + at(link, end).String()
		}
		h.ip(tb, command)
	}
}

// world is this network, with each link's number. first balances over left and right by ports.
//
//	pop -1- first -3- left  -5- last -7- target
//	other -2-/  \ -4- right -6-/   \-8- reflector
//	             \-9- impostor, which has the target's addresses too
type world struct{ pop, other, first, left, right, last, target, reflector, impostor host }

const targetLink = 7

func newWorld(tb testing.TB) (w world) {
	tb.Helper()
	for _, h := range []*host{&w.pop, &w.other, &w.first, &w.left, &w.right, &w.last, &w.target, &w.reflector, &w.impostor} {
		*h = newHost(tb)
	}
	for i, ends := range [][2]host{
		{w.pop, w.first}, {w.other, w.first}, {w.first, w.left}, {w.first, w.right}, {w.left, w.last}, {w.right, w.last},
		{w.last, w.target}, {w.last, w.reflector}, {w.first, w.impostor},
	} {
		join(tb, i+1, ends[0], ends[1])
	}
	w.pop.route(tb, 0, 2, 1)
	w.other.route(tb, 0, 2, 2)
	w.first.route(tb, targetLink, 2, 3, 4)
	w.first.route(tb, 8, 2, 3)
	for i, h := range []host{w.left, w.right} {
		h.route(tb, 0, 1, 3+i)
		h.route(tb, targetLink, 2, 5+i)
	}
	w.left.route(tb, 8, 2, 5)
	w.last.route(tb, 0, 1, 5)
	for i, h := range []host{w.target, w.reflector, w.impostor} {
		h.route(tb, 0, 1, targetLink+i)
	}
	w.impostor.ip(tb, fmt.Sprintf("address add %s dev lo", v4(targetLink, 2)), fmt.Sprintf("address add %s dev lo", v6(targetLink, 2)))
	return w
}

// hijack sends the target's traffic to the impostor until the test ends.
func (w world) hijack(tb testing.TB) {
	tb.Helper()
	w.first.route(tb, targetLink, 2, 9)
	tb.Cleanup(func() { w.first.route(tb, targetLink, 2, 3, 4) })
}

// count counts the packets that leave a host.
func (h host) count(tb testing.TB, match string) (packets func() int) {
	tb.Helper()
	h.filter(tb, "postrouting", match+" counter")
	return func() (n int) {
		_, figures, _ := strings.Cut(h.run(tb, "nft", "list table inet postrouting"), "counter packets ")
		_, err := fmt.Sscan(figures, &n)
		check(tb, err)
		return n
	}
}
