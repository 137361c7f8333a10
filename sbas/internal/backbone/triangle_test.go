package backbone_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/testenv"
	"outrider/sbas/internal/backbone"
	"outrider/sbas/scionnet"
)

// The cables of a triangle, as PoP 0 sees them on its way to PoP 1.
const detourFar, detourNear, direct = 0, 1, 2

// detourMTU is what two links over IPv6 leave.
const detourMTU = 1328

func TestOverSCION(t *testing.T) {
	t.Parallel()
	n := newTriangle(t, 20*24*time.Hour)
	run := func(name string, test func(*testing.T)) {
		n.cutOnly()
		t.Run(name, test)
	}
	sever := func(_ *testing.T, cut bool) {
		if n.cutOnly(); cut {
			n.cutOnly(direct, detourFar)
		}
	}
	run("scion conforms", func(t *testing.T) {
		socket := func(pop int) netip.AddrPort { return netip.AddrPortFrom(scionAS(pop).Host, scionnet.BackbonePort) }
		n.conform(t, underlay{setup: n.setup, socket: socket, mtu: detourMTU, sever: sever})
	})
	run("ip conforms across gateways", func(t *testing.T) {
		setup := func(pop int) setup { return setupOf(pop, func(pop int) string { return behindGateway(pop).String() }) }
		n.conform(t, underlay{setup: setup, socket: behindGateway, mtu: 1440, sever: sever})
	})
	run("one cut after another", n.survivesCuts)
	run("the faster path", n.takesTheFasterPath)
	run("allow and deny", n.keepsToThePolicy)
	run("warnings", n.warns)
}

func (c *child) expectPath(t *testing.T, detour bool) {
	t.Helper()
	c.expect(t, map[bool]string{true: "the detour", false: "the direct path"}[detour], func(s state) bool {
		return s.Links[0].Up && strings.Contains(s.Links[0].Path, scionAS(2).IA) == detour
	})
}

func hasBothPaths(s state) bool { return s.Links[0].Paths == 2 }

func (n *triangle) survivesCuts(t *testing.T) {
	near, far := n.start(t, 0, n.setup(0)), n.start(t, 1, n.setup(1))
	near.expect(t, "both paths", hasBothPaths)
	far.expect(t, "both paths", hasBothPaths)
	n.expectTraffic(t)
	for i, cable := range []int{direct, detourNear, direct, detourFar} {
		n.cutOnly(cable)
		cut := time.Now()
		near.expectPath(t, cable == direct)
		far.expectPath(t, cable == direct)
		t.Log("both ends were off the cut link after", time.Since(cut))
		if n.expectTraffic(t); i >= 2 {
			n.expectFullSize(t, detourMTU)
		}
	}
}

func (n *triangle) takesTheFasterPath(t *testing.T) {
	n.cables[direct].delay.Store(int64(100 * time.Millisecond))
	defer n.cables[direct].delay.Store(0)
	n.cutOnly(detourNear)
	near := n.start(t, 0, n.setup(0))
	n.start(t, 1, n.setup(1))
	near.expectPath(t, false)
	if rtt := near.state(t).Links[0].RTT; rtt < 200*time.Millisecond {
		t.Errorf("an RTT of %v is less than the cable's delay", rtt)
	}
	n.cutOnly()
	near.expectPath(t, true)
}

func (n *triangle) keepsToThePolicy(t *testing.T) {
	hops := func(text string) []backbone.Hop {
		hop, err := backbone.ParseHop(text)
		check(t, err)
		return []backbone.Hop{hop}
	}
	limited := func(policy backbone.Policy) *child {
		s := n.setup(0)
		s.Policy, s.Peers = policy, s.Peers[:1]
		return n.start(t, 0, s)
	}
	far := n.start(t, 1, n.setup(1))
	for reason, policy := range map[string]backbone.Policy{
		"1-ff00:0:130 is on the deny list":      {Allow: hops("1"), Deny: hops("1-ff00:0:130")},
		"1-ff00:0:130 is not on the allow list": {Allow: hops("2")},
	} {
		n.cutOnly()
		detour := &n.cables[detourNear]
		ours, theirs := detour.sent[0].Load(), detour.sent[1].Load()
		near := limited(policy)
		near.expect(t, "a link with no warning", func(s state) bool {
			return s.Links[0].Up && !strings.Contains(strings.Join(s.Warnings, "\n"), reason)
		})
		n.expectTraffic(t)
		n.cutOnly(direct)
		near.expectUp(t, false)
		near.expectWarning(t, reason)
		far.expectUp(t, false)
		testenv.Eventually(t, func() error {
			if detour.sent[1].Load() < theirs+10 {
				return errors.New("the peer has yet to probe the forbidden path")
			}
			return nil
		})
		testenv.Equal(t, detour.sent[0].Load(), ours)
		near.stop()
	}

	near := limited(backbone.Policy{Allow: hops("1-ff00:0:130")})
	near.expectPath(t, true)
	far.expectPath(t, true)
	n.expectTraffic(t)
	near.stop()

	limited(backbone.Policy{Deny: hops("1-ff00:0:120")}).expectWarning(t, "no SCION path to 1-ff00:0:120 may be used")
}

func (n *triangle) warns(t *testing.T) {
	for warning, spoil := range map[string]*strings.Replacer{
		"the certificate of SCION AS 1-ff00:0:110 expires on":  strings.NewReplacer(),
		"daemon serves 1-ff00:0:110, but":                      strings.NewReplacer(":110", ":140"),
		"40000 is outside the AS's dispatched_ports 30100-309": strings.NewReplacer("30100", "40000"),
	} {
		s := n.setup(0)
		s.Address = spoil.Replace(s.Address)
		near := n.start(t, 0, s)
		near.expectWarning(t, warning)
		near.stop()
	}
}
