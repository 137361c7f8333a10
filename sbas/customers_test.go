package sbas_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/rpki"
	"outrider/internal/testenv"
	"outrider/sbas"
)

// change updates the PoP with an edited copy of its first registry, until the step ends.
func (s *site) change(t *testing.T, edit func(*sbas.Registry, *[]rpki.VRP)) {
	t.Helper()
	r, vrps := s.config.Registry, slices.Clone(s.vrps)
	r.Prefixes, r.Customers, r.Authorisations = slices.Clone(r.Prefixes), slices.Clone(r.Customers), slices.Clone(r.Authorisations)
	edit(&r, &vrps)
	testenv.Equal(t, s.ask(t, request{Update: &r, VRPs: vrps}).Error, "")
	t.Cleanup(func() { s.restore(t) })
}

func (s *site) restore(tb testing.TB) {
	tb.Helper()
	testenv.Equal(tb, s.ask(tb, request{Update: &s.config.Registry, VRPs: s.vrps}).Error, "")
}

func (s *site) expectRefusal(tb testing.TB, from string, of netip.Prefix, reason string) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		refusals := s.ask(tb, request{}).Status.Refusals
		if !slices.ContainsFunc(refusals, func(r sbas.Refusal) bool {
			return r.From == from && r.Prefix == of && strings.Contains(r.Reason, reason)
		}) {
			return fmt.Errorf("at %s no refusal of %s from %s says %q: %v", s.config.Name, of, from, reason, refusals)
		}
		return nil
	})
}

func (f *federation) testROA(t *testing.T) {
	dropShop := func(_ *sbas.Registry, vrps *[]rpki.VRP) {
		*vrps = slices.DeleteFunc(*vrps, func(v rpki.VRP) bool { return v.AS == shopAS })
	}
	f.b.change(t, dropShop)
	f.b.change(t, dropShop)
	for _, family := range families {
		f.b.expectRefusal(t, "a", family.shop, "no ROA covers")
		f.b.expectOwner(t, family.shop, "")
		f.c.expectOwner(t, family.shop, "a")
	}
	testenv.Eventually(t, func() error { return contains(f.b.log.String(), "no ROA covers 2001:db8:102::/47") })
	testenv.Equal(t, strings.Count(f.b.log.String(), "no ROA covers 198.18.2.0/23"), 1)

	f.a.change(t, dropShop)
	f.isp.expect(t, "a", lanRoutes...)
	for i, family := range families {
		f.a.expectRefusal(t, "shop", family.shop, "no ROA covers")
		f.c.expectOwner(t, family.shop, "")
		f.expectSourceDropped(t, family, family.shopHost, f.a.config.Customers[0].Addresses[i])
	}
	f.a.restore(t)
	f.b.restore(t)
	f.isp.expect(t, "a", homeRoutes...)
	f.expectSessions(t)
}

// expectSourceDropped relies on the tunnel's order: the genuine datagram comes first only if the other was dropped.
func (f *federation) expectSourceDropped(t *testing.T, family plan, dropped, genuine netip.Addr) {
	sink := f.lan.udp(t, family.lanHost, 0)
	for _, source := range []netip.Addr{dropped, genuine} {
		_, err := f.shop.udp(t, source, 0).WriteTo([]byte("hello"), sink.LocalAddr())
		check(t, err)
	}
	check(t, sink.SetDeadline(time.Now().Add(time.Minute)))
	if _, from, err := sink.ReadFromUDPAddrPort(make([]byte, 16)); err != nil || from.Addr() != genuine {
		t.Fatalf("the first datagram is from %s (%v), want %s", from, err, genuine)
	}
}

func (f *federation) testRoguePoP(t *testing.T) {
	for _, family := range families {
		f.c.ip(t, fmt.Sprint("route add blackhole ", family.shopHalf))
		defer f.c.ip(t, fmt.Sprint("route del blackhole ", family.shopHalf))
	}
	f.c.change(t, func(r *sbas.Registry, _ *[]rpki.VRP) {
		for _, family := range families {
			r.Prefixes = append(r.Prefixes, sbas.HomePrefix{Prefix: family.shopHalf, Origin: shopAS})
		}
	})
	for _, family := range families {
		for _, s := range []*site{f.a, f.b} {
			s.expectRefusal(t, "c", family.shopHalf, "c is not authorised")
			testenv.Equal(t, s.ask(t, request{Prefix: family.shopHalf}).Delivering, []ids.PoP{"a"})
		}
		check(t, contains(f.b.route(family.shopHost.String()), "outrider-b1"))
	}
	f.c.restore(t)
	f.isp.expect(t, "c")
}

