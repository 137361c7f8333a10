package backbone_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"outrider/internal/testenv"
)

// underlay is one way to run a backbone in a world.
type underlay struct {
	setup func(pop int) setup
	// socket is where a PoP's datagrams arrive.
	socket func(pop int) netip.AddrPort
	// mtu is what it must leave for packets.
	mtu int
	// sever parts PoP 0 from PoP 1, or joins them again.
	sever func(t *testing.T, cut bool)
}

// conform checks what every backbone promises.
func (w world) conform(t *testing.T, u underlay) {
	var pops [3]*child
	for i := range pops {
		pops[i] = w.start(t, i, u.setup(i))
	}
	settle := func(pop int) {
		pops[pop].expect(t, fmt.Sprint("two links with an RTT and MTU ", u.mtu), func(s state) bool {
			return s.Links[0].Up && s.Links[1].Up && s.Links[0].RTT > 0 && s.Links[0].MTU == u.mtu
		})
	}
	settle(0)
	settle(1)
	w.expectFullSize(t, u.mtu)

	own := u.socket(0)
	stranger, before := w.pops[0].udp(t, netip.AddrPortFrom(own.Addr(), 0)), pops[0].state(t).Dropped
	junk := [][]byte{{}, {4}, append([]byte{4, 0, 0, 0}, make([]byte, 60)...), []byte(strings.Repeat("P", 54))}
	for _, datagram := range junk {
		_, err := stranger.WriteToUDPAddrPort(datagram, own)
		check(t, err)
	}
	pops[0].expect(t, "each stray datagram counted", func(s state) bool { return s.Dropped >= before+uint64(len(junk)) })

	u.sever(t, true)
	pops[0].expectUp(t, false)
	u.sever(t, false)
	pops[0].expectUp(t, true)
	w.expectTraffic(t)

	// With another key the peer's address is not enough.
	pops[1].stop()
	if links := w.pops[1].run(t, "ip link"); strings.Contains(links, "pop0") {
		t.Errorf("a device outlived its backbone:\n%s", links)
	}
	rekeyed := u.setup(1)
	rekeyed.Key[2]++
	before = pops[0].state(t).Dropped
	pops[1] = w.start(t, 1, rekeyed)
	pops[0].expect(t, "a link that is down and drops", func(s state) bool { return !s.Links[0].Up && s.Dropped > before+5 })
	pops[1].stop()

	pops[1] = w.start(t, 1, u.setup(1))
	settle(1)
	w.expectTraffic(t)
}

// plainUnderlay joins every PoP to a router, on the subnets from 10.
func plainUnderlay(t *testing.T, w world, family int) underlay {
	router := newHost(t)
	for i, pop := range w.pops {
		join(t, router, pop, fmt.Sprint("wan", i), 10+i)
		pop.run(t, "ip route add default via %s", addresses(10+i, 1)[family])
	}
	socket := func(pop int) netip.AddrPort { return netip.AddrPortFrom(addresses(10+pop, 2)[family], 30100) }
	return underlay{
		setup:  func(pop int) setup { return setupOf(pop, func(pop int) string { return socket(pop).String() }) },
		socket: socket,
		mtu:    [2]int{1440, 1420}[family],
		sever: func(t *testing.T, cut bool) {
			router.run(t, "ip route %s blackhole %s", map[bool]string{true: "add", false: "delete"}[cut], socket(1).Addr())
		},
	}
}

func TestIP(t *testing.T) {
	t.Parallel()
	for family, name := range []string{"IPv4", "IPv6"} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			u := plainUnderlay(t, w, family)
			t.Run("conforms", func(t *testing.T) { w.conform(t, u) })
			t.Run("follows its route", func(t *testing.T) { w.followRoute(t, u, addresses(10, 1)[family]) })
		})
	}
}

func (w world) followRoute(t *testing.T, u underlay, gateway netip.Addr) {
	configured := u.setup(1)
	configured.MTU = 1400
	near, far := w.start(t, 0, u.setup(0)), w.start(t, 1, configured)
	hasMTU := func(s state) bool { return s.Links[0].Up && s.Links[0].MTU == u.mtu-100 && len(s.Warnings) == 0 }
	far.expect(t, "the configured MTU", hasMTU)
	peer := u.socket(1).Addr()
	w.pops[0].run(t, "ip route replace %s via %s mtu 1400", peer, gateway)
	near.expect(t, "the route's MTU", hasMTU)
	w.expectFullSize(t, u.mtu-100)

	w.pops[0].run(t, "ip route replace %s via %s mtu 1300", peer, gateway)
	testenv.Equal(t, near.expectWarning(t, "in fragments").Links[0].MTU, 1280)
	w.users[0].expectPing(t, addresses(1, 2)[1], 1280, " 1 received")

	w.pops[0].run(t, "ip route replace %s dev pop1", peer)
	near.expectWarning(t, "into the backbone itself")
	near.expectUp(t, false)
	w.pops[0].run(t, "ip route delete %s", peer)
	near.expect(t, "no warning", func(s state) bool { return s.Links[0].Up && len(s.Warnings) == 0 })
	w.expectTraffic(t)
}
