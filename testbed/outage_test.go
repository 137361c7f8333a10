package testbed

import (
	"net/netip"
	"testing"
	"time"

	"outrider/testbed/traffic"
)

func TestJudgeOutage(t *testing.T) {
	const ms = time.Millisecond
	for name, test := range map[string]struct {
		outage traffic.Outage
		met    bool
	}{
		"just within":          {traffic.Outage{Gap: 999 * ms, Lost: 99, Punctual: 99}, true},
		"a second's worth":     {traffic.Outage{Gap: 1010 * ms, Lost: 100, Punctual: 100}, false},
		"on a busy machine":    {traffic.Outage{Gap: 1800 * ms, Lost: 130, Punctual: 60}, true},
		"nothing was ever cut": {traffic.Outage{Gap: 20 * ms}, false},
	} {
		gap, saw, met := judgeOutage(map[flow]traffic.Outage{acmeBank: test.outage, acmeShop: {Gap: 10 * ms}}, time.Second)
		if met != test.met || gap != test.outage.Gap {
			t.Errorf("%s: got %v and %v (%s)", name, gap, met, saw)
		}
	}
}

func TestAComplaintNeedsEveryPrefixWithItsReason(t *testing.T) {
	want := complaint{"customer", "acme", []netip.Prefix{acme.v4, acme.v6}, "ROA"}
	four := refusal{"customer", "acme", acme.v4.String(), "no ROA"}
	for six, all := range map[refusal]bool{
		{"customer", "acme", acme.v6.String(), "no ROA"}:     true,
		{"customer", "acme", acme.v6.String(), "a bad path"}: false,
		{"customer", "birch", acme.v6.String(), "no ROA"}:    false,
		{"pop", "acme", acme.v6.String(), "no ROA"}:          false,
		four: false,
	} {
		if _, got := want.findIn([]refusal{four, six}); got != all {
			t.Errorf("with %v: got %v", six, got)
		}
	}
}