func (f *federation) testAlwaysAndSBASOnly(t *testing.T) {
	// The shop cannot ask for it itself.
	f.shop.do(t, `enable "sly*"`)
	f.isp.expect(t, "a", slices.Concat(homeRoutes, halfRoutes)...)
	f.a.change(t, func(r *sbas.Registry, _ *[]rpki.VRP) { r.Prefixes[0].Always, r.Prefixes[2].Always = true, true })
	f.isp.expect(t, "b", lanRoutes...)

	f.a.change(t, func(r *sbas.Registry, _ *[]rpki.VRP) { r.Prefixes[1].Always, r.Prefixes[3].Always = true, true })
	f.isp.expect(t, "b", slices.Concat(homeRoutes[:2], halfRoutes)...)
	if routes := f.isp.do(t, "show route all"); strings.Contains(routes, "community") {
		t.Errorf("our communities reach the Internet:\n%s", routes)
	}

	f.shop.do(t, `enable "hidden*"`)
	f.isp.expect(t, "a", lanRoutes...)
	f.isp.expect(t, "b")
	f.isp.expect(t, "c")
	check(t, contains(f.b.ask(t, request{Apply: new(halves())}).Error, "SBAS-only"))
	f.b.apply(t, sbas.Mitigations{})
	for _, family := range families {
		f.b.expectOwner(t, family.shop, "a")
		f.lan.expectFlow(t, family.lanHost, family.shopHost)
	}
	f.a.restore(t)
	f.shop.do(t, `disable "sly*"`)
	f.shop.do(t, `disable "hidden*"`)
	f.isp.expect(t, "a", homeRoutes...)
	f.isp.expect(t, "b")
}

func (f *federation) testPoolCustomer(t *testing.T) {
	own := []netip.Prefix{prefix("198.18.64.7/32"), prefix("2001:db8:164::7/128")}
	laptop, key, connect := f.planCustomer(t, f.a, 10, own...)
	_, backupKey, connectBackup := f.planCustomer(t, f.b, 12, own...)
	keys := map[*site]wgtypes.Key{f.a: key, f.b: backupKey}
	const shopLost = `"BGP session down" kind=customer name=shop`
	losses := strings.Count(f.a.log.String(), shopLost)
	for _, s := range f.sites() {
		s.change(t, func(r *sbas.Registry, vrps *[]rpki.VRP) {
			for i, family := range families {
				*vrps = append(*vrps, roa(family.pool, ourAS))
				r.Authorisations = append(r.Authorisations, sbas.Authorisation{Prefix: own[i], PoPs: []ids.PoP{"a", "b"}})
				if s != f.c {
					r.Prefixes = append(r.Prefixes, sbas.HomePrefix{Prefix: own[i], Origin: ourAS, Customer: "laptop"})
				}
			}
			if s != f.c {
				r.Customers = append(r.Customers, sbas.Customer{Name: "laptop", PublicKey: keys[s]})
			}
		})
	}
	connect()
	laptop.ip(t, "route add default dev wg", "-6 route add default dev wg")
	pools := []string{"198.18.64.0/24 64512", "2001:db8:164::/48 64512"}
	expectServed := func() {
		for i, family := range families {
			f.b.expectOwner(t, own[i], "a")
			laptop.expectFlow(t, own[i].Addr(), family.remoteHost)
			laptop.expectFlow(t, own[i].Addr(), family.shopHost)
			f.b.expectRoute(t, own[i].Addr().Next().String(), "No route to host")
		}
		f.isp.expect(t, "a", slices.Concat(homeRoutes, pools)...)
		f.isp.expect(t, "b", pools...)
	}
	expectServed()

	// It moves into the shop's prefix, which must hurt only itself.
	laptop.ip(t, "address add 198.18.3.9/32 dev uplink", "route replace 198.19.1.2 via 198.19.10.1 src 198.18.3.9", "address del 198.19.10.2/24 dev uplink",
		"route replace 198.19.1.2 via 198.19.10.1 dev uplink onlink src 198.18.3.9")
	f.a.expectRefusal(t, "laptop", netip.Prefix{}, "198.18.3.9 is inside the secure prefix 198.18.2.0/23")
	f.b.expectOwner(t, own[0], "")
	for _, family := range families {
		check(t, contains(f.a.route(family.shopHost.String()+" mark 0x4f520001"), "No route to host"))
		f.lan.expectFlow(t, family.lanHost, family.shopHost)
	}
	laptop.ip(t, "address add 198.19.10.2/24 dev uplink", "address del 198.18.3.9/32 dev uplink", "route replace 198.19.1.2 via 198.19.10.1")
	expectServed()

	// When it falls silent at its primary, even the primary turns to the backup.
	connectBackup()
	f.b.expectOwner(t, own[0], "b")
	f.c.expectOwner(t, own[0], "a")
	f.isp.ip(t, "link set to-customer10 down")
	began := time.Now()
	for _, address := range own {
		f.a.expectOwner(t, address, "b")
		f.c.expectOwner(t, address, "b")
	}
	t.Log("the backup took over after", time.Since(began).Round(time.Millisecond))
	f.isp.ip(t, "link set to-customer10 up")
	f.c.expectOwner(t, own[0], "a")

	for _, s := range f.sites() {
		s.restore(t)
	}
	laptop.expectNoFlow(t, own[0].Addr(), families[0].remoteHost)
	f.isp.expect(t, "b")
	testenv.Equal(t, strings.Count(f.a.log.String(), shopLost), losses)
}

