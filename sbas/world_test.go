package sbas_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/netns"
	"outrider/internal/testenv"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
)

func newKey(tb testing.TB) wgtypes.Key {
	tb.Helper()
	key, err := wgtypes.GeneratePrivateKey()
	check(tb, err)
	return key
}

type host struct{ *netns.Namespace }

func newHost(tb testing.TB) host {
	tb.Helper()
	testenv.Program(tb, "ip")
	h := host{testenv.Namespace(tb)}
	for name, value := range map[string]string{
		"net/ipv4/ip_forward": "1", "net/ipv6/conf/all/forwarding": "1", "net/ipv6/conf/default/accept_dad": "0",
		"net/ipv4/conf/all/rp_filter": "0", "net/ipv4/conf/default/rp_filter": "0",
		"net/ipv6/conf/all/keep_addr_on_down": "1", "net/ipv6/ip_nonlocal_bind": "1",
	} {
		check(tb, h.Sysctl(name, value))
	}
	return h
}

// ip runs ip(8) once for each command, and returns all output.
func (h host) ip(tb testing.TB, commands ...string) (all string) {
	tb.Helper()
	for _, command := range commands {
		out, err := h.Run("ip", strings.Fields(command)...)
		check(tb, err)
		all += out
	}
	return all
}

// routing is the host's devices, rules and routes, in a stable order.
func (h host) routing(tb testing.TB) []string {
	tb.Helper()
	text := h.ip(tb, "-4 rule", "-6 rule", "-4 route show table all", "-6 route show table all", "-brief link")
	// Link-local addresses come when they please, and are new each time a TUN device is.
	// The last rule exists only for the moment in which it reroutes sockets.
	lines := slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool {
		return strings.Contains(line, "fe80::") || strings.HasPrefix(line, "7399:")
	})
	slices.Sort(lines)
	return lines
}

// join links two hosts. Each end is a device's name and then its addresses.
func join(tb testing.TB, a host, endA string, b host, endB string) {
	tb.Helper()
	fieldsA, fieldsB := strings.Fields(endA), strings.Fields(endB)
	check(tb, a.Do(func() error {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.PeerNamespace = fieldsA[0], fieldsB[0], netlink.NsFd(b.FD())
		return netlink.LinkAdd(veth)
	}))
	for h, fields := range map[host][]string{a: fieldsA, b: fieldsB} {
		h.ip(tb, "link set "+fields[0]+" up")
		for _, address := range fields[1:] {
			h.ip(tb, "address add "+address+" dev "+fields[0])
		}
	}
	for h, device := range map[host]string{a: fieldsA[0], b: fieldsB[0]} {
		testenv.Eventually(tb, func() error { return contains(h.ip(tb, "link show "+device), "state UP") })
	}
}

func contains(text, want string) error {
	if !strings.Contains(text, want) {
		return fmt.Errorf("no %q in:\n%s", want, text)
	}
	return nil
}

type bird struct {
	host
	socket string
	daemon *process
}

const birdPreamble = `
protocol device { scan time 1; }
protocol kernel { ipv4 { export all; }; }
protocol kernel { ipv6 { export all; }; }
template bgp quick { connect delay time 1; connect retry time 1; error wait time 1, 1; }
`

func startBird(tb testing.TB, h host, config string) bird {
	tb.Helper()
	testenv.Program(tb, "birdc")
	// A test's own directory may be too long for a socket's name.
	dir, err := os.MkdirTemp("", "bird") //nolint:usetesting // see above
	check(tb, err)
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })
	b := bird{host: h, socket: filepath.Join(dir, "socket")}
	check(tb, os.WriteFile(filepath.Join(dir, "config"), []byte(birdPreamble+config), 0o600))
	b.daemon = start(tb, h.Namespace, exec.Command(testenv.Program(tb, "bird"), "-f", "-c", filepath.Join(dir, "config"), "-s", b.socket))
	testenv.Eventually(tb, func() error {
		_, err := b.Run("birdc", "-s", b.socket, "show", "status")
		return err
	})
	return b
}

func (b bird) do(tb testing.TB, command string) string {
	tb.Helper()
	out, err := b.Run("birdc", "-s", b.socket, command)
	check(tb, err)
	return out
}

var birdRoute = regexp.MustCompile(`(?ms)^(\S+/\d+) .*?BGP\.as_path: ([\d ]*)$`)

