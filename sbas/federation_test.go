package sbas_test

import (
	"fmt"
	"net/netip"
	"os/exec"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/rpki"
	"outrider/internal/testenv"
	"outrider/sbas"
	"outrider/sbas/scionnet"
	"outrider/sbas/tunnel"
)

// The federation of the root tests. The three PoPs are also joined pairwise by SCION links.
//
//	lan ── a ──┐
//	       b ──┼── isp (BIRD; holds the remote hosts) ── shop (BIRD; WireGuard to a)
//	       c ──┘
const (
	ourAS  ids.ASN = 64512
	ispAS  ids.ASN = 64600
	shopAS ids.ASN = 64700
)

// plan has the addresses of one family.
type plan struct {
	flag                             string
	lan, shop, shopHalf, remote      netip.Prefix
	lanHost, shopHost, remoteHost    netip.Addr
	otherRemoteHost, stolen, publicA netip.Addr
	pool                             netip.Prefix
}

var families = []plan{{
	flag: "-4", lan: prefix("198.18.0.0/24"), shop: prefix("198.18.2.0/23"), shopHalf: prefix("198.18.2.0/24"), remote: prefix("198.18.8.0/24"),
	lanHost: addr("198.18.0.10"), shopHost: addr("198.18.2.10"), remoteHost: addr("198.18.8.10"),
	otherRemoteHost: addr("198.18.9.10"), stolen: addr("198.18.66.10"), publicA: addr("198.19.1.2"), pool: prefix("198.18.64.0/24"),
}, {
	flag: "-6", lan: prefix("2001:db8:100::/48"), shop: prefix("2001:db8:102::/47"), shopHalf: prefix("2001:db8:102::/48"), remote: prefix("2001:db8:108::/48"),
	lanHost: addr("2001:db8:100::10"), shopHost: addr("2001:db8:102::10"), remoteHost: addr("2001:db8:108::10"),
	otherRemoteHost: addr("2001:db8:109::10"), stolen: addr("2001:db8:166::10"), publicA: addr("2001:db8:f1::2"), pool: prefix("2001:db8:164::/48"),
}}

var (
	lanRoutes  = []string{"198.18.0.0/24 64512", "2001:db8:100::/48 64512"}
	homeRoutes = append([]string{"198.18.2.0/23 64512 64700", "2001:db8:102::/47 64512 64700"}, lanRoutes...)
)

const ispConfig = `
router id 198.19.1.1;
protocol static remote4 { ipv4; route 198.18.8.0/23 unreachable; route 198.19.0.0/20 unreachable; }
protocol static remote6 { ipv6; route 2001:db8:108::/47 unreachable; route 2001:db8:f0::/44 unreachable; }
protocol static default4 { disabled; ipv4; route 0.0.0.0/0 unreachable; }
protocol static default6 { disabled; ipv6; route ::/0 unreachable; }
protocol static rival4 { disabled; ipv4; route 198.18.3.0/24 unreachable { bgp_path.prepend(64666); }; }
protocol static rival6 { disabled; ipv6; route 2001:db8:103::/48 unreachable { bgp_path.prepend(64666); }; }
`

const ispSessions = `
protocol bgp %[1]s4 from quick { local 198.19.%[2]d.1 as 64600; neighbor 198.19.%[2]d.2 as 64512; ipv4 { import all; export all; }; }
protocol bgp %[1]s6 from quick { local 2001:db8:f%[2]d::1 as 64600; neighbor 2001:db8:f%[2]d::2 as 64512; ipv6 { import all; export all; }; }
`

// Beside its own prefixes the shop announces one that is not its own, and can forge a path.
const shopConfig = `
router id 198.19.250.2;
protocol static own4 { ipv4; route 198.18.2.0/23 unreachable; route 198.18.66.0/24 unreachable; }
protocol static own6 { ipv6; route 2001:db8:102::/47 unreachable; route 2001:db8:166::/48 unreachable; }
protocol static forged4 { disabled; ipv4 { preference 250; }; route 198.18.2.0/23 unreachable { bgp_path.prepend(64666); }; }
protocol static forged6 { disabled; ipv6 { preference 250; }; route 2001:db8:102::/47 unreachable { bgp_path.prepend(64512); }; }
protocol static hidden4 { disabled; ipv4 { preference 250; }; route 198.18.2.0/23 unreachable { bgp_large_community.add((64512, 1, 1)); }; }
protocol static hidden6 { disabled; ipv6 { preference 250; }; route 2001:db8:102::/47 unreachable { bgp_community.add((65535, 65281)); }; }
protocol static longer4 { disabled; ipv4 { preference 250; }; route 198.18.2.0/23 unreachable { bgp_path.prepend(64700); }; }
protocol static longer6 { disabled; ipv6 { preference 250; }; route 2001:db8:102::/47 unreachable { bgp_path.prepend(64700); }; }
protocol static sly4 { disabled; ipv4; route 198.18.2.0/24 unreachable { bgp_large_community.add((64512, 1, 2)); bgp_community.add((65534, 11)); }; }
protocol static sly6 { disabled; ipv6; route 2001:db8:102::/48 unreachable { bgp_large_community.add((64512, 1, 2)); }; }
protocol bgp pop4 from quick { local 198.19.250.2 as 64700; neighbor 198.19.250.1 as 64512; password "shop"; interpret communities off; ipv4 { import all; export all; }; }
protocol bgp pop6 from quick { local 2001:db8:fa00::2 as 64700; neighbor 2001:db8:fa00::1 as 64512; password "shop"; interpret communities off; ipv6 { import all; export all; }; }
`