func (f *federation) testBackup(t *testing.T) {
	shop, run := f.planShop(t, f.b, 11)
	for _, s := range f.sites() {
		s.change(t, func(r *sbas.Registry, _ *[]rpki.VRP) {
			r.Authorisations[1].PoPs, r.Authorisations[3].PoPs = []ids.PoP{"a", "b"}, []ids.PoP{"a", "b"}
			if s == f.b {
				r.Customers, r.Prefixes = []sbas.Customer{shop}, []sbas.HomePrefix{f.a.config.Prefixes[1], f.a.config.Prefixes[3]}
			}
		})
	}
	run()
	prepended := []string{"198.18.2.0/23 64512 64512 64512 64512 64700", "2001:db8:102::/47 64512 64512 64512 64512 64700"}
	f.isp.expect(t, "b", prepended...)
	for _, family := range families {
		testenv.Eventually(t, func() error {
			return contains(fmt.Sprint(f.c.ask(t, request{Prefix: family.shop}).Delivering), "[a b]")
		})
		f.b.expectOwner(t, family.shop, "b")
		f.c.expectOwner(t, family.shop, "a")
	}

	// The customer's prepends outweigh the order.
	f.shop.do(t, `enable "longer*"`)
	f.isp.expect(t, "b", homeRoutes[:2]...)
	for _, family := range families {
		f.c.expectOwner(t, family.shop, "b")
		f.a.expectOwner(t, family.shop, "a")
	}
	f.shop.do(t, `disable "longer*"`)
	f.isp.expect(t, "b", prepended...)

	// A frozen process closes nothing.
	check(t, f.a.cmd.Process.Signal(syscall.SIGSTOP))
	thaw := func() { check(t, f.a.cmd.Process.Signal(syscall.SIGCONT)) }
	defer thaw()
	began := time.Now()
	f.isp.expect(t, "b", homeRoutes[:2]...)
	for _, family := range families {
		f.c.expectOwner(t, family.shop, "b")
	}
	t.Log("the backup took over after", time.Since(began).Round(time.Millisecond))
	f.c.expectFlow(t, addr("198.19.255.3"), families[0].shopHost)
	thaw()
	for _, s := range f.sites() {
		s.restore(t)
	}
	f.isp.expect(t, "b")
	f.expectSessions(t)
}
