package sbas_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"outrider/internal/testenv"
	"outrider/sbas"
)

func loneConfig(tb testing.TB) sbas.Config {
	tb.Helper()
	return sbas.Config{
		Name: "a", AS: ourAS, WireGuardKey: newKey(tb), Members: []sbas.Member{{Name: "a", Index: 1}},
		Upstreams: []sbas.Upstream{{Address: addr("198.19.1.1"), AS: ispAS}, {Address: addr("2001:db8:f1::1"), AS: ispAS}},
		Tunnel:    sbas.TunnelConfig{ListenPort: 51820, Addresses: []netip.Prefix{prefix("198.19.250.1/24")}},
		Registry:  sbas.Registry{Customers: []sbas.Customer{{Name: "shop", AS: shopAS, PublicKey: newKey(tb).PublicKey(), Addresses: []netip.Addr{addr("198.19.250.2")}}}},
	}
}

func TestRefusesAnUnfitHostAndLeavesItAlone(t *testing.T) {
	ip := func(command string) func(*testing.T, host) { return func(t *testing.T, h host) { h.ip(t, command) } }
	off := func(name string) func(*testing.T, host) {
		return func(t *testing.T, h host) { check(t, h.Sysctl(name, "0")) }
	}
	for want, spoil := range map[string]func(*testing.T, host){
		"a foreign IPv4 rule (priority 7010":                ip("rule add priority 7010 lookup 5"),
		"a foreign IPv6 rule (priority 50, table 7001)":     ip("-6 rule add priority 50 lookup 7001"),
		"a foreign route to 198.18.7.0/24 in table 7002":    ip("route add blackhole 198.18.7.0/24 table 7002"),
		"a foreign route to 2001:db8::/48 in table 7350":    ip("route add blackhole 2001:db8::/48 table 7350"),
		"a tuntap device named outrider-cust is in the way": ip("tuntap add outrider-cust mode tun"),
		"sysctl -w net.ipv4.ip_forward=1":                   off("net/ipv4/ip_forward"),
		"sysctl -w net.ipv6.conf.all.forwarding=1":          off("net/ipv6/conf/all/forwarding"),
		"another BGP daemon holds TCP port 179": func(t *testing.T, h host) {
			check(t, h.Do(func() error {
				listener, err := net.Listen("tcp6", "[::]:179")
				if err == nil {
					t.Cleanup(func() { _ = listener.Close() })
				}
				return err
			}))
		},
		"cannot listen on UDP port 51820": func(t *testing.T, h host) {
			check(t, h.Do(func() error {
				conn, err := net.ListenPacket("udp4", "0.0.0.0:51820")
				if err == nil {
					t.Cleanup(func() { _ = conn.Close() })
				}
				return err
			}))
		},
		"another Outrider node is routing": func(t *testing.T, h host) {
			startChild(t, h.Namespace, setup{PoP: new(loneConfig(t))}).ask(t, request{})
		},
	} {
		t.Run(want, func(t *testing.T) {
			s := &site{host: newHost(t), config: loneConfig(t)}
			spoil(t, s.host)
			before := s.routing(t)
			s.child = startChild(t, s.Namespace, setup{PoP: &s.config})
			check(t, s.input.Close())
			if s.wait() == nil {
				t.Fatal("the PoP ran")
			}
			check(t, contains(s.log.String(), want))
			s.expectRouting(t, before)
		})
	}
}

func TestNamesMissingPrivileges(t *testing.T) {
	h := newHost(t)
	c := startChild(t, h.Namespace, setup{PoP: new(loneConfig(t))}, testenv.Program(t, "setpriv"), "--bounding-set=-net_admin", "--inh-caps=-net_admin")
	check(t, c.input.Close())
	if c.wait() == nil {
		t.Fatal("the PoP ran")
	}
	check(t, contains(c.log.String(), "CAP_NET_ADMIN"))
}

func TestStopsWhenItsDeviceIsDeleted(t *testing.T) {
	s := &site{host: newHost(t), config: loneConfig(t)}
	before := s.routing(t)
	s.start(t)
	s.ip(t, "link del outrider-cust")
	testenv.Eventually(t, func() error { return contains(s.log.String(), "the device was removed") })
	s.expectRouting(t, before)
}