type site struct {
	host
	*child
	config sbas.Config
	vrps   []rpki.VRP
	// untouched is the host's routing before the PoP first ran.
	untouched []string
}

type federation struct {
	a, b, c   *site
	lan       host
	isp, shop bird
	// whole owns the processes that must outlive a step.
	whole testing.TB
}

func (f *federation) sites() []*site { return []*site{f.a, f.b, f.c} }

func (s *site) start(tb testing.TB) {
	tb.Helper()
	s.child = startChild(tb, s.Namespace, setup{PoP: &s.config, VRPs: s.vrps})
	s.ask(tb, request{})
}

// roa allows a prefix and its halves.
func roa(of netip.Prefix, origin ids.ASN) rpki.VRP {
	return rpki.VRP{Prefix: of, MaxLength: uint8(of.Bits() + 1), AS: origin}
}

func newSite(tb testing.TB, isp host, name ids.PoP, index int) (*site, sbas.Member) {
	tb.Helper()
	s := &site{host: newHost(tb), config: sbas.Config{Name: name, AS: ourAS, WireGuardKey: newKey(tb), Upstreams: []sbas.Upstream{
		{Address: addr(fmt.Sprintf("198.19.%d.1", index)), AS: ispAS},
		{Address: addr(fmt.Sprintf("2001:db8:f%d::1", index)), AS: ispAS},
	}}}
	join(tb, s.host, fmt.Sprintf("uplink 198.19.%[1]d.2/24 2001:db8:f%[1]d::2/64", index),
		isp, fmt.Sprintf("to-%[2]s 198.19.%[1]d.1/24 2001:db8:f%[1]d::1/64", index, name))
	return s, sbas.Member{
		Name: name, Index: index, WireGuardKey: s.config.WireGuardKey.PublicKey(),
		Internal4: addr(fmt.Sprintf("198.19.255.%d", index)), Internal6: addr(fmt.Sprintf("2001:db8:ffff::%d", index)),
	}
}

func newFederation(tb testing.TB) *federation {
	tb.Helper()
	f, isp, config := &federation{whole: tb, lan: newHost(tb)}, newHost(tb), ispConfig
	members := make([]sbas.Member, 3)
	for i, s := range []**site{&f.a, &f.b, &f.c} {
		name := ids.PoP(rune('a' + i))
		*s, members[i] = newSite(tb, isp, name, i+1)
		(*s).config.Members = members
		config += fmt.Sprintf(ispSessions, name, i+1)
	}
	join(tb, f.a.host, "lan 198.18.0.1/24 2001:db8:100::1/64", f.lan, "eth 198.18.0.10/24 2001:db8:100::10/64")
	f.lan.ip(tb, "route add default via 198.18.0.1", "route add default via 2001:db8:100::1")
	for _, family := range families {
		isp.ip(tb, fmt.Sprintf("address add %s dev lo", family.remoteHost), fmt.Sprintf("address add %s dev lo", family.otherRemoteHost))
		f.a.config.Prefixes = append(f.a.config.Prefixes,
			sbas.HomePrefix{Prefix: family.lan, Origin: ourAS}, sbas.HomePrefix{Prefix: family.shop, Origin: shopAS, Customer: "shop"})
		for _, s := range f.sites() {
			s.vrps = append(s.vrps, roa(family.lan, ourAS), roa(family.shop, shopAS))
			s.config.Authorisations = append(s.config.Authorisations,
				sbas.Authorisation{Prefix: family.lan, PoPs: []ids.PoP{"a"}}, sbas.Authorisation{Prefix: family.shop, Origin: shopAS, PoPs: []ids.PoP{"a"}})
		}
	}
	isp.serveEcho(tb, families[0].remoteHost, families[1].remoteHost)
	f.isp = startBird(tb, isp, config)
	startSCION := f.planSCION(tb, members)
	shop, startShop := f.planShop(tb, f.a, 9)
	f.a.config.Customers = []sbas.Customer{shop}
	for _, s := range f.sites() {
		// The pools have no ROA yet.
		s.config.Pools = []netip.Prefix{families[0].pool, families[1].pool}
		s.config.Tunnel = sbas.TunnelConfig{ListenPort: 51820, Addresses: []netip.Prefix{prefix("198.19.250.1/24"), prefix("2001:db8:fa00::1/64")}}
	}

	began := time.Now()
	for _, s := range f.sites() {
		s.ip(tb, "rule add priority 100 fwmark 9 lookup 9", "route add blackhole 198.18.99.0/24 table 9 proto 213", "-6 rule add priority 9000 fwmark 9 lookup 9")
		s.untouched = s.routing(tb)
		s.start(tb) // ready with no SCION daemon
	}
	startSCION()
	f.shop = startShop()
	f.expectSessions(tb)
	tb.Logf("all sessions and links were up %v after the start", time.Since(began).Round(time.Millisecond))
	return f
}

