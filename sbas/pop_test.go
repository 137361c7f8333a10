package sbas_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"outrider/internal/ids"
	"outrider/internal/testenv"
	"outrider/sbas"
)

// The steps share one federation, and each leaves it as it found it.
func TestFederation(t *testing.T) {
	t.Parallel()
	f := newFederation(t)
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"only home prefixes are announced", f.testOrdinaryRouting},
		{"a customer is held to its own", f.testCustomerLimits},
		{"secure routes beat rivals", f.testRivals},
		{"shift", f.testShift},
		{"announce", f.testAnnounce},
		{"a lost home route does not loop", f.testLostHome},
		{"a route follows its ROA", f.testROA},
		{"a rogue PoP attracts nothing", f.testRoguePoP},
		{"always, unless SBAS-only", f.testAlwaysAndSBASOnly},
		{"a pool customer", f.testPoolCustomer},
		{"drift is repaired", f.testDrift},
		{"stray datagrams are counted", f.testStrayDatagrams},
		{"a cut link fails over", f.testFailover},
		{"a crash doubles nothing", f.testCrash},
		{"a backup takes over", f.testBackup}, // late, since a's sessions may flap after it
		{"an exit leaves nothing", f.testExit},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func (f *federation) testOrdinaryRouting(t *testing.T) {
	f.isp.expect(t, "a", homeRoutes...)
	f.isp.expect(t, "b")
	f.isp.expect(t, "c")
	f.shop.expect(t, "pop", "0.0.0.0/0 64512", "::/0 64512", lanRoutes[0], lanRoutes[1])
	for _, family := range families {
		f.lan.expectFlow(t, family.lanHost, family.remoteHost)
		f.shop.expectFlow(t, family.shopHost, family.remoteHost)
		f.lan.expectFlow(t, family.lanHost, family.shopHost)
	}
	// Another PoP reaches home hosts; the Internet does not reach internal addresses through a PoP.
	f.c.expectFlow(t, addr("198.19.255.3"), families[0].shopHost)
	f.a.expectRoute(t, "198.19.255.2 from 198.18.8.10 iif uplink", "No route to host")
}

func (f *federation) testCustomerLimits(t *testing.T) {
	for _, family := range families {
		testenv.Eventually(t, func() error {
			stolen := netip.PrefixFrom(family.stolen, family.shopHalf.Bits()).Masked()
			return contains(f.a.log.String(), fmt.Sprintf(`msg="route refused" kind=customer name=shop prefix=%s`, stolen))
		})
		f.a.expectOwner(t, netip.PrefixFrom(family.stolen, family.stolen.BitLen()), "")
	}
	for _, family := range families {
		f.expectSourceDropped(t, family, family.stolen, family.shopHost)
	}
	f.a.expectRefusal(t, "shop", netip.Prefix{}, "spoofed source: 2 packets")
	f.shop.do(t, `enable "forged*"`)
	for _, family := range families {
		f.a.expectRefusal(t, "shop", family.shop, "must hold AS64700 and nothing else")
	}
	f.isp.expect(t, "a", lanRoutes...)
	f.shop.do(t, `disable "forged*"`)
	f.isp.expect(t, "a", homeRoutes...)
	f.expectSessions(t)
}

func (f *federation) testRivals(t *testing.T) {
	expectHeard := func(of netip.Prefix, want int) (heard []sbas.Route) {
		testenv.Eventually(t, func() error {
			if heard = f.b.ask(t, request{Prefix: of}).Heard; len(heard) != want {
				return fmt.Errorf("heard %v, want %d routes", heard, want)
			}
			return nil
		})
		return heard
	}
	f.isp.do(t, `enable "rival*"`)
	for i, family := range families {
		rival := expectHeard(family.shop, 1)[0]
		if !slices.Equal(rival.Path, []ids.ASN{ispAS, 64666}) || rival.Neighbor != f.b.config.Upstreams[i].Address || rival.Since.IsZero() {
			t.Errorf("heard %+v", rival)
		}
		for _, s := range f.sites() {
			s.expectInternetRoutes(t, family, 3)
		}
		check(t, contains(f.b.route(rival.Prefix.Addr().Next().String()), "dev outrider-b1 table 7001"))
	}
	f.isp.do(t, `disable "rival*"`)
	for _, family := range families {
		expectHeard(family.shop, 0)
		for _, s := range f.sites() {
			s.expectInternetRoutes(t, family, 2)
		}
	}
}

func (s *site) expectInternetRoutes(tb testing.TB, family plan, want int) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		if table := s.ip(tb, family.flag+" route show table 7002"); strings.Count(table, "\n") != want {
			return fmt.Errorf("want %d routes in the Internet table at %s:\n%s", want, s.config.Name, table)
		}
		return nil
	})
}

func shiftsVia(via ids.PoP) (m sbas.Mitigations) {
	for _, family := range families {
		m.Shifts = append(m.Shifts, sbas.Shift{Home: family.lan, Remote: family.remote, Via: via})
	}
	return m
}

