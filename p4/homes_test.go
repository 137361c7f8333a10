package p4

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/internal/testenv"
	"outrider/node/rtt"
)

func TestHomePrefixesChangeWhileRunning(t *testing.T) {
	f, d := controlled(t)
	d.Tune(rtt.Tuning{Pair: pair4, Threshold: time.Second, Surge: time.Millisecond})
	until(t, "the tuning is written", func() bool { return len(f.holds("tunings")) == 1 })

	must(t, d.SetHome([]netip.Prefix{pair6.Home, netip.MustParsePrefix("0.0.0.0/0")}))
	until(t, "the new prefix has a new number, and the old one's tuning is gone", func() bool {
		return slices.Contains(f.holds("home_sources"), "home_sources version=4: leaves home=2") && len(f.holds("home_sources")) == 2 && len(f.holds("tunings")) == 0
	})
	testenv.Equal(t, f.holds("home_sources")[1], homeEntries[3])
}