func (f *federation) planSCION(tb testing.TB, members []sbas.Member) (run func()) {
	tb.Helper()
	network := scionnet.Network{}
	for i, s := range f.sites() {
		as := scionnet.AS{IA: fmt.Sprintf("1-ff00:0:1%d0", i+1), Host: addr(fmt.Sprintf("198.19.200.%d", i+1))}
		network.ASes = append(network.ASes, as)
		s.ip(tb, fmt.Sprintf("address add %s dev lo", as.Host))
		members[i].SCION, s.config.Backbone.SCIONDaemon = scionnet.BackboneAddress(as), scionnet.DaemonAddress(as)
		for j, other := range f.sites()[:i] {
			near, far := addr(fmt.Sprintf("198.19.1%d%d.1", i, j)), addr(fmt.Sprintf("198.19.1%d%d.2", i, j))
			join(tb, s.host, fmt.Sprintf("scion-%s %s/30", other.config.Name, near), other.host, fmt.Sprintf("scion-%s %s/30", s.config.Name, far))
			network.Links = append(network.Links, scionnet.Link{
				A: as.IA, AddrA: netip.AddrPortFrom(near, 50000), B: network.ASes[j].IA, AddrB: netip.AddrPortFrom(far, 50000),
			})
		}
	}
	dir := tb.TempDir()
	check(tb, scionnet.Generate(dir, network))
	return func() {
		for i, s := range f.sites() {
			for _, service := range scionnet.Services(dir, network.ASes[i].IA) {
				start(tb, s.Namespace, exec.Command(testenv.Built(tb, service.Program), service.Args...))
			}
		}
	}
}

// planCustomer makes a host at 198.19.<subnet>.2, and a function that opens its tunnel to a PoP.
func (f *federation) planCustomer(tb testing.TB, at *site, subnet int, addresses ...netip.Prefix) (h host, public wgtypes.Key, connect func() *child) {
	tb.Helper()
	h, key, endpoint := newHost(tb), newKey(tb), at.config.Upstreams[0].Address.Next()
	join(tb, h, fmt.Sprintf("uplink 198.19.%d.2/24", subnet), f.isp.host, fmt.Sprintf("to-customer%[1]d 198.19.%[1]d.1/24", subnet))
	h.ip(tb, fmt.Sprintf("route add %s via 198.19.%d.1", endpoint, subnet))
	h.serveEcho(tb)
	return h, key.PublicKey(), func() *child {
		at.expectRoute(tb, fmt.Sprintf("198.19.%d.2", subnet), "uplink")
		c := startChild(tb, h.Namespace, setup{Customer: &tunnel.Config{
			Name: "wg", PrivateKey: key, Addresses: addresses,
			Peers: []tunnel.Peer{{
				PublicKey: at.config.WireGuardKey.PublicKey(), Endpoint: netip.AddrPortFrom(endpoint, 51820),
				AllowedIPs: []netip.Prefix{prefix("0.0.0.0/0"), prefix("::/0")}, Keepalive: tunnel.Keepalive,
			}},
		}})
		c.ask(tb, request{})
		return c
	}
}

func (f *federation) planShop(tb testing.TB, at *site, subnet int) (customer sbas.Customer, run func() bird) {
	tb.Helper()
	shop, key, connect := f.planCustomer(tb, at, subnet, prefix("198.19.250.2/24"), prefix("2001:db8:fa00::2/64"))
	for _, family := range families {
		shop.ip(tb, fmt.Sprintf("address add %s dev lo", family.shopHost), fmt.Sprintf("address add %s dev lo", family.stolen))
	}
	customer = sbas.Customer{Name: "shop", AS: shopAS, PublicKey: key, Password: "shop", Addresses: []netip.Addr{addr("198.19.250.2"), addr("2001:db8:fa00::2")}}
	return customer, func() bird {
		connect()
		return startBird(tb, shop, shopConfig)
	}
}

// expectSessions waits for every session and link, and for every PoP to know a's prefixes.
func (f *federation) expectSessions(tb testing.TB) {
	tb.Helper()
	for _, s := range f.sites() {
		testenv.Eventually(tb, func() error {
			status := s.ask(tb, request{}).Status
			for _, session := range status.Sessions {
				if !session.Established {
					return fmt.Errorf("%s: %+v", s.config.Name, session)
				}
			}
			if len(status.Links) != 2 || !status.Links[0].Up || !status.Links[1].Up {
				return fmt.Errorf("%s: %+v", s.config.Name, status.Links)
			}
			return nil
		})
		for _, home := range f.a.config.Prefixes {
			s.expectOwner(tb, home.Prefix, "a")
		}
	}
}

func (s *site) expectOwner(tb testing.TB, of netip.Prefix, want ids.PoP) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		if got := s.ask(tb, request{Prefix: of}).Owner; got != want {
			return fmt.Errorf("at %s the owner of %s is %q, want %q", s.config.Name, of, got, want)
		}
		return nil
	})
}
