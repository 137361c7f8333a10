package fusion

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"outrider/internal/ids"
	"outrider/internal/testenv"
)

// candidate takes a letter for each router, and * for a silent one.
func candidate(pop ids.PoP, operator ids.Operator, routers string) Candidate {
	c := Candidate{PoP: pop, Operator: operator, Route: make([]netip.Addr, len(routers))}
	for i, router := range []byte(routers) {
		if router != '*' {
			c.Route[i] = netip.AddrFrom4([4]byte{198, 18, 0, router})
		}
	}
	return c
}

func TestMonitors(t *testing.T) {
	for _, c := range []struct {
		name       string
		candidates []Candidate
		count      int
		// want has every choice that some seed gives.
		want []string
	}{
		{"none", nil, 2, []string{"[]"}},
		{"zero is all", []Candidate{candidate("b", "x", "AB"), candidate("a", "x", "AB")}, 0, []string{"[a b]"}},
		{"fewer than asked for", []Candidate{candidate("a", "x", "")}, 3, []string{"[a]"}},
		{
			"one from each cluster",
			[]Candidate{candidate("a", "a", "AXYZ"), candidate("b", "b", "BXYZ"), candidate("c", "c", "CDYZ")},
			2, []string{"[a c]", "[b c]"},
		},
		{
			"the shorter path is the measure",
			[]Candidate{candidate("a", "a", "YZ"), candidate("b", "b", "ABCDEFYZ"), candidate("c", "c", "ABCDGHIJ")},
			2, []string{"[a c]", "[b c]"},
		},
		{
			"a cluster is as close as its closest member",
			[]Candidate{candidate("a", "a", "ABCDE"), candidate("b", "b", "ABCFG"), candidate("c", "c", "HICFG"), candidate("d", "d", "JKLDE")},
			2, []string{"[a d]", "[b d]", "[c d]"},
		},
		{
			"silent links are nobody's",
			[]Candidate{candidate("a", "a", "A***Z"), candidate("b", "b", "B***Z"), candidate("c", "c", "CDEFG"), candidate("d", "d", "HIJFG")},
			3, []string{"[a b c]", "[a b d]"},
		},
		{
			"distinct operators",
			[]Candidate{candidate("a", "x", "AB"), candidate("b", "y", "AB"), candidate("c", "x", "CD"), candidate("d", "x", "CD")},
			2, []string{"[b c]", "[b d]"},
		},
		{
			"unrelated paths of one operator merge first",
			[]Candidate{candidate("a", "x", "AB"), candidate("b", "x", "CD"), candidate("c", "y", "EF")},
			2, []string{"[a c]", "[b c]"},
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			reversed := slices.Clone(c.candidates)
			slices.Reverse(reversed)
			var choices []string
			for seed := range uint64(64) {
				chosen := Monitors(c.candidates, c.count, seed)
				testenv.Equal(t, Monitors(reversed, c.count, seed), chosen)
				choices = append(choices, fmt.Sprint(chosen))
			}
			slices.Sort(choices)
			testenv.Equal(t, slices.Compact(choices), c.want)
		})
	}
}
