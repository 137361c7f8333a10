package sbas_test

import (
	"fmt"
	"net/netip"
	"testing"

	"outrider/internal/testenv"
	"outrider/sbas"
)

func TestProbesLeaveByAnUpstream(t *testing.T) {
	s := &site{host: newHost(t), config: sbas.Config{
		Name: "a", AS: ourAS, Members: []sbas.Member{{Name: "a", Index: 1}},
		Registry: sbas.Registry{Prefixes: []sbas.HomePrefix{
			{Prefix: prefix("198.18.0.0/24"), Origin: ourAS}, {Prefix: prefix("2001:db8:a::/48"), Origin: ourAS},
		}},
	}}
	s.ip(t, "route add blackhole 198.18.0.0/24", "route add blackhole 2001:db8:a::/48")
	check(t, s.Sysctl("net/ipv4/conf/all/rp_filter", "2"))
	var upstreams []bird
	for i, routes := range []string{"", "protocol static { ipv4; route 198.18.8.0/24 unreachable; }"} {
		h, n := newHost(t), i+1
		join(t, s.host, fmt.Sprintf("up%[1]d 198.19.%[1]d.2/24 2001:db8:f%[1]d::2/64", n), h, fmt.Sprintf("eth 198.19.%[1]d.1/24 2001:db8:f%[1]d::1/64", n))
		upstreams = append(upstreams, startBird(t, h, fmt.Sprintf("router id 198.19.%d.1;\n", n)+routes+fmt.Sprintf(ispSessions, "a", n)))
		for _, address := range []string{"198.19.%d.1", "2001:db8:f%d::1"} {
			s.config.Upstreams = append(s.config.Upstreams, sbas.Upstream{Address: addr(fmt.Sprintf(address, n)), AS: ispAS})
		}
	}
	before := s.routing(t)
	s.start(t)
	marked := fmt.Sprintf(" mark %d", sbas.ProbeMark)
	expectWay := func(n int) {
		t.Helper()
		for _, to := range []string{"198.18.0.9", "198.18.77.1"} {
			s.expectRoute(t, to+marked, fmt.Sprintf("via 198.19.%[1]d.1 dev up%[1]d table 7004 src 198.19.%[1]d.2", n))
		}
		s.expectRoute(t, "2001:db8:a::9"+marked, fmt.Sprintf("via 2001:db8:f%[1]d::1 dev up%[1]d table 7004 proto 213 src 2001:db8:f%[1]d::2", n))
		// An answer from an address without a route passes rp_filter.
		s.expectRoute(t, fmt.Sprintf("198.19.%[1]d.2 from 198.18.77.1 iif up%[1]d", n), "local 198.19.")
	}
	expectWay(1)
	s.expectRoute(t, "198.18.8.1"+marked, "dev up2 table 7002")
	s.expectRoute(t, "198.18.77.1", "unreachable")
	for host, want := range map[string]bool{"198.18.0.9": true, "2001:db8:a::9": true, "198.18.8.1": false, "2001:db8:b::1": false} {
		testenv.Equal(t, s.ask(t, request{Prefix: netip.PrefixFrom(addr(host), addr(host).BitLen())}).Announces, want)
	}

	upstreams[0].do(t, "disable a4")
	upstreams[0].do(t, "disable a6")
	expectWay(2)
	upstreams[1].do(t, "disable a4")
	s.expectRoute(t, "198.18.77.1"+marked, "unreachable")
	s.stop(t)
	s.expectRouting(t, before)
}
