package sbas_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/rpki"
	"outrider/internal/testenv"
	"outrider/sbas"
)

// sessionsConfig takes the options of both sessions.
const sessionsConfig = `
router id 198.19.1.1;
protocol static remote4 { ipv4; route 198.18.8.0/24 unreachable; route 198.19.0.0/20 unreachable; }
protocol static remote6 { ipv6; route 2001:db8:108::/48 unreachable; route 2001:db8:f0::/44 unreachable; }
protocol static extra4 { disabled; ipv4; route 198.18.9.0/24 unreachable; }
protocol static extra6 { disabled; ipv6; route 2001:db8:109::/48 unreachable; }
protocol bgp a4 from quick { local 198.19.1.1 as 64600; neighbor 198.19.1.2 as 64512; %[1]s ipv4 { import all; export all; }; }
protocol bgp a6 from quick { local 2001:db8:f1::1 as 64600; neighbor 2001:db8:f1::2 as 64512; %[1]s ipv6 { import all; export all; }; }
`

// newLoneSite has the LAN's prefixes, and is not yet started.
func newLoneSite(t *testing.T, edit func(*sbas.Upstream)) (s *site, isp host) {
	isp = newHost(t)
	s, member := newSite(t, isp, "a", 1)
	s.config.Members = []sbas.Member{member}
	for i, family := range families {
		edit(&s.config.Upstreams[i])
		s.ip(t, fmt.Sprint("route add blackhole ", family.lan))
		s.config.Prefixes = append(s.config.Prefixes, sbas.HomePrefix{Prefix: family.lan, Origin: ourAS})
	}
	return s, isp
}

func (s *site) expectUpstreams(tb testing.TB, established bool, routes int) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		for _, session := range s.ask(tb, request{}).Status.Sessions {
			if session.Kind == sbas.KindUpstream && (session.Established != established || session.Routes != routes) {
				return fmt.Errorf("%+v, want established %v with %d routes", session, established, routes)
			}
		}
		return nil
	})
}

func TestPasswords(t *testing.T) {
	t.Parallel()
	// The kernel counts the segments that it refuses. The sessions between PoPs try our listener with the right password.
	for theirs, counter := range map[string]string{`password "right"; passive;`: "", `password "wrong";`: "TCPMD5Failure", "": "TCPMD5NotFound"} {
		t.Run(theirs, func(t *testing.T) {
			t.Parallel()
			s, isp := newLoneSite(t, func(u *sbas.Upstream) { u.Password = "right" })
			s.start(t)
			startBird(t, isp, fmt.Sprintf(sessionsConfig, theirs))
			if counter == "" {
				s.expectUpstreams(t, true, 2)
				return
			}
			testenv.Eventually(t, func() error {
				// nstat leaves out a counter that is zero.
				counters, _ := s.Run(testenv.Program(t, "nstat"), "-as")
				return contains(counters, counter)
			})
			s.expectUpstreams(t, false, 0)
		})
	}
}

func TestPrefixLimit(t *testing.T) {
	t.Parallel()
	s, h := newLoneSite(t, func(u *sbas.Upstream) { u.MaxPrefixes = 2 })
	isp := startBird(t, h, fmt.Sprintf(sessionsConfig, ""))
	s.start(t)
	s.expectUpstreams(t, true, 2)
	isp.do(t, `enable "extra*"`)
	for _, upstream := range s.config.Upstreams {
		s.expectRefusal(t, "AS64600", netip.Prefix{}, upstream.Address.String()+" sent more than its limit of 2")
	}
	isp.do(t, `disable "extra*"`)
	s.expectUpstreams(t, true, 2)
	testenv.Eventually(t, func() error { return contains(fmt.Sprint(s.ask(t, request{}).Status.Refusals), "[]") })
	s.stop(t)
}

func TestKeepsTheRoutesOfARestartingUpstream(t *testing.T) {
	t.Parallel()
	s, h := newLoneSite(t, func(*sbas.Upstream) {})
	isp := startBird(t, h, strings.ReplaceAll(fmt.Sprintf(sessionsConfig, "graceful restart on;"), "disabled;", ""))
	s.start(t)
	s.expectUpstreams(t, true, 3)
	isp.daemon.kill()
	s.expectUpstreams(t, false, 3)
	for _, family := range families {
		check(t, contains(s.route(family.otherRemoteHost.String()), "table 7002"))
	}
	// End-of-RIB ends the route that did not come again, and the restart time all others.
	isp = startBird(t, h, fmt.Sprintf(sessionsConfig, "graceful restart on; graceful restart time 2;"))
	s.expectUpstreams(t, true, 2)
	isp.daemon.kill()
	s.expectUpstreams(t, false, 0)
	for _, family := range families {
		s.expectInternetRoutes(t, family, 0)
	}
}