const upstreamConfig = `
router id 198.19.%[1]d.1;
protocol static plain { ipv4; route 198.18.8.0/24 unreachable { %[3]s }; route 198.18.16.0/20 unreachable; }
protocol static looped { disabled; ipv4 { preference 250; }; route 198.18.8.0/24 unreachable { bgp_path.prepend(64512); }; }
protocol bgp a4 from quick { local 198.19.%[1]d.1 as %[2]d; neighbor 198.19.%[1]d.2 as 64512; ipv4 { import all; export all; }; }
`

func TestChoosesAmongUpstreams(t *testing.T) {
	s := &site{host: newHost(t), config: sbas.Config{
		Name: "a", AS: ourAS, Members: []sbas.Member{{Name: "a", Index: 1}},
		Upstreams: []sbas.Upstream{{Address: addr("198.19.1.1"), AS: 64601}, {Address: addr("198.19.2.1"), AS: 64602}},
		Registry:  sbas.Registry{Prefixes: []sbas.HomePrefix{{Prefix: prefix("198.18.0.0/24"), Origin: ourAS}}},
	}}
	s.ip(t, "address add 198.18.0.1/32 dev lo")
	var upstreams []bird
	for i, prepend := range []string{"bgp_path.prepend(64999);", ""} {
		h := newHost(t)
		join(t, s.host, fmt.Sprintf("up%[1]d 198.19.%[1]d.2/24", i+1), h, fmt.Sprintf("eth 198.19.%d.1/24", i+1))
		upstreams = append(upstreams, startBird(t, h, fmt.Sprintf(upstreamConfig, i+1, 64601+i, prepend)))
	}
	s.ip(t, "route add 198.18.16.0/21 via 198.19.2.1")
	s.start(t)
	s.expectRoute(t, "198.18.8.1", "dev up2 table 7002")  // the shorter path
	s.expectRoute(t, "198.18.24.1", "dev up1 table 7002") // a tie goes to the first
	s.expectRoute(t, "198.18.16.1", "dev up2 src")        // the host's static route
	for _, upstream := range upstreams {
		testenv.Eventually(t, func() error { return contains(upstream.do(t, "show route protocol a4"), "198.18.0.0/24") })
		if text := upstream.do(t, "show route protocol a4"); strings.Count(text, "unicast") != 1 {
			t.Errorf("one upstream's routes reached the other:\n%s", text)
		}
	}
	for _, change := range []struct{ away, back func() }{
		{func() { upstreams[1].do(t, "enable looped") }, func() { upstreams[1].do(t, "disable looped") }},
		{func() { upstreams[1].ip(t, "link set eth down") }, func() { upstreams[1].ip(t, "link set eth up") }},
		{func() { upstreams[1].do(t, "disable a4") }, func() { upstreams[1].do(t, "enable a4") }},
	} {
		change.away()
		s.expectRoute(t, "198.18.8.1", "dev up1 table 7002")
		change.back()
		s.expectRoute(t, "198.18.8.1", "dev up2 table 7002")
	}
	s.stop(t)
}

// BenchmarkFullTable reports how fast routes get from BIRD into the kernel.
func BenchmarkFullTable(b *testing.B) {
	const routes = 200_000
	var config strings.Builder
	config.WriteString("router id 198.19.1.1;\nprotocol static { ipv6;\n")
	for i := range routes {
		fmt.Fprintf(&config, "route 2001:db8:%x:%x00::/56 unreachable;\n", 0x1000+i>>8, i&0xff)
	}
	config.WriteString("}\n" + fmt.Sprintf(ispSessions, "a", 1))
	isp := newHost(b)
	s, member := newSite(b, isp, "a", 1)
	s.config.Members = []sbas.Member{member}
	startBird(b, isp, config.String())
	for b.Loop() {
		s.start(b)
		testenv.Eventually(b, func() error {
			// The fourth figure counts the routes.
			statistics, err := s.Run("cat", "/proc/net/rt6_stats")
			var nodes, inUse, made, held int
			if _, scanErr := fmt.Sscanf(statistics, "%x %x %x %x", &nodes, &inUse, &made, &held); err != nil || scanErr != nil || held < routes {
				return fmt.Errorf("%d routes in %q: %w", held, statistics, errors.Join(err, scanErr))
			}
			return nil
		})
		b.StopTimer()
		s.stop(b)
		b.ReportMetric(float64(s.cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)*1024/routes, "B/route")
		b.StartTimer()
	}
	b.ReportMetric(routes*float64(b.N)/b.Elapsed().Seconds(), "routes/s")
}
