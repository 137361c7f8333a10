package sbas_test

import (
	"fmt"
	"net/netip"
	"testing"

	"outrider/internal/ids"
	"outrider/internal/testenv"
	"outrider/sbas"
)

// The backbone sockets are in home prefixes that a shift leads into the backbone, and b's LAN is narrower than the backbone.
func TestAnIPBackboneStaysOutOfItself(t *testing.T) {
	testenv.Program(t, "nft")
	ping := testenv.Program(t, "ping")
	isp, members := newHost(t), make([]sbas.Member, 2)
	var sites [2]*site
	var lans [2]host
	at := func(site, number int) [2]netip.Addr {
		return [2]netip.Addr{addr(fmt.Sprintf("198.18.%d.%d", site, number)), addr(fmt.Sprintf("2001:db8:10%d::%d", site, number))}
	}
	homes := func(site int) []netip.Prefix {
		return []netip.Prefix{netip.PrefixFrom(at(site, 0)[0], 24), netip.PrefixFrom(at(site, 0)[1], 48), netip.PrefixFrom(at(4+site, 0)[0], 24)}
	}
	for i, name := range []ids.PoP{"a", "b"} {
		sites[i], members[i] = newSite(t, isp, name, i+1)
		s, own, user := sites[i], at(i, 1), at(i, 10)
		socket := at(4+i, 1)[0]
		s.config.Members, s.config.Backbone.IP, members[i].BackboneIP = members, true, netip.AddrPortFrom(socket, 30100)
		lans[i] = newHost(t)
		join(t, s.host, fmt.Sprintf("lan %s/24 %s/64", own[0], own[1]), lans[i], fmt.Sprintf("eth %s/24 %s/64", user[0], user[1]))
		lans[i].ip(t, "route add default via "+own[0].String(), "route add default via "+own[1].String())
		s.ip(t, fmt.Sprintf("route add default via 198.19.%d.1", i+1), fmt.Sprintf("address add %s dev lo", socket))
		isp.ip(t, fmt.Sprintf("route add %s via 198.19.%d.2", socket, i+1))
		for _, home := range homes(i) {
			s.config.Prefixes = append(s.config.Prefixes, sbas.HomePrefix{Prefix: home, Origin: ourAS})
		}
		for j, owner := range []ids.PoP{"a", "b"} {
			for _, home := range homes(j) {
				s.vrps = append(s.vrps, roa(home, ourAS))
				s.config.Authorisations = append(s.config.Authorisations, sbas.Authorisation{Prefix: home, PoPs: []ids.PoP{owner}})
			}
		}
	}
	a, b := sites[0], sites[1]
	b.ip(t, "link set lan mtu 1300")
	lans[1].ip(t, "link set eth mtu 1300")
	lans[1].serveEcho(t)
	a.start(t)
	b.start(t)
	for family, public := range []string{"198.19.2.2", "2001:db8:f2::2"} {
		a.expectOwner(t, homes(1)[family], "b")
		b.expectOwner(t, homes(0)[family], "a")
		lans[0].expectFlow(t, at(0, 10)[family], at(1, 10)[family])
		testenv.Eventually(t, func() error {
			out, _ := lans[0].Run("sh", "-c", fmt.Sprintf("%s -n -c1 -W1 -Mdo -s1350 %s || true", ping, at(1, 10)[family]))
			return contains(out, "From "+public+" ")
		})
	}
	a.apply(t, sbas.Mitigations{Shifts: []sbas.Shift{{Home: homes(0)[2], Remote: homes(1)[2], Via: "b"}}})
	a.expectRoute(t, "198.18.5.10 from 198.18.4.1", "dev outrider-b2")
	a.expectRoute(t, "198.18.5.1 from 198.18.4.1", "dev uplink")
	lans[0].expectFlow(t, at(0, 10)[0], at(1, 10)[0])
	a.stop(t)
	tables, err := a.Run("nft", "list", "tables")
	check(t, err)
	testenv.Equal(t, tables, "")
}
