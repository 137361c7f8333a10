package locate

import (
	"encoding/json"
	"net/netip"
	"os"
	"slices"
	"testing"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

// recordedTraces reads RIPE Atlas results. Each public /16 stands in for an AS, as the records name none.
func recordedTraces(t *testing.T) (traces []Trace) {
	text, err := os.ReadFile(testenv.Data(t, "traceroute", "atlas_traceroute_results_raw.json"))
	testenv.Equal(t, err, nil)
	var measurements map[string][]struct {
		To     netip.Addr `json:"dst_addr"`
		Result []struct{ Result []struct{ From netip.Addr } }
	}
	testenv.Equal(t, json.Unmarshal(text, &measurements), nil)
	for _, results := range measurements {
		for _, result := range results {
			trace := Trace{To: result.To}
			for _, replies := range result.Result {
				var hop Hop
				for _, reply := range replies.Result {
					if reply.From.IsValid() {
						hop.Address = reply.From
					}
				}
				if Public(hop.Address) {
					hop.AS = 4200000000 + ids.ASN(hop.Address.AsSlice()[0])<<8 + ids.ASN(hop.Address.AsSlice()[1])
				}
				trace.Hops, trace.Reached = append(trace.Hops, hop), hop.Address == trace.To
			}
			if trace.To.IsValid() {
				traces = append(traces, trace)
			}
		}
	}
	return traces
}

// watched runs rounds in which each router is reached as on the usual trace.
type watched struct {
	*Monitor
	usual Trace
}

func (w watched) rounds(count int, now Trace) (o message.Observation) {
	s := Situation{Now: epoch, Survey: message.Survey{Target: hostOf(now.To.String())}, Vantage: message.Outside, Doubted: w.Located()}
	for range count {
		f := Findings{Target: now}
		for _, to := range w.Plan(s).References {
			end := slices.IndexFunc(w.usual.Hops, func(h Hop) bool { return h.Address == to })
			f.References = append(f.References, Trace{To: to, Hops: w.usual.Hops[:end+1], Reached: true})
		}
		o, _ = w.Observe(s, f)
	}
	return o
}

func TestRecordedTraceroutes(t *testing.T) {
	attacker, attacked, silent := Hop{router("m1"), as('m')}, 0, 0
	for _, usual := range recordedTraces(t) {
		w := watched{New("a", DefaultConfig()), usual}
		o := w.rounds(LearnRounds+1, usual)
		testenv.Equal(t, o.Baseline, usual.Reached || slices.ContainsFunc(usual.Hops, func(h Hop) bool { return h.Address.IsValid() }))
		if len(o.Found) == 0 {
			continue
		}
		if slices.Contains(o.Route, netip.Addr{}) {
			silent++
		}
		testenv.Equal(t, o.Agreement, message.Agrees)
		end := slices.IndexFunc(usual.Hops, func(h Hop) bool { return h.Address == o.Found[0] })
		for lost := range len(usual.Hops) - 1 {
			now := usual
			now.Hops = slices.Clone(usual.Hops)
			clear(now.Hops[lost:min(lost+3, len(now.Hops)-1)])
			if w.rounds(1, now).Agreement == message.Disagrees {
				t.Errorf("silence from hop %d of %v is taken for a detour", lost+1, usual)
			}
		}
		if !usual.Reached {
			continue
		}
		attacked++
		for fork := range end + 2 {
			now := usual
			now.Hops = slices.Concat(usual.Hops[:fork], []Hop{attacker}, usual.Hops[len(usual.Hops)-1:])
			if o := w.rounds(signRounds, now); !w.Alarmed() || o.Stray != attacker.AS {
				t.Errorf("an impostor after hop %d of %v is missed: %+v", fork, usual, o)
			}
			w.rounds(signRounds, usual)
			testenv.Equal(t, w.Alarmed(), false)
		}
	}
	t.Logf("%d traces with silent hops, %d attacked at each hop", silent, attacked)
	testenv.Equal(t, min(attacked, silent) >= 20, true)
}
