package backbone_test

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/netns"
	"outrider/internal/testenv"
	"outrider/sbas/internal/backbone"
	"outrider/sbas/internal/kernel"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type host struct{ *netns.Namespace }

func newHost(t *testing.T) host {
	t.Helper()
	h := host{testenv.Namespace(t)}
	for name, value := range map[string]string{
		"net/ipv4/ip_forward": "1", "net/ipv6/conf/all/forwarding": "1", "net/ipv6/conf/default/accept_dad": "0",
		"net/ipv4/conf/all/rp_filter": "0", "net/ipv4/conf/default/rp_filter": "0", "net/ipv4/tcp_mtu_probing": "0",
	} {
		check(t, h.Sysctl(name, value))
	}
	return h
}

func (h host) run(t *testing.T, format string, args ...any) string {
	t.Helper()
	words := strings.Fields(fmt.Sprintf(format, args...))
	out, err := h.Run(testenv.Program(t, words[0]), words[1:]...)
	check(t, err)
	return out
}

func (h host) addAddress(t *testing.T, address netip.Addr) {
	t.Helper()
	check(t, h.Do(func() error {
		_, err := kernel.Device{Name: "lo", MTU: 65536, Addresses: []netip.Prefix{netip.PrefixFrom(address, address.BitLen())}}.Ensure()
		return err
	}))
}

// serve runs a program until the test ends.
func (h host) serve(t *testing.T, dir, program string, args ...string) {
	t.Helper()
	cmd := exec.Command(testenv.Built(t, program), args...)
	cmd.Dir, cmd.Stderr = dir, t.Output()
	check(t, h.Start(cmd))
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
}

func (h host) udp(t *testing.T, local netip.AddrPort) (conn *net.UDPConn) {
	t.Helper()
	check(t, h.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
		return err
	}))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// join links two hosts by devices of one name, as hosts 1 and 2 of the subnets with a number.
func join(t *testing.T, a, b host, device string, subnet int) {
	t.Helper()
	check(t, a.Do(func() error {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.PeerNamespace = device, device, netlink.NsFd(b.FD())
		return netlink.LinkAdd(veth)
	}))
	for i, h := range []host{a, b} {
		h.run(t, "ip link set %s up", device)
		for _, address := range addresses(subnet, i+1) {
			h.run(t, "ip address add %s/%d dev %s", address, address.BitLen()-8, device)
		}
	}
}

func addresses(subnet, number int) [2]netip.Addr {
	return [2]netip.Addr{netip.MustParseAddr(fmt.Sprintf("198.18.%d.%d", subnet, number)), netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::%d", subnet, number))}
}

// world has the PoPs 0, 1 and 2. The first two have a user each, on subnets 0 and 1.
type world struct {
	pops  [3]host
	users [2]host
}

func newWorld(t *testing.T) (w world) {
	t.Helper()
	for i := range w.pops {
		w.pops[i] = newHost(t)
	}
	for i := range w.users {
		w.users[i] = newHost(t)
		join(t, w.pops[i], w.users[i], "home", i)
		for _, gateway := range addresses(i, 1) {
			w.users[i].run(t, "ip route add default via %s", gateway)
		}
	}
	return w
}

// setupOf gives a PoP the others as peers. The first peer of PoP 0 is PoP 1, and the other way round.
func setupOf(pop int, socket func(pop int) string) setup {
	key := func(pop int) wgtypes.Key { return wgtypes.Key{1: byte(pop + 1)} }
	s := setup{Key: key(pop), Address: socket(pop)}
	for other := range 3 {
		if name := fmt.Sprint("pop", other); other != pop {
			s.Peers = append(s.Peers, backbone.Peer{Name: ids.PoP(name), Device: name, PublicKey: key(other).PublicKey(), Address: socket(other)})
		}
	}
	return s
}

// start runs a PoP's backbone, and routes the other user's subnet into it.
func (w world) start(t *testing.T, pop int, s setup) *child {
	t.Helper()
	c := w.pops[pop].startBackbone(t, s)
	if pop < len(w.users) {
		for _, user := range addresses(1-pop, 2) {
			w.pops[pop].run(t, "ip route add %s dev %s", user, s.Peers[0].Device)
		}
	}
	return c
}
