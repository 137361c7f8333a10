package session

import (
	"context"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/netns"
	"outrider/internal/testenv"
	"outrider/node/feed/feedtest"
)

const birdConfig = `
router id 198.19.0.2;
protocol device {}
protocol static home { ipv4; route 198.18.8.0/24 unreachable { bgp_path.prepend(64501); }; }
protocol static rival { ipv4; route 198.18.8.0/24 unreachable { bgp_path.prepend(4200000666); bgp_path.prepend(4200000000); }; }
protocol static six { ipv6; route 2001:db8:8::/48 unreachable {
	bgp_path.prepend(64501); bgp_community.add((64500, 1)); bgp_large_community.add((64500, 2, 3));
}; }
protocol bgp outrider {
	local %s port 1179 as %d; neighbor %s port 1790 as 4200000000; multihop;
	connect delay time 1; connect retry time 1; error wait time 1, 1;
	ipv4 { import all; export all; add paths tx; next hop address 198.19.0.1; };
	ipv6 { import all; export all; add paths tx; next hop address 2001:db8::1; };
}
`

func TestBIRD(t *testing.T) {
	for name, c := range map[string]struct {
		router, us, prepended string
		as                    ids.ASN
	}{
		"eBGP over IPv4": {"198.19.0.1", "198.19.0.2", "64500 ", 64500},
		"iBGP over IPv4": {"198.19.0.1", "198.19.0.2", "", 4200000000}, // BIRD's ID is our address
		"iBGP over IPv6": {"2001:db8::1", "2001:db8::2", "", 4200000000},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ns, sink := testenv.Namespace(t), &feedtest.Sink{}
			run := func(program string, args ...string) string {
				out, err := ns.Run(testenv.Program(t, program), args...)
				if err != nil {
					t.Fatal(err)
				}
				return out
			}
			for _, address := range []string{c.router, c.us} {
				run("ip", "address", "add", address, "dev", "lo")
			}
			socket := filepath.Join(t.TempDir(), "s")
			bird := exec.Command(testenv.Program(t, "bird"), "-f", "-s", socket, "-c", testenv.File(t, "c", fmt.Sprintf(birdConfig, c.router, c.as, c.us)))
			if err := ns.Start(bird); err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _, _ = bird.Process.Kill(), bird.Wait() })
			f := New(config.BGP{
				Listen: netip.MustParseAddrPort("[::]:1790"), AS: 4200000000,
				Routers: []config.Router{{Address: netip.MustParseAddr(c.router), AS: c.as}},
			})
			testenv.Background(t, func(ctx context.Context) error { return enter(ns, func() error { return f.Run(ctx, sink) }) })

			expectRoutes := func(want ...string) {
				t.Helper()
				got := sink.Routes()
				for i := range got {
					got[i] = regexp.MustCompile(`^A \S+ \S+ |#\d+`).ReplaceAllString(got[i], "")
				}
				slices.Sort(got)
				slices.Sort(want)
				testenv.Equal(t, got, want)
			}
			home, rival := "198.18.8.0/24 "+c.prepended+"64501", "198.18.8.0/24 "+c.prepended+"4200000000 4200000666"
			six := "2001:db8:8::/48 " + c.prepended + "64501 64500:1 64500:2:3"
			sink.Await(t, 1, "^F "+c.router)
			expectRoutes(home, rival, six)

			run("birdc", "-s", socket, "disable rival")
			sink.Await(t, 1, "^W")
			expectRoutes(home, six)
			if state := run("birdc", "-s", socket, "show protocols all outrider"); strings.Count(state, " 0 imported") != 2 {
				t.Errorf("BIRD has routes from us:\n%s", state)
			}

			run("birdc", "-s", socket, "disable outrider")
			sink.Await(t, 1, "^down: .*cease")
			expectRoutes(home, six)
			run("birdc", "-s", socket, "disable six")
			run("birdc", "-s", socket, "enable outrider")
			sink.Await(t, 2, "^F")
			expectRoutes(home)
		})
	}
}

// enter runs fn on a thread of its own in ns, since ns.Do would be taken for as long.
func enter(ns *netns.Namespace, fn func() error) error {
	runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
	if err := unix.Setns(ns.FD(), unix.CLONE_NEWNET); err != nil {
		return err
	}
	return fn()
}
