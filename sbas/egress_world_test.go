package sbas_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"outrider/internal/ids"
	"outrider/internal/rpki"
	"outrider/internal/testenv"
	"outrider/sbas"
)

// Four PoPs on an IP backbone have one ISP, which offers each its own routes and tells by which link a packet came.
// a chooses by AS path, b by latency, c avoids itself, and d has no metric.
var exitConfigs = []sbas.EgressConfig{
	{Metric: sbas.MetricASPath, Distrust: time.Hour},
	{Metric: sbas.MetricLatency},
	{Metric: sbas.MetricLocal, Avoid: []ids.PoP{"c", "a", "b"}},
	{},
}

// block is a /24 and a /48 of the same number. Those from 0 to 3 are the PoPs' homes.
type block int

func (b block) host(v6 bool) netip.Addr {
	if v6 {
		return addr(fmt.Sprintf("2001:db8:%x::10", 0x100+int(b)))
	}
	return addr(fmt.Sprintf("198.18.%d.10", b))
}

// prefix is longer than the block by extra bits.
func (b block) prefix(v6 bool, extra int) netip.Prefix {
	if v6 {
		extra += 24
	}
	return netip.PrefixFrom(b.host(v6), 24+extra).Masked()
}

const (
	nearD    block = 16 // with 17, shortest at d
	insideD  block = 17 // a more-specific that is shortest at a
	level    block = 20 // with 21, as short at a as at b
	onlyAtC  block = 24
	measured block = 28
	// The ISP fills a's and d's tables from here on with many small routes.
	many block = 64
)

var bothFamilies = []bool{false, true}

// exitOffer is a set of routes that the ISP can turn on and off.
type exitOffer struct {
	name string
	to   block
	// extra is as in block.prefix.
	extra int
	// lengths has a digit for each PoP: the ASes behind the ISP, or 0 for no route.
	lengths string
	origin  ids.ASN
	off     bool
}

var exitOffers = []exitOffer{
	{"near", nearD, -1, "3321", 64601, false},
	{"inside", insideD, 0, "1222", 64601, false},
	{"level", level, -1, "2233", 64601, false},
	{"only", onlyAtC, 0, "0010", 64601, false},
	{"measured", measured, 0, "2222", 64601, false},
	{"lone", level, 0, "0001", 64601, true},
	{"stolen", level, -1, "1000", 64666, true},
	{"everywhere", level, -1, "0111", 64666, true},
	{"sliver", nearD, 1, "0001", 64666, true},
	{"rival", 1, 1, "2221", 64666, false},
}

type exits struct {
	sites []*site
	isp   bird
	// delays holds how long the ISP takes over an echo from each PoP; a negative time drops it.
	delays [4]atomic.Int64
}

func exitName(i int) ids.PoP { return ids.PoP(rune('a' + i)) }

func exitSessions(i int, v6 bool) string {
	family, local := "4", fmt.Sprintf("198.19.%d.", i+1)
	if v6 {
		family, local = "6", fmt.Sprintf("2001:db8:f%d::", i+1)
	}
	id := string(exitName(i)) + family
	channel := fmt.Sprintf("ipv%s { table t%s;", family, id)
	config := fmt.Sprintf("ipv%s table t%s;\n", family, id)
	config += fmt.Sprintf("protocol bgp %s from quick { local %s1 as 64600; neighbor %[2]s2 as 64512; %s import none; export all; }; }\n", id, local, channel)
	for n, offer := range exitOffers {
		if length := int(offer.lengths[i] - '0'); length > 0 {
			path := strings.Repeat(fmt.Sprintf("bgp_path.prepend(%d);", uint32(offer.origin)), length)
			config += fmt.Sprintf("protocol static %s_%s { disabled %s; %s preference %d; }; route %s unreachable { %s }; }\n",
				offer.name, id, map[bool]string{true: "yes", false: "no"}[offer.off], channel, 200+n, offer.to.prefix(v6, offer.extra), path)
		}
	}
	if i == 3 && !v6 {
		config += fmt.Sprintf("protocol static many_%s { disabled; %s };\n", id, channel)
		for n := range 2500 {
			config += fmt.Sprintf("route 198.18.%d.%d/28 unreachable;\n", int(many)+n/16, n%16*16)
		}
		config += "}\n"
	}
	return config
}

func newExits(tb testing.TB) *exits {
	tb.Helper()
	x, isp, config := &exits{}, newHost(tb), "router id 198.19.1.1;\n"
	check(tb, errors.Join(isp.Sysctl("net/ipv4/icmp_echo_ignore_all", "1"), isp.Sysctl("net/ipv6/icmp/echo_ignore_all", "1")))
	isp.ip(tb, "route add local 198.18.16.0/20 dev lo", "route add local 198.18.64.0/18 dev lo", "route add local 2001:db8:110::/44 dev lo")
	members := make([]sbas.Member, len(exitConfigs))
	var registry sbas.Registry
	for i, egress := range exitConfigs {
		s, member := newSite(tb, isp, exitName(i), i+1)
		member.BackboneIP = netip.MustParseAddrPort(fmt.Sprintf("198.19.%d.2:30100", i+1))
		members[i], x.sites = member, append(x.sites, s)
		s.config.Members, s.config.Egress, s.config.Backbone.IP = members, egress, true
		s.ip(tb, fmt.Sprintf("route add 198.19.0.0/20 via 198.19.%d.1", i+1))
		for _, v6 := range bothFamilies {
			home := block(i).prefix(v6, 0)
			s.ip(tb, fmt.Sprintf("address add %s dev lo", block(i).host(v6)))
			isp.ip(tb, fmt.Sprintf("route add %s via %s", home, s.config.Upstreams[len(s.config.Prefixes)].Address.Next()))
			s.config.Prefixes = append(s.config.Prefixes, sbas.HomePrefix{Prefix: home, Origin: ourAS})
			registry.Authorisations = append(registry.Authorisations, sbas.Authorisation{Prefix: home, PoPs: []ids.PoP{member.Name}})
			config += exitSessions(i, v6)
			x.answerEchoes(tb, isp, i, measured.host(v6))
		}
		answerWith(tb, isp, "to-"+string(member.Name), string(member.Name))
	}
	x.isp = startBird(tb, isp, config)
	for _, s := range x.sites {
		s.config.Authorisations = registry.Authorisations
		s.untouched = s.routing(tb)
		s.child = startChild(tb, s.Namespace, setup{PoP: &s.config, Hosts: []netip.Addr{measured.host(false), measured.host(true)}, VRPs: exitVRPs()})
	}
	return x
}

