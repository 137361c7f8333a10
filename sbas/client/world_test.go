package client

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/netns"
	"outrider/internal/testenv"
	"outrider/sbas/tunnel"
)

const (
	childDir     = "OUTRIDER_TEST_CLIENT_DIR"
	federationAS = 4200000000
	hidden       = "198.18.11.0/24"
	local        = "198.18.77.0/24"
)

// A userspace device needs a process that is wholly in the namespace, so Connect runs in a child.
func TestMain(m *testing.M) {
	dir := os.Getenv(childDir)
	if dir == "" {
		os.Exit(m.Run())
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	s, err := setupIn(dir)
	if err == nil {
		err = Connect(ctx, s, slog.Default())
	}
	stop()
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func setupIn(dir string) (Setup, error) {
	profile, err := ReadProfile(filepath.Join(dir, "profile.yaml"))
	s := Setup{Profile: profile, Dir: dir, Local: prefixes(local)}
	if !s.FromPool() {
		s.SBASOnly = prefixes(hidden)
	}
	return s, err
}

func prefixes(texts ...string) []netip.Prefix { return message.Map(texts, netip.MustParsePrefix) }
func addrs(texts ...string) []netip.Addr      { return message.Map(texts, netip.MustParseAddr) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// grant makes a customer of two PoPs, which have the same addresses inside their tunnels.
func grant(t *testing.T, fromPool bool) (c message.Customer, dir string, popKeys []wgtypes.Key) {
	dir = filepath.Join(t.TempDir(), "my keys")
	keys := must(EnsureKeys(dir))
	c.Request = message.Request{Name: "shop", WireGuardKey: keys.WireGuard.PublicKey(), PoPs: []ids.PoP{"a-1", "b"}, Protection: message.Always, Mode: message.Auto}
	if fromPool {
		c.Addresses = addrs("198.18.10.1", "2001:db8:10::1")
	} else {
		c.AS, c.Prefixes = 64512, prefixes("198.18.10.0/24", hidden, "2001:db8:10::/48")
	}
	c.Application = c.Sign(keys.Owner)
	for i, endpoint := range []string{"198.19.0.1:51820", "[2001:db8:f1::1]:51820"} {
		popKeys = append(popKeys, must(wgtypes.GeneratePrivateKey()))
		c.Tunnels = append(c.Tunnels, message.Tunnel{
			PoP: c.PoPs[i], Endpoint: netip.MustParseAddrPort(endpoint), PublicKey: popKeys[i].PublicKey(),
			PoPAddresses: prefixes("198.19.100.1/24", "2001:db8:100::1/64"), Addresses: addrs("198.19.100.2", "2001:db8:100::2"),
		})
	}
	if err := os.WriteFile(filepath.Join(dir, "profile.yaml"), MarshalProfile(c, federationAS), 0o600); err != nil {
		t.Fatal(err)
	}
	return c, dir, popKeys
}

type host struct {
	*netns.Namespace
	t   *testing.T
	dir string
}

func newHost(t *testing.T) host { return host{testenv.Namespace(t), t, t.TempDir()} }

func (h host) sh(format string, args ...any) string {
	h.t.Helper()
	out, err := h.Run("sh", "-ec", fmt.Sprintf(format, args...))
	if err != nil {
		h.t.Fatal(err)
	}
	return out
}

// start runs a program until stop signals it, and shows its output if the test fails.
func (h host) start(cmd *exec.Cmd) (stop func(syscall.Signal) error) {
	output := must(os.CreateTemp(h.dir, "log"))
	cmd.Stdout, cmd.Stderr = output, output
	if err := errors.Join(h.Start(cmd), output.Close()); err != nil {
		h.t.Fatal(err)
	}
	stop = func(signal syscall.Signal) error {
		_ = cmd.Process.Signal(signal)
		if err := cmd.Wait(); err != nil {
			return fmt.Errorf("%w: %s", err, must(os.ReadFile(output.Name())))
		}
		return nil
	}
	h.t.Cleanup(func() {
		_ = stop(syscall.SIGKILL)
		if h.t.Failed() {
			h.t.Logf("%s:\n%s", cmd, must(os.ReadFile(output.Name())))
		}
	})
	return stop
}

func (h host) startBIRD(config string) (stop func(syscall.Signal) error) {
	return h.start(exec.Command("bird", "-f", "-c", config, "-s", filepath.Join(h.dir, "ctl")))
}

// world is a customer with a link to each of two PoPs, played by wireguard-go and BIRD.
type world struct {
	t        *testing.T
	setup    Setup
	customer host
	pops     []host
	popKeys  []wgtypes.Key
}

// sources are the customer's secure addresses; only PoP i answers at beyond(i).
var sources = []string{"198.18.10.1", "2001:db8:10::1"}

func beyond(i int) []string {
	return []string{fmt.Sprintf("198.19.200.%d", i+1), fmt.Sprintf("2001:db8:200::%d", i+1)}
}

func newWorld(t *testing.T, fromPool bool) *world {
	for _, program := range []string{"ip", "nft", "ping", "wg", "wg-quick", "wireguard-go", "bird", "birdc"} {
		testenv.Program(t, program)
	}
	_, dir, popKeys := grant(t, fromPool)
	w := &world{t: t, setup: must(setupIn(dir)), customer: newHost(t), popKeys: popKeys}
	for i := range popKeys {
		pop := newHost(t)
		w.pops = append(w.pops, pop)
		w.customer.sh(`ip link add up%d type veth peer name eth0 netns /proc/%d/fd/%d
			ip addr add 198.19.%[1]d.2/24 dev up%[1]d; ip addr add 2001:db8:f%[1]d::2/64 dev up%[1]d nodad; ip link set up%[1]d up`, i, os.Getpid(), pop.FD())
		pop.sh(`ip addr add 198.19.%d.1/24 dev eth0; ip addr add 2001:db8:f%[1]d::1/64 dev eth0 nodad; ip link set eth0 up
			ip addr add %s dev lo; ip addr add %s dev lo`, i, beyond(i)[0], beyond(i)[1])
	}
	// Main has a default route and a hijacker's more specific ones.
	w.customer.sh(`echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter
		for to in default 198.19.200.0/25 %s; do ip route add $to via 198.19.0.99; done
		for to in default 2001:db8:200::/64; do ip route add $to via 2001:db8:f0::99; done`, local)
	if !fromPool {
		w.customer.sh("ip addr add %s dev lo; ip addr add %s dev lo; ip route add 198.18.11.0/25 via 198.19.1.99", sources[0], sources[1])
	}
	return w
}

func (w *world) startPoP(i int) {
	pop, key := w.pops[i], w.popKeys[i]
	pop.start(exec.Command("wireguard-go", "-f", "wg0"))
	testenv.Eventually(w.t, func() error { _, err := pop.Run("wg", "show", "wg0"); return err })
	pop.sh(`wg set wg0 listen-port 51820 private-key %s peer %s allowed-ips 198.19.100.2,2001:db8:100::2,%s
		ip addr add 198.19.100.1/24 dev wg0; ip addr add 2001:db8:100::1/64 dev wg0; ip link set wg0 up
		ip route add 198.18.10.0/24 dev wg0; ip route add 2001:db8:10::/48 dev wg0`,
		testenv.File(w.t, "key", key.String()), w.setup.PublicKey, join(w.setup.Secure(), ","))
	if w.setup.FromPool() {
		return
	}
	config := "log stderr all; router id 198.19.100.1; protocol device {}\n"
	for _, l := range w.setup.legs(w.setup.Tunnels[i]) {
		config += fmt.Sprintf(`protocol static { ipv%s; route %s unreachable; }
			protocol bgp { local as %d; neighbor %s as 64512; passive; password %q; error wait time 1, 1; ipv%[1]s { import all; export all; }; }
			`, digit(l.family()), l.family().Everything(), federationAS, l.own, must(tunnel.SessionPassword(key, w.setup.PublicKey)))
	}
	pop.startBIRD(testenv.File(w.t, "bird.conf", config))
}

// silence makes a PoP's answers vanish, with no sign on the link.
func (w *world) silence(i int, silent bool) {
	if silent {
		w.pops[i].sh("nft 'add table inet cut; add chain inet cut out { type filter hook output priority 0; policy drop; }'")
	} else {
		w.pops[i].sh("nft delete table inet cut")
	}
}

func (w *world) connect() (stop func(syscall.Signal) error) {
	cmd := exec.Command(must(os.Executable()))
	cmd.Env = append(os.Environ(), childDir+"="+w.setup.Dir)
	return w.customer.start(cmd)
}

func (w *world) routeOf(from, to string) string {
	out, err := w.customer.Run("ip", "route", "get", to, "from", from)
	if err != nil {
		return err.Error()
	}
	return out
}

// wantVia waits until both families go through a PoP, and come back.
func (w *world) wantVia(i int) {
	w.t.Helper()
	for family, from := range sources {
		testenv.Eventually(w.t, func() error {
			if route := w.routeOf(from, beyond(i)[family]); !strings.Contains(route, w.setup.deviceName(w.setup.Tunnels[i])) {
				return fmt.Errorf("the route is not through PoP %d: %s", i, route)
			}
			_, err := w.customer.Run("ping", "-c1", "-W1", "-I", from, beyond(i)[family])
			return err
		})
	}
}

func (w *world) wantRefused() {
	w.t.Helper()
	for family, from := range sources {
		testenv.Eventually(w.t, func() error {
			if route := w.routeOf(from, beyond(0)[family]); !strings.Contains(route, "No route to host") {
				return fmt.Errorf("there is a route: %s", route)
			}
			return nil
		})
	}
}

// wantHomeAndBackup checks what must hold while the primary is in use.
func (w *world) wantHomeAndBackup() {
	w.t.Helper()
	home := [][3]string{
		{sources[0], "198.19.1.7", "dev up1"}, {sources[1], "2001:db8:f1::7", "dev up1"},
		{sources[0], "198.18.77.7", "dev up0"}, {"198.19.0.2", beyond(0)[0], "dev up0"},
	}
	if !w.setup.FromPool() {
		home = append(home, [3]string{sources[0], "198.18.11.7", "dev up1"}, [3]string{sources[0], "198.18.11.200", "unreachable"})
	}
	for _, c := range home {
		if route := w.routeOf(c[0], c[1]); !strings.Contains(route, c[2]) {
			w.t.Errorf("from %s to %s: got %s, want %s", c[0], c[1], route, c[2])
		}
	}
	// What the backup sends is taken in spite of strict rp_filter.
	echoes := func() int {
		return must(strconv.Atoi(strings.TrimSpace(w.customer.sh("awk '/^Icmp:/ && n++ {print $f} /^Icmp:/ {for (i=1;i<=NF;i++) if ($i==\"InEchos\") f=i}' /proc/net/snmp"))))
	}
	before := echoes()
	testenv.Eventually(w.t, func() error {
		if _, _ = w.pops[1].Run("ping", "-c1", "-W0.1", "-I", beyond(1)[0], sources[0]); echoes() == before {
			return errors.New("the backup's ping did not arrive")
		}
		return nil
	})
}

func (w *world) wantAnnounced() {
	w.t.Helper()
	for _, pop := range w.pops {
		for _, prefix := range w.setup.Prefixes {
			testenv.Eventually(w.t, func() error {
				out, _ := pop.Run("birdc", "-s", filepath.Join(pop.dir, "ctl"), "show", "route", "all", prefix.String())
				if !strings.Contains(out, "BGP.as_path: 64512\n") || strings.Contains(out, "(4200000000, 1, 1)") != (prefix.String() == hidden) {
					return fmt.Errorf("%s: %s", prefix, out)
				}
				return nil
			})
		}
	}
}

// state is all that a client may change.
func (w *world) state() string {
	return w.customer.sh("ip -4 rule; ip -6 rule; ip -br link | cut -d' ' -f1; ip route show table all | grep 6900 || true; ls /var/run/wireguard | grep sbas || true")
}
