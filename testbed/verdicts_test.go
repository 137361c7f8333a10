package testbed

import (
	"testing"

	"outrider/internal/ids"
)

// Each word must accept its incident, and refuse it after any one of the changes.
func TestEveryWordCanPassAndFail(t *testing.T) {
	type change func(*incident)
	hijack := incident{Prefix: halves(acme.v4)[0].String(), Type: "S|0|IM|-", Detectors: []string{"probe"}, Finding: finding{
		Rule: "reflection", Verdict: "hijack", Plane: "IM", Direction: "inbound", Fork: ispBAS, Stray: attackerAS, Affected: []string{"b"},
	}}
	scanned := incident{Prefix: acme.v4.String(), Confidence: "suspicious", Finding: finding{Explanation: []string{"From PoP a, a reflect-scan reached the owner's host."}}}
	elsewhere := func(i *incident) { i.Prefix = bank.v4.String() }
	judged := func(verdict string) change { return func(i *incident) { i.Finding.Verdict = verdict } }
	for name, test := range map[string]struct {
		word    word
		fits    incident
		changes []change
	}{
		"hijacked": {
			hijacked(acme.v4, verdict{"IM", "inbound", []string{"b"}, []ids.ASN{ispBAS}, []string{"probe"}, "reflection", "S|0|IM|-"}), hijack, []change{
				elsewhere, judged("unclear"),
				func(i *incident) { i.Finding.Plane = "MM" },
				func(i *incident) { i.Finding.Direction = "outbound" },
				func(i *incident) { i.Finding.Affected = []string{"b", "c"} },
				func(i *incident) { i.Finding.Affected = nil },
				func(i *incident) { i.Finding.Fork = ispAAS },
				func(i *incident) { i.Finding.Stray = 0 },
				func(i *incident) { i.Finding.Rule = "two-signs" },
				func(i *incident) { i.Type = "S|0|-|-" },
				func(i *incident) { i.Detectors = []string{"rtt", "probe"} },
			},
		},
		"down":      {down(acme.v4), incident{Prefix: acme.v4.String(), Finding: finding{Verdict: "down"}}, []change{elsewhere, judged("hijack")}},
		"onRecord":  {onRecord(acme.v4), scanned, []change{elsewhere, func(i *incident) { i.Ended = new(1.0) }}},
		"suspected": {suspected(acme.v4), scanned, []change{func(i *incident) { i.Confidence = "likely" }}},
		"reflected": {reflected(acme.v4), scanned, []change{judged("hijack"), func(i *incident) { i.Finding.Explanation = nil }}},
		"overAndHarmless": {overAndHarmless(), incident{Ended: new(1.0), Detectors: []string{"rtt"}}, []change{
			judged("hijack"), func(i *incident) { i.Ended = nil }, func(i *incident) { i.Detectors = nil },
		}},
	} {
		if saw, met := test.word.look([]incident{test.fits}); !met {
			t.Errorf("%s: refused, since %s", name, saw)
		}
		for n, apply := range test.changes {
			changed := test.fits
			apply(&changed)
			if _, met := test.word.look([]incident{changed}); met {
				t.Errorf("%s: accepted change %d: %s", name, n, changed)
			}
		}
	}
	if _, met := suspected(acme.v4).look([]incident{scanned, scanned}); met {
		t.Error("two incidents passed for one")
	}
}