func exitVRPs() (vrps []rpki.VRP) {
	for i := range exitConfigs {
		for _, v6 := range bothFamilies {
			home := block(i).prefix(v6, 0)
			vrps = append(vrps, rpki.VRP{Prefix: home, MaxLength: uint8(home.Bits()), AS: ourAS})
		}
	}
	return vrps
}

// listenOn opens a socket that hears one device, or all for "".
func listenOn(tb testing.TB, h host, device, network, address string) (conn net.PacketConn) {
	tb.Helper()
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), device) })
		return errors.Join(controlErr, err)
	}}
	check(tb, h.Do(func() (err error) {
		conn, err = config.ListenPacket(context.Background(), network, address)
		return err
	}))
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

const askPort = 9

// answerWith tells whoever sends a datagram in by the device the name.
func answerWith(tb testing.TB, h host, device, name string) {
	tb.Helper()
	in, out := listenOn(tb, h, device, "udp", fmt.Sprintf("[::]:%d", askPort)), listenOn(tb, h, "", "udp", "[::]:0")
	go func() {
		b := make([]byte, 16)
		for _, from, err := in.ReadFrom(b); err == nil; _, from, err = in.ReadFrom(b) {
			_, _ = out.WriteTo([]byte(name), from)
		}
	}()
}

func (x *exits) answerEchoes(tb testing.TB, isp host, pop int, as netip.Addr) {
	tb.Helper()
	network := "ip4:1"
	if as.Is6() {
		network = "ip6:58"
	}
	in, out := listenOn(tb, isp, "to-"+string(exitName(pop)), network, as.String()), listenOn(tb, isp, "", network, as.String())
	go func() {
		b := make([]byte, 256)
		for n, from, err := in.ReadFrom(b); err == nil; n, from, err = in.ReadFrom(b) {
			reply, delay := slices.Clone(b[:n]), time.Duration(x.delays[pop].Load())
			if reply[0] = 129; as.Is4() {
				// The type falls by 8, so the checksum rises by as much, with the carry added.
				sum := int(reply[2])<<8 + int(reply[3]) + 0x800
				sum += sum >> 16
				reply[0], reply[2], reply[3] = 0, byte(sum>>8), byte(sum)
			}
			if delay >= 0 {
				time.AfterFunc(delay, func() { _, _ = out.WriteTo(reply, from) })
			}
		}
	}()
}

func (x *exits) setDelays(delays ...time.Duration) {
	for i, delay := range delays {
		x.delays[i].Store(int64(delay))
	}
}

func (x *exits) turn(tb testing.TB, verb, offer string) {
	tb.Helper()
	check(tb, contains(x.isp.do(tb, fmt.Sprintf("%s \"%s_*\"", verb, offer)), verb+"d"))
}

// expectAnswer waits until a datagram from a PoP's home is answered as wanted.
func (x *exits) expectAnswer(tb testing.TB, from int, to netip.Addr, want string) {
	tb.Helper()
	conn := x.sites[from].udp(tb, block(from).host(to.Is6()), 0)
	testenv.Eventually(tb, func() error {
		if _, err := conn.WriteToUDPAddrPort([]byte("?"), netip.AddrPortFrom(to, askPort)); err != nil {
			return err
		}
		_ = conn.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
		got := make([]byte, 16)
		n, err := conn.Read(got)
		if string(got[:n]) != want {
			return errors.Join(err, fmt.Errorf("from %s, %s is reached by %q, want %q", exitName(from), to, got[:n], want))
		}
		return nil
	})
}

func (x *exits) expect(tb testing.TB, from int, to block, want string) {
	tb.Helper()
	for _, v6 := range bothFamilies {
		x.expectAnswer(tb, from, to.host(v6), want)
	}
}

// expectDetours waits until a's warnings name that many detours, and returns them.
func (x *exits) expectDetours(tb testing.TB, want int) (all string) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		all = strings.Join(x.sites[0].ask(tb, request{}).Status.Warnings, "\n")
		if strings.Count(all, "origin changed") != want {
			return fmt.Errorf("want %d detours in:\n%s", want, all)
		}
		return nil
	})
	return all
}

// expectHeard waits until all that the ISP has sent so far has reached a's kernel.
func (x *exits) expectHeard(tb testing.TB) {
	tb.Helper()
	x.turn(tb, "disable", "near")
	for _, v6 := range bothFamilies {
		x.sites[0].expectRoute(tb, fmt.Sprintf("%s from %s", nearD.host(v6), block(0).host(v6)), "unreachable")
	}
	x.turn(tb, "enable", "near")
	x.expect(tb, 0, nearD, "d")
}

func (x *exits) expectLog(tb testing.TB, want string) {
	tb.Helper()
	testenv.Eventually(tb, func() error { return contains(x.sites[0].log.String(), want) })
}
