package ebpf

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/testenv"
	"outrider/node/rtt"
	"outrider/node/rtt/rtttest"
)

func TestHomePrefixesChangeWhileRunning(t *testing.T) {
	cfg := rtt.DefaultConfig()
	cfg.HomeLater = true
	e := openInjected(t, cfg)
	must(t, e.loaded.Variables["blind_until"].Set(uint64(0)))
	v4, v6 := netip.MustParsePrefix("198.18.0.0/24"), netip.MustParsePrefix("2001:db8:10::/48")
	flow := func(home netip.Prefix, remote string) rtttest.Flow {
		return rtttest.Flow{Home: home.Addr().Next(), Remote: netip.MustParseAddr(remote), Steps: []rtttest.Step{{RTT: 20 * time.Millisecond}}, Duration: 4 * time.Second}
	}
	frames := rtttest.Simulate(flow(v4, "198.19.0.1"), flow(v6, "2001:db8:a000::1"))
	quarter := len(frames) / 4
	for i, homes := range [][]netip.Prefix{nil, {v6}, {v4, v6}, {v4}} {
		must(t, e.SetHome(homes))
		e.feed(t, frames[i*quarter:][:quarter])
		seen, want := map[netip.Prefix]time.Duration{}, map[netip.Prefix]time.Duration{}
		for _, w := range e.drain(t) {
			seen[w.Pair.Home] = w.Min
		}
		for _, home := range homes {
			want[home] = 20 * time.Millisecond
		}
		testenv.Equal(t, seen, want)
	}
}
