package kernel_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"outrider/internal/netns"
	"outrider/internal/testenv"
	"outrider/sbas/internal/kernel"
)

// clampLab is a router between two hosts. Its device to the near one has only internal addresses.
type clampLab struct {
	t                 *testing.T
	near, router, far *netns.Namespace
	clamp             kernel.Clamp
}

func (l *clampLab) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *clampLab) sh(ns *netns.Namespace, script string) string {
	l.t.Helper()
	out, err := ns.Run("sh", "-ec", script)
	l.must(err)
	return out
}

func newClampLab(t *testing.T) *clampLab {
	for _, program := range []string{"ip", "nft", "ping"} {
		testenv.Program(t, program)
	}
	l := &clampLab{t: t, near: testenv.Namespace(t), router: testenv.Namespace(t), far: testenv.Namespace(t)}
	l.must(errors.Join(l.router.Sysctl("net/ipv4/ip_forward", "1"), l.router.Sysctl("net/ipv6/conf/all/forwarding", "1")))
	for i, host := range []*netns.Namespace{l.near, l.far} {
		l.must(errors.Join(host.Sysctl("net/ipv6/conf/default/accept_dad", "0"), l.router.Sysctl("net/ipv6/conf/default/accept_dad", "0")))
		const end = "ip link set %[1]s up; ip address add 198.18.%[2]d.%[3]d/24 dev %[1]s; ip address add 2001:db8:%[2]d::%[3]d/64 dev %[1]s nodad;"
		device := []string{"near", "far"}[i]
		l.sh(l.router, fmt.Sprintf("ip link add %s type veth peer name eth0 netns /proc/%d/fd/%d;", device, os.Getpid(), host.FD())+fmt.Sprintf(end, device, i+1, 1))
		l.sh(host, fmt.Sprintf(end+"ip route add default via 198.18.%[2]d.1; ip route add default via 2001:db8:%[2]d::1", "eth0", i+1, 2))
	}
	return l
}

func (l *clampLab) sync(state kernel.ClampState) {
	l.t.Helper()
	l.must(l.router.Do(func() error {
		l.clamp.Sync(state)
		return nil
	}))
	testenv.Equal(l.t, l.clamp.Warnings(), nil)
}

// expectMTU connects from a host to the far one, and checks the packet size that each end will send.
func (l *clampLab) expectMTU(from *netns.Namespace, want int) {
	l.t.Helper()
	for to, headers := range map[string]int{"198.18.2.2:0": 52, "[2001:db8:2::2]:0": 72} { // with timestamps
		var listener net.Listener
		var client net.Conn
		l.must(l.far.Do(func() (err error) {
			listener, err = net.Listen("tcp", to)
			return err
		}))
		l.must(from.Do(func() (err error) {
			client, err = net.Dial("tcp", listener.Addr().String())
			return err
		}))
		server, err := listener.Accept()
		l.must(err)
		for _, conn := range []net.Conn{client, server} {
			raw, err := conn.(*net.TCPConn).SyscallConn()
			l.must(err)
			l.must(raw.Control(func(fd uintptr) {
				if mss, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG); mss+headers != want {
					l.t.Errorf("%s sends packets of %d bytes, want %d (%v)", conn.LocalAddr(), mss+headers, want, err)
				}
			}))
		}
		l.must(errors.Join(client.Close(), server.Close(), listener.Close()))
	}
}

func TestClampLowersTheMSSBothWays(t *testing.T) {
	l := newClampLab(t)
	for _, mtu := range []int{1360, 1400, 9000} {
		l.sync(kernel.ClampState{MTUs: map[string]int{"far": mtu, "idle": 1280}})
		l.expectMTU(l.near, min(mtu, 1500))
		l.expectMTU(l.router, min(mtu, 1500))
	}

	state := kernel.ClampState{MTUs: map[string]int{"idle": 1300, "other": 1400}}
	for i := range 5000 {
		state.Homes = append(state.Homes, netip.MustParsePrefix(fmt.Sprintf("2001:db8:%x::/48", 10+2*i)))
	}
	l.sync(state)
	l.expectMTU(l.near, 1500)
	for _, home := range []string{"198.18.1.0/24", "198.18.1.0/25", "2001:db8:1::/48"} {
		state.Homes = append(state.Homes, netip.MustParsePrefix(home))
	}
	l.sync(state)
	l.expectMTU(l.near, 1300)
}

func TestClampGivesErrorsAPublicSource(t *testing.T) {
	l := newClampLab(t)
	l.sh(l.router, "ip link set far mtu 1360")
	state := kernel.ClampState{MTUs: map[string]int{"far": 1360}, ErrorSources: []kernel.ErrorSource{
		{Internal: netip.MustParseAddr("198.18.1.1"), Public: netip.MustParseAddr("198.19.7.7")},
		{Internal: netip.MustParseAddr("2001:db8:1::1"), Public: netip.MustParseAddr("2001:db8:7::7")},
	}}
	l.sync(state)
	for i, to := range []string{"198.18.2.2", "2001:db8:2::2"} {
		source := state.ErrorSources[i]
		for _, c := range []struct{ script, want string }{
			{"ping -n -c1 -W30 -Mdo -s1452 " + to, "From " + source.Public.String()},
			{"ip route get " + to, "mtu 1360"}, // the kernel took the checksums
			{"ping -n -c1 -W30 -t1 " + to, "From " + source.Public.String()},
			{"ping -n -c1 -W30 " + source.Internal.String(), "bytes from " + source.Internal.String()},
		} {
			if out := l.sh(l.near, c.script+" || true"); !strings.Contains(out, c.want) {
				t.Errorf("%s gave no %q:\n%s", c.script, c.want, out)
			}
		}
	}
}

func TestClampOwnsOnlyItsTable(t *testing.T) {
	l := newClampLab(t)
	state := kernel.ClampState{MTUs: map[string]int{"far": 1360}}
	l.sync(state)
	whole := l.sh(l.router, "nft list ruleset")
	l.sh(l.router, "nft flush ruleset")
	testenv.Eventually(t, func() error {
		if l.sync(state); l.sh(l.router, "nft list ruleset") != whole {
			return errors.New("the table is not back")
		}
		return nil
	})

	l.sh(l.router, "nft add table inet theirs")
	l.clamp = kernel.Clamp{} // a crash
	l.sync(kernel.ClampState{})
	testenv.Equal(t, l.sh(l.router, "nft list tables"), "table inet theirs\n")
	l.sync(state)
	l.must(l.router.Do(l.clamp.Close))
	testenv.Equal(t, l.sh(l.router, "nft list tables"), "table inet theirs\n")
}

func TestClampOnlyWarnsWhereTheKernelRefuses(t *testing.T) {
	testenv.Root(t)
	var clamp kernel.Clamp
	var warnings []string
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // the thread ends with the goroutine
		err := unix.Unshare(unix.CLONE_NEWNET)
		if err == nil {
			err = unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0])
		}
		if err == nil {
			clamp.Sync(kernel.ClampState{MTUs: map[string]int{"far": 1360}})
			warnings, err = clamp.Warnings(), clamp.Close()
		}
		done <- err
	}()
	if err := <-done; err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], "nftables") {
		t.Errorf("got %q and %v", warnings, err)
	}
}