func TestACrashWithdrawsOnlyWithoutGracefulRestart(t *testing.T) {
	t.Parallel()
	s, h := newLoneSite(t, func(*sbas.Upstream) {})
	isp := startBird(t, h, fmt.Sprintf(sessionsConfig, "debug { routes };")+`log stderr all;`)
	s.start(t)
	isp.expect(t, "a", lanRoutes...)
	s.kill()
	isp.expect(t, "a")

	// The shop's routes come back only after its tunnel, which needs the Internet routes.
	run := s.addShop(t, isp)
	s.start(t)
	s.stop(t) // clears what the crash left
	s.config.Upstreams[0].GracefulRestart, s.config.Upstreams[1].GracefulRestart = 4*time.Minute, 4*time.Minute
	s.start(t)
	run()
	isp.expect(t, "a", homeRoutes...)

	before := len(isp.daemon.log.String())
	s.kill()
	s.start(t)
	s.expectUpstreams(t, true, 2)
	testenv.Eventually(t, func() error {
		if state := isp.do(t, "show protocols all"); strings.Contains(state, "graceful restart active") {
			return fmt.Errorf("BIRD still waits:\n%s", state)
		}
		return nil
	})
	isp.expect(t, "a", homeRoutes...)
	if log := isp.daemon.log.String(); !strings.Contains(log[:before], "> removed") || strings.Contains(log[before:], "> removed") {
		t.Errorf("only the first crash should remove routes, but after the second:\n%s", log[before:])
	}
	s.stop(t)
	isp.expect(t, "a")
}

// addShop gives a lone site the shop, and returns how to start it.
func (s *site) addShop(t *testing.T, isp bird) (run func() bird) {
	shop, run := (&federation{isp: isp}).planShop(t, s, 9)
	s.config.Tunnel = sbas.TunnelConfig{ListenPort: 51820, Addresses: []netip.Prefix{prefix("198.19.250.1/24"), prefix("2001:db8:fa00::1/64")}}
	s.config.Customers = []sbas.Customer{shop}
	for _, family := range families {
		s.vrps = append(s.vrps, roa(family.shop, shopAS))
		s.config.Prefixes = append(s.config.Prefixes, sbas.HomePrefix{Prefix: family.shop, Origin: shopAS, Customer: "shop"})
	}
	return run
}

func TestACustomersSessionFollowsUpdate(t *testing.T) {
	t.Parallel()
	s, h := newLoneSite(t, func(*sbas.Upstream) {})
	isp := startBird(t, h, fmt.Sprintf(sessionsConfig, ""))
	run := s.addShop(t, isp)
	s.start(t)
	s.change(t, func(r *sbas.Registry, _ *[]rpki.VRP) { r.Customers[0].MaxPrefixes = 1 })
	shop := run()
	s.expectRefusal(t, "shop", netip.Prefix{}, "more than its limit of 1")
	s.restore(t)
	isp.expect(t, "a", homeRoutes...)

	// Its successor at the same addresses has no password. It only connects out, so the old key must have left our listener.
	shop.daemon.kill()
	s.change(t, func(r *sbas.Registry, _ *[]rpki.VRP) { r.Customers[0].Password = "" })
	isp.expect(t, "a", lanRoutes...)
	startBird(t, shop.host, strings.NewReplacer(`password "shop";`, "", "250.2 as", "250.2 port 1179 as", "::2 as", "::2 port 1179 as").Replace(shopConfig))
	isp.expect(t, "a", homeRoutes...)
}

func TestAFamilyComesAndGoesWithUpdate(t *testing.T) {
	t.Parallel()
	s, _ := newLoneSite(t, func(*sbas.Upstream) {})
	both := s.config.Prefixes
	s.config.Upstreams, s.config.Prefixes = s.config.Upstreams[:1], both[:1]
	s.start(t)
	before := s.routing(t)
	add := request{Update: &sbas.Registry{Prefixes: both}, Prefix: families[1].lan}

	check(t, s.Sysctl("net/ipv6/conf/all/forwarding", "0"))
	check(t, contains(s.ask(t, add).Error, "IPv6 forwarding is off"))
	check(t, s.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	testenv.Equal(t, s.ask(t, add).Owner, "a")
	testenv.Equal(t, s.ask(t, add).Error, "")
	testenv.Equal(t, strings.Count(s.ip(t, "-6 rule"), "lookup 7001"), 1)
	s.restore(t)
	s.expectRouting(t, before)
}