// blockAtA has the ISP swallow what the LAN sends to the remote prefix through a, until the step ends.
func (f *federation) blockAtA(t *testing.T) {
	for _, family := range families {
		rule := fmt.Sprintf("priority 0 iif to-a from %s to %s blackhole", family.lan, family.remote)
		// The remote hosts are local to the ISP, so the rule must come before its local table.
		f.isp.ip(t, family.flag+" rule add "+rule, family.flag+" rule add priority 0 protocol 9 lookup local", family.flag+" rule del priority 0 lookup local")
		t.Cleanup(func() {
			f.isp.ip(t, family.flag+" rule del "+rule, family.flag+" rule add priority 0 protocol kernel lookup local", family.flag+" rule del protocol 9")
		})
	}
}

func (f *federation) testShift(t *testing.T) {
	// These must survive: TCP from the LAN, and a socket of the PoP's own on the LAN.
	var open []net.Conn
	var own []func()
	for _, family := range families {
		testenv.Eventually(t, func() error {
			conn, err := f.lan.dial(family.lanHost, family.remoteHost)
			if err == nil {
				open = append(open, conn)
				t.Cleanup(func() { _ = conn.Close() })
			}
			return err
		})
		expectEcho := f.a.pinger(t, family.lan.Addr().Next(), family.remoteHost)
		expectEcho()
		own = append(own, expectEcho)
	}
	before := f.a.routing(t)
	f.blockAtA(t)
	for _, family := range families {
		f.lan.expectNoFlow(t, family.lanHost, family.remoteHost)
	}
	// b is told to shift the same traffic back, which must not make a loop.
	f.b.apply(t, shiftsVia("a"))
	want := shiftsVia("b")
	want.Shifts = slices.Insert(want.Shifts, 0, sbas.Shift{Home: families[0].lan, Remote: prefix("198.18.9.0/24"), Via: "nobody"})
	began := time.Now()
	result := f.a.ask(t, request{Apply: &want})
	t.Logf("Apply took %v", time.Since(began))
	check(t, contains(result.Error, `"nobody" is not another PoP`))
	for i, conn := range open {
		own[i]()
		check(t, echo(conn))
	}
	for _, family := range families {
		check(t, contains(f.a.route(fmt.Sprintf("%s from %s iif lan", family.remoteHost, family.lanHost)), "outrider-b2"))
		check(t, contains(f.a.route(fmt.Sprintf("%s from %s iif lan", family.otherRemoteHost, family.lanHost)), "uplink"))
		check(t, contains(f.a.route(fmt.Sprintf("%s from %s", family.remoteHost, family.publicA)), "uplink"))
	}
	f.a.apply(t, shiftsVia("c"))
	f.a.apply(t, shiftsVia("c"))
	for _, family := range families {
		check(t, contains(f.a.route(fmt.Sprintf("%s from %s iif lan", family.remoteHost, family.lanHost)), "outrider-b3"))
	}
	for i, conn := range open {
		own[i]()
		check(t, echo(conn))
	}
	f.a.apply(t, sbas.Mitigations{})
	f.b.apply(t, sbas.Mitigations{})
	for _, family := range families {
		f.lan.expectNoFlow(t, family.lanHost, family.remoteHost)
	}
	f.a.expectRouting(t, before)
}

func halves() (m sbas.Mitigations) {
	for _, family := range families {
		m.Announcements = append(m.Announcements, sbas.Announcement{Prefix: family.shopHalf, Origin: shopAS})
	}
	return m
}

var halfRoutes = []string{"198.18.2.0/24 64512 64700", "2001:db8:102::/48 64512 64700"}

func (f *federation) testAnnounce(t *testing.T) {
	for _, family := range families {
		f.isp.ip(t, fmt.Sprintf("route add blackhole %s metric 1", family.shop))
		defer f.isp.ip(t, fmt.Sprintf("route del blackhole %s metric 1", family.shop))
		f.isp.expectNoFlow(t, family.remoteHost, family.shopHost)
	}
	want := halves()
	want.Announcements = append(want.Announcements, sbas.Announcement{Prefix: families[0].remote, Origin: ourAS})
	if result := f.b.ask(t, request{Apply: &want}); !result.Pending {
		t.Errorf("announcing what we cannot deliver gave %q", result.Error)
	}
	f.isp.expect(t, "b", halfRoutes...)
	for _, family := range families {
		f.isp.expectFlow(t, family.remoteHost, family.shopHost)
		check(t, contains(f.isp.route(family.shopHost.String()), "to-b"))
	}
	f.b.apply(t, sbas.Mitigations{})
	f.isp.expect(t, "b")

	// An announcement of the home prefix itself, at home and away.
	want.Announcements = []sbas.Announcement{{Prefix: families[0].lan, Origin: ourAS}, {Prefix: families[1].lan, Origin: ourAS}}
	f.c.apply(t, want)
	f.isp.expect(t, "c", lanRoutes...)
	f.a.apply(t, sbas.Mitigations{Announcements: append(halves().Announcements, want.Announcements...)})
	f.isp.expect(t, "a", slices.Concat(homeRoutes, halfRoutes)...)
	f.a.apply(t, sbas.Mitigations{})
	f.c.apply(t, sbas.Mitigations{})
	f.isp.expect(t, "a", homeRoutes...)
	f.isp.expect(t, "c")
}
