package rtttest

import (
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"outrider/node/rtt"
)

// Engine runs frames through a new engine that starts watching at the first of
// them, with its clock at Epoch plus each frame's At.
type Engine func(t *testing.T, cfg rtt.Config, frames []Frame) Outcome

// Outcome is what an engine made of the frames.
type Outcome struct {
	Windows     []rtt.Window
	Stats       rtt.Stats
	Retransmits func(rtt.Pair) uint64
}

const ms = time.Millisecond

// family is the addresses that the suite uses in one IP version.
type family struct {
	name         string
	home, narrow netip.Prefix // narrow lies within home
	inside       netip.Addr   // in home only
	remote       netip.Addr
}

var families = []family{
	{"IPv4", netip.MustParsePrefix("198.18.0.0/22"), netip.MustParsePrefix("198.18.1.128/25"),
		netip.MustParseAddr("198.18.0.10"), netip.MustParseAddr("198.19.0.1")},
	{"IPv6", netip.MustParsePrefix("2001:db8:10::/44"), netip.MustParsePrefix("2001:db8:11:1::/80"),
		netip.MustParseAddr("2001:db8:10::a"), netip.MustParseAddr("2001:db8:a000::1")},
}

// Config has both families' home prefixes.
func Config() rtt.Config {
	cfg := rtt.DefaultConfig()
	for _, f := range families {
		cfg.Home = append(cfg.Home, f.home, f.narrow)
	}
	return cfg
}

// eachSample makes every sample a window of its own.
func eachSample() rtt.Config {
	cfg := Config()
	cfg.Window, cfg.MinSamples = time.Nanosecond, 1
	return cfg
}

func (f family) pair() rtt.Pair { return rtt.Pair{Home: f.home, Remote: rtt.RemotePrefix(f.remote)} }

// remoteAt returns the last address of the nth prefix after the family's remote one.
func (f family) remoteAt(n int) netip.Addr {
	b := f.remote.AsSlice()
	hostFrom := rtt.RemotePrefix(f.remote).Bits() / 8
	b[hostFrom-1] += byte(n)
	for i := hostFrom; i < len(b); i++ {
		b[i] = 0xff
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// Conformance runs the suite that every engine must pass.
func Conformance(t *testing.T, engine Engine) {
	for _, f := range families {
		t.Run(f.name, func(t *testing.T) {
			for name, test := range map[string]func(*testing.T, family, Engine){
				"sampling":        testSampling,
				"headers":         testHeaders,
				"windows":         testWindows,
				"TTL":             testTTL,
				"pairs":           testPairs,
				"flow table":      testFlowTable,
				"SYN flood":       testFlood,
				"prefix table":    testPrefixTable,
				"detour":          testDetour,
				"never too short": testNeverTooShort,
			} {
				t.Run(name, func(t *testing.T) { test(t, f, engine) })
			}
		})
	}
}

// Equal fails the test unless the two are the same.
func Equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{})); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}
