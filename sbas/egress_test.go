package sbas_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/testenv"
	"outrider/sbas"
)

func TestEgress(t *testing.T) {
	const a, b, c, d = 0, 1, 2, 3
	const slow = 400 * time.Millisecond
	x := newExits(t)
	x.setDelays(-1, slow, slow, 0)
	step := func(name string, run func(t *testing.T)) {
		if !t.Run(name, run) {
			t.FailNow()
		}
	}
	step("by AS path", func(t *testing.T) {
		x.expect(t, a, nearD, "d")
		x.expect(t, a, insideD, "a")
		x.expect(t, a, level, "a")
		x.expect(t, a, onlyAtC, "c")
	})
	step("with no metric", func(t *testing.T) {
		x.expect(t, d, insideD, "d")
		if routing := strings.Join(x.sites[d].routing(t), "\n"); strings.Contains(routing, "7003") || strings.Contains(routing, "7290:") {
			t.Errorf("d has egress rules or routes:\n%s", routing)
		}
	})
	step("avoided PoPs", func(t *testing.T) {
		x.expect(t, c, level, "d")
		x.expect(t, c, onlyAtC, "c")
	})
	step("a secure route beats every PoP's more-specific", func(t *testing.T) {
		answerWith(t, x.sites[b].host, "outrider-b1", "secure")
		testenv.Eventually(t, func() error {
			table := x.sites[a].ip(t, "-4 route show table all", "-6 route show table all")
			return errors.Join(contains(table, "198.18.1.0/25 dev outrider-b4 table 7003"), contains(table, "2001:db8:101::/49 dev outrider-b4 table 7003"))
		})
		x.expect(t, a, b, "secure")
	})
	step("shifts and static routes come first, and nothing is sent on", func(t *testing.T) {
		var shifts sbas.Mitigations
		for _, v6 := range bothFamilies {
			shifts.Shifts = append(shifts.Shifts, sbas.Shift{Home: block(a).prefix(v6, 0), Remote: nearD.prefix(v6, -3), Via: "c"})
			x.sites[a].expectRoute(t, fmt.Sprintf("%s from %s iif outrider-b2", nearD.host(v6), block(a).host(v6).Next()), "uplink")
			x.sites[a].expectRoute(t, fmt.Sprintf("%s from %s iif uplink", nearD.host(v6), block(a).host(v6).Next()), "outrider-b4")
		}
		x.sites[a].apply(t, shifts)
		x.expect(t, a, nearD, "c")
		x.sites[a].apply(t, sbas.Mitigations{})
		x.sites[a].ip(t, "route add 198.18.16.0/21 via 198.19.1.1", "route add 2001:db8:110::/45 via 2001:db8:f1::1")
		x.expect(t, a, nearD, "a")
		x.sites[a].ip(t, "route del 198.18.16.0/21", "route del 2001:db8:110::/45")
	})
	step("only members hear the offers", func(t *testing.T) {
		greet := func(h host, from netip.Addr) error {
			return h.Do(func() error {
				conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}, Timeout: time.Second}).Dial("tcp", "198.19.255.1:7179")
				if err != nil {
					return err
				}
				defer conn.Close()
				_, _ = io.WriteString(conn, "OREG\x01")
				_, err = conn.Read(make([]byte, 1))
				return err
			})
		}
		testenv.Eventually(t, func() error { return greet(x.sites[d].host, addr("198.19.255.4")) })
		x.isp.ip(t, "route add 198.19.255.1 via 198.19.1.2")
		if greet(x.sites[d].host, block(d).host(false)) == nil || greet(x.isp.host, addr("198.19.1.1")) == nil {
			t.Error("a home host or the ISP was answered")
		}
	})
	step("drift is repaired", func(t *testing.T) {
		x.sites[a].ip(t, "-4 route flush table 7003", "-6 route flush table 7003", "-4 rule del priority 7295")
		x.expect(t, a, nearD, "d")
		x.expect(t, a, insideD, "a")
		x.sites[a].ip(t, "link set outrider-b4 down")
		x.expect(t, a, nearD, "d")
	})
	step("a lone more-specific attracts nothing", func(t *testing.T) {
		x.turn(t, "enable", "lone")
		x.expectHeard(t)
		x.expect(t, a, level, "a")
		x.turn(t, "disable", "lone")
		x.expectHeard(t)
	})
	step("a changed origin", func(t *testing.T) {
		x.turn(t, "enable", "stolen")
		check(t, contains(x.expectDetours(t, 2), "at a its origin changed from AS64601 to AS64666"))
		x.expect(t, a, level, "b")
		x.expectLog(t, "egress avoids a PoP where the origin changed")
		x.turn(t, "enable", "everywhere")
		x.expectDetours(t, 0)
		x.expect(t, a, level, "a")
		x.turn(t, "disable", "everywhere")
		x.expectDetours(t, 2)
		x.turn(t, "disable", "stolen")
		x.expectDetours(t, 0)
		x.expect(t, a, level, "a")
	})
	step("a more-specific with another origin", func(t *testing.T) {
		x.turn(t, "enable", "sliver")
		x.expect(t, a, nearD, "c")
		x.turn(t, "disable", "sliver")
		x.expect(t, a, nearD, "d")
	})
	step("by latency", func(t *testing.T) {
		x.expect(t, b, measured, "d")
		x.expect(t, b, nearD, "b")
		x.setDelays(-1, 0, slow, slow)
		x.expect(t, b, measured, "b")
		x.setDelays(-1, -1, slow, -1)
		x.expect(t, b, measured, "c")
	})
	step("an upstream's link fails", func(t *testing.T) {
		// The backbone shares that link, so only the family that it does not use can fail alone.
		x.sites[d].ip(t, "address del 2001:db8:f4::2/64 dev uplink")
		x.expectAnswer(t, a, nearD.host(true), "c")
		x.sites[d].ip(t, "address add 2001:db8:f4::2/64 dev uplink")
		x.expect(t, a, nearD, "d")
	})
	step("the PoP dies", func(t *testing.T) {
		x.turn(t, "enable", "many")
		testenv.Eventually(t, func() error {
			if n := strings.Count(x.sites[a].ip(t, "route show table 7003"), "/28"); n != 2500 {
				return fmt.Errorf("a has %d of d's many routes", n)
			}
			return nil
		})
		x.expectAnswer(t, a, many.host(false), "d")
		x.sites[d].kill()
		x.expect(t, a, nearD, "c")
		x.expectLog(t, "paused=true")
		x.expect(t, c, level, "c")
		x.expect(t, b, measured, "c")
	})
	step("nothing stays", func(t *testing.T) {
		for _, s := range x.sites[:d] {
			s.stop(t)
			testenv.Equal(t, s.routing(t), s.untouched)
		}
	})
}
