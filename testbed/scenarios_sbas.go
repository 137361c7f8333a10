package testbed

import "time"

// unaided leaves everything to routing: the PoPs mitigate nothing, and no detour is long enough for an alarm.
func unaided(t *topology) {
	t.unwatched, t.surge = true, time.Minute
	for i := range t.customers {
		t.customers[i].mitigation = "observe"
	}
}

func backboneCut() Scenario {
	flows := dualFlow(acme, birch, 5020)
	return Scenario{
		Name:    "backbone-cut",
		Summary: "the SCION link in use is cut, restored, and the next one cut at once; each gap is under 1 s",
		adjust:  unaided,
		flows:   flows,
		steps: []step{
			send(bothWays(flows...)...),
			delivered(),
			always(untouched()),
			cutInTurn(3, "a", flows...),
			await(flowing(), backboneFrom("a", flows...)),
		},
	}
}
