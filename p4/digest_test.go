package p4

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"outrider/internal/testenv"
	"outrider/node/rtt"
	"outrider/node/rtt/rtttest"
)

const peer4, peer6 = "c6130109000000000000000000000000", "20010db8a00100000000000000000009"

func TestDigestsBecomeWindowsAndAreAcknowledged(t *testing.T) {
	f := newFakeSwitch(t)
	d := f.driver(t)
	d.epoch = rtttest.Epoch
	d.start(t).inControl(t)
	f.digest(t, "window_t",
		map[string]string{"serial": "ffffffff", "peer": peer4, "port": "1bb", "start": "3e8", "end": "7d0", "minimum": "bb8", "samples": "5", "ttl": "f3"},
		map[string]string{"epoch": "0", "peer": peer4},
		map[string]string{"home": "2", "peer": peer4},
		map[string]string{"peer": strings.Repeat("f", 34)})
	f.digest(t, "window_t", map[string]string{"serial": "2", "home": "1", "peer": peer6, "port": "50", "minimum": "3e8", "samples": "100"})

	rtttest.Equal(t, "windows", d.windows(t, 2), []rtt.Window{
		{Pair: pair4, Start: d.epoch.Add(ms), End: d.epoch.Add(2 * ms), Min: 3 * ms, Samples: 5, Peer: netip.MustParseAddrPort("198.19.1.9:443"), TTL: 243},
		{Pair: pair6, Start: d.epoch, End: d.epoch, Min: ms, Samples: 256, Peer: netip.MustParseAddrPort("[2001:db8:a001::9]:80")},
	})
	rtttest.Equal(t, "windows lost", d.counts(t).WindowsLost, 2)
	until(t, "both acknowledgements", func() (acked bool) {
		f.with(func() { acked = slices.Equal(f.acked, []uint64{1, 2}) })
		return acked
	})
}

func TestRetransmitsGoWithTheirSlot(t *testing.T) {
	f, d := controlled(t)
	f.digest(t, "retransmits_t", map[string]string{"slot": "3", "peer": peer4, "count": "11"})
	until(t, "the count", func() bool { return d.Retransmits(pair4) == 17 })
	f.digest(t, "retransmits_t", map[string]string{"slot": "3", "home": "1", "peer": peer6, "count": "1"})
	until(t, "the next pair's count", func() bool { return d.Retransmits(pair6) == 1 })
	testenv.Equal(t, d.Retransmits(pair4), 0)
}

func TestTheClockFollowsTheQuickestDigest(t *testing.T) {
	var c clock
	booted := rtttest.Epoch
	late := func(at, delay time.Duration) time.Duration {
		return c.wallTime(at, booted.Add(at+delay)).Sub(booted) - at
	}
	testenv.Equal(t, late(time.Second, 40*ms), 40*ms)
	testenv.Equal(t, late(2*time.Second, ms), ms)
	rtttest.Equal(t, "after a slow digest, with a second's drift", late(2*time.Second+501*ms, 500*ms), 2*ms)
	rtttest.Equal(t, "once the switch's clock has fallen behind", late(time.Hour, 300*ms), 300*ms)
}