// expect waits until BIRD holds exactly these routes, each "prefix path", from a neighbour's two sessions.
func (b bird) expect(tb testing.TB, neighbor string, want ...string) {
	tb.Helper()
	want = slices.Sorted(slices.Values(want))
	testenv.Eventually(tb, func() error {
		text := b.do(tb, "show route all protocol "+neighbor+"4") + b.do(tb, "show route all protocol "+neighbor+"6")
		var got []string
		for _, match := range birdRoute.FindAllStringSubmatch(text, -1) {
			got = append(got, match[1]+" "+match[2])
		}
		if slices.Sort(got); !slices.Equal(got, want) || strings.Contains(text, "65534") {
			return fmt.Errorf("from %s BIRD wants %q, untagged, and has:\n%s", neighbor, want, text)
		}
		return nil
	})
}

const echoPort = 7

// serveEcho answers TCP on every address of the host, and UDP on those given.
func (h host) serveEcho(tb testing.TB, udp ...netip.Addr) {
	tb.Helper()
	var stream net.Listener
	check(tb, h.Do(func() (err error) {
		stream, err = net.Listen("tcp", fmt.Sprintf("[::]:%d", echoPort))
		return err
	}))
	tb.Cleanup(func() { _ = stream.Close() })
	go func() {
		for conn, err := stream.Accept(); err == nil; conn, err = stream.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn)
			}()
		}
	}()
	for _, address := range udp {
		datagrams := h.udp(tb, address, echoPort)
		go func() {
			buffer := make([]byte, 1500)
			for n, from, err := datagrams.ReadFrom(buffer); err == nil; n, from, err = datagrams.ReadFrom(buffer) {
				_, _ = datagrams.WriteTo(buffer[:n], from)
			}
		}()
	}
}

func (h host) udp(tb testing.TB, local netip.Addr, port int) (conn *net.UDPConn) {
	tb.Helper()
	check(tb, h.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", &net.UDPAddr{IP: local.AsSlice(), Port: port})
		return err
	}))
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

// pinger connects a UDP socket, which then holds on to its route, and returns
// a function that waits until a datagram is echoed.
func (h host) pinger(tb testing.TB, from, to netip.Addr) (expectEcho func()) {
	tb.Helper()
	var conn net.Conn
	check(tb, h.Do(func() (err error) {
		conn, err = net.DialUDP("udp", &net.UDPAddr{IP: from.AsSlice()}, &net.UDPAddr{IP: to.AsSlice(), Port: echoPort})
		return err
	}))
	tb.Cleanup(func() { _ = conn.Close() })
	return func() {
		tb.Helper()
		ping := []byte(rand.Text()) // tells its echo from a late one of an earlier call
		testenv.Eventually(tb, func() error {
			_, err := conn.Write(ping)
			_ = conn.SetReadDeadline(time.Now().Add(5 * time.Millisecond))
			for got := make([]byte, len(ping)); err == nil && !bytes.Equal(got, ping); {
				_, err = conn.Read(got)
			}
			return err
		})
	}
}

func (h host) dial(from, to netip.Addr) (conn net.Conn, err error) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}, Timeout: 500 * time.Millisecond}
	err = h.Do(func() error {
		conn, err = dialer.Dial("tcp", netip.AddrPortFrom(to, echoPort).String())
		return err
	})
	return conn, err
}

// echo sends enough to need full-size packets, in both directions.
func echo(conn net.Conn) error {
	sent, got := make([]byte, 100_000), make([]byte, 100_000)
	_, _ = rand.Read(sent)
	_ = conn.SetDeadline(time.Now().Add(20 * time.Second))
	go func() { _, _ = conn.Write(sent) }()
	if _, err := io.ReadFull(conn, got); err != nil {
		return err
	}
	if !bytes.Equal(sent, got) {
		return errors.New("the echo differs")
	}
	return nil
}

func (h host) expectFlow(tb testing.TB, from, to netip.Addr) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		conn, err := h.dial(from, to)
		if err != nil {
			return err
		}
		defer conn.Close()
		return echo(conn)
	})
}

func (h host) expectNoFlow(tb testing.TB, from, to netip.Addr) {
	tb.Helper()
	if conn, err := h.dial(from, to); err == nil {
		_ = conn.Close()
		tb.Fatalf("%s reaches %s", from, to)
	}
}

// route asks the kernel where a packet would go, and returns the answer or the error.
func (h host) route(query string) string {
	out, err := h.Run("ip", strings.Fields("route get "+query)...)
	if err != nil {
		return err.Error()
	}
	return out
}

func (h host) expectRoute(tb testing.TB, query, want string) {
	tb.Helper()
	testenv.Eventually(tb, func() error { return contains(h.route(query), want) })
}
