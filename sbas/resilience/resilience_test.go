package resilience

import (
	"context"
	"encoding/xml"
	"math"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"
	"go.uber.org/goleak"

	"outrider/internal/ids"
	"outrider/internal/testenv"
	"outrider/internal/topology"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// graphOf reads links between spaces: 1>2 for a provider and its customer, 1=2 for peers.
func graphOf(t *testing.T, links string) *topology.Graph {
	var text strings.Builder
	for link := range strings.FieldsSeq(links) {
		text.WriteString(strings.NewReplacer(">", "|", "=", "|").Replace(link))
		text.WriteString(map[bool]string{true: "|-1\n", false: "|0\n"}[strings.Contains(link, ">")])
	}
	return must(topology.Read(testenv.File(t, "links", text.String())))
}

func TestKnownAnswers(t *testing.T) {
	const victim, attacker = 1, 2
	for name, c := range map[string]struct {
		links     string
		pops, rov []ids.ASN
		hijack    int
		want      Outcome
	}{
		"a customer beats a nearer peer":      {links: "3=1 3>4 4>2", want: Outcome{Hijacked: 2}},
		"a peer beats a nearer provider":      {links: "2>3 3=4 4>1", want: Outcome{Reached: 2}},
		"the shorter path wins":               {links: "3>2 3>4 4>1", want: Outcome{Reached: 1, Hijacked: 1}},
		"type 2 is then the longer":           {links: "3>2 3>4 4>1", hijack: 2, want: Outcome{Reached: 2}},
		"type 1 loses by one hop":             {links: "3>2 3>1", hijack: 1, want: Outcome{Reached: 1}},
		"type 1 wins by one hop":              {links: "3>2 3>4 4>5 5>1", hijack: 1, want: Outcome{Reached: 2, Hijacked: 1}},
		"no length outweighs a customer":      {links: "3=1 3>2 3>4", hijack: math.MaxInt, want: Outcome{Hijacked: 2}},
		"one peering at most":                 {links: "1=3 3=4 2>5", want: Outcome{1, 1, 1}},
		"no valley":                           {links: "1>3 4>3 1=2", want: Outcome{Reached: 1, NoRoute: 1}},
		"an island counts, as unreached":      {links: "1>3 1=2 4>5", want: Outcome{Reached: 1, NoRoute: 2}},
		"the victim shields its customers":    {links: "2>1 1>3", want: Outcome{Reached: 1}},
		"the attacker keeps its customers":    {links: "1>2 2>3", hijack: 3, want: Outcome{Hijacked: 1}},
		"a PoP is an origin, and not counted": {links: "3>4 4>2 3>5 1=2", pops: []ids.ASN{5}, want: Outcome{Reached: 1, Hijacked: 1}},
		"a PoP's path is as short as any":     {links: "3>2 3>5 1=2", pops: []ids.ASN{5}, hijack: 1, want: Outcome{Reached: 1}},
		"repeated PoPs, and the victim":       {links: "3>4 4>2 3>5 1=2", pops: []ids.ASN{5, 1, 5}, want: Outcome{Reached: 1, Hijacked: 1}},
		"a provider cycle":                    {links: "3>4 4>5 5>3 3>1 4>2 5>6", want: Outcome{Reached: 3, Hijacked: 1}},
		"ROV shields those behind it":         {links: "3=1 3>2 3>4", rov: []ids.ASN{3}, want: Outcome{Reached: 2}},
		"ROV misses type 1":                   {links: "3=1 3>2 3>4", rov: []ids.ASN{3}, hijack: 1, want: Outcome{Hijacked: 2}},
		"ROV behind the attacker":             {links: "1>2 2>3", rov: []ids.ASN{3}, want: Outcome{NoRoute: 1}},
	} {
		t.Run(name, func(t *testing.T) {
			graph := graphOf(t, c.links)
			for seed := range uint64(8) { // none of these has a tie
				conditions := Conditions{Seed: seed, ROV: must(NewValidators(graph, 0, c.rov, seed))}
				testenv.Equal(t, must(NewRoutes(graph).Simulate(Attack{victim, attacker, c.pops, c.hijack}, conditions)), c.want)
			}
		})
	}
}

func TestImpossibleAttacksAreRefused(t *testing.T) {
	routes := NewRoutes(graphOf(t, "1>2 2>3"))
	for want, attack := range map[string]Attack{
		"the victim and the attacker": {Victim: 1, Attacker: 1},
		"a PoP and the attacker":      {Victim: 1, Attacker: 2, PoPs: []ids.ASN{2}},
		"AS9 is not in the topology":  {Victim: 1, Attacker: 9},
		"no traffic to count":         {Victim: 1, Attacker: 2, PoPs: []ids.ASN{3}},
		"type -1":                     {Victim: 1, Attacker: 2, Type: -1},
	} {
		_, err := routes.Simulate(attack, Conditions{})
		testenv.WantError(t, err, want)
	}
	testenv.WantError(t, routes.Converge([]Announcement{{From: 1}, {From: 1}}, Conditions{}), "AS1 announces twice")
}

func TestTiesAreFairAndIgnoreLineOrder(t *testing.T) {
	one, other := NewRoutes(graphOf(t, "3>1 3>2")), NewRoutes(graphOf(t, "3>2 3>1"))
	reached := 0
	for seed := range uint64(1000) {
		outcome := must(one.Simulate(Attack{Victim: 1, Attacker: 2}, Conditions{Seed: seed}))
		testenv.Equal(t, must(other.Simulate(Attack{Victim: 1, Attacker: 2}, Conditions{Seed: seed})), outcome)
		reached += outcome.Reached
	}
	if reached < 450 || reached > 550 {
		t.Errorf("the victim won %d of 1000 ties", reached)
	}
}

const tree = "10=20 10>11 10>12 20>21 20>22 11>1 21>2 22>3 22>4 12>5"

func TestAShareOfValidatorsIsExactAndNested(t *testing.T) {
	graph := graphOf(t, tree)
	few, most := must(NewValidators(graph, 3.0/11, nil, 1)), must(NewValidators(graph, 8.0/11, nil, 1))
	counts := map[[2]bool]int{}
	for node := range topology.Node(graph.Len()) {
		counts[[2]bool{few.has(node), most.has(node)}]++
	}
	testenv.Equal(t, counts, map[[2]bool]int{{true, true}: 3, {false, true}: 5, {false, false}: 3})
}

func TestSamples(t *testing.T) {
	graph := graphOf(t, "1>2 1>3 1>4")
	all := func(plan Plan) (groups int, pairs []Pair) {
		plan.Victims, plan.Attackers, plan.Honest = 99, 99, []ids.ASN{1, 4}
		sample := must(plan.Draw(graph))
		pairs = slices.Concat(sample...)
		slices.SortFunc(pairs, func(a, b Pair) int { return int(10*a.Victim+a.Attacker) - int(10*b.Victim+b.Attacker) })
		return len(sample), pairs
	}
	for _, c := range []struct {
		plan   Plan
		groups int
		pairs  []Pair
	}{
		{Plan{}, 4, []Pair{{1, 2}, {1, 3}, {2, 3}, {3, 2}, {4, 2}, {4, 3}}},
		{Plan{Victim: new(ids.ASN(1))}, 2, []Pair{{1, 2}, {1, 3}}},
		{Plan{Attacker: new(ids.ASN(2))}, 3, []Pair{{1, 2}, {3, 2}, {4, 2}}},
	} {
		groups, pairs := all(c.plan)
		testenv.Equal(t, groups, c.groups)
		testenv.Equal(t, pairs, c.pairs)
	}
	_, err := Plan{Victims: 9, Attackers: 9, Honest: []ids.ASN{1, 2, 3, 4}}.Draw(graph)
	testenv.WantError(t, err, "no AS is left")

	plan, larger := Plan{Victims: 5, Attackers: 1}, graphOf(t, tree)
	sample, trial := must(plan.Draw(larger)), must(plan.DrawTrial(larger, 5))
	if sample.Attacks() != 5 || trial.Attacks() != 5 || slices.EqualFunc(sample, trial, slices.Equal) {
		t.Errorf("want five attacks each, and not the same: %v and %v", sample, trial)
	}
}

func TestStatistics(t *testing.T) {
	d := Distribution{0, 0.25, 0.75, 2}
	testenv.Equal(t, []float64{d.Mean(), d.Median(), d[:3].Median(), d.StandardError()},
		[]float64{0.75, 0.5, 0.25, 0.44488}, cmpopts.EquateApprox(0, 1e-5))
}

func TestResultsIgnoreTheNumberOfCores(t *testing.T) {
	study := Study{Graph: graphOf(t, tree), Pollution: true}
	sample := must(Plan{Victims: 11, Attackers: 7}.Draw(study.Graph))
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	alone := must(study.Measure(t.Context(), sample, nil))
	runtime.GOMAXPROCS(7)
	testenv.Equal(t, must(study.Measure(t.Context(), sample, nil)), alone)
}

func TestEachChoiceBuildsOnTheLast(t *testing.T) {
	// The attacker serves all. Alone, 11 or 12 wins five ASes and 21 wins three; 12 adds nothing to 11.
	var attacks atomic.Int64
	study := Study{
		Graph:    graphOf(t, "2>1 2>10 2>20 10>11 10>12 10>13 10>14 10>15 20>21 20>22 20>23"),
		Progress: func() { attacks.Add(1) },
	}
	sample := Sample{{{1, 2}}}
	testenv.Equal(t, must(study.Choose(t.Context(), sample, nil, []ids.ASN{21, 12, 11}, 2)), []ids.ASN{11, 21})
	testenv.Equal(t, int(attacks.Load()), ChoiceRounds(3, 2))
	testenv.Equal(t, must(study.Choose(t.Context(), sample, []ids.ASN{13}, []ids.ASN{21, 12, 11}, 1)), []ids.ASN{21})
	_, err := study.Choose(t.Context(), sample, nil, []ids.ASN{11, 11}, 2)
	testenv.WantError(t, err, "2 PoPs from 1 candidates")
}

func TestAnInterruptedStudyStops(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var attacks atomic.Int64
	study := Study{Graph: graphOf(t, tree), Progress: func() { cancel(); attacks.Add(1) }}
	_, err := study.Measure(ctx, slices.Repeat(Sample{{{1, 2}}}, 10_000), nil)
	testenv.WantError(t, err, "canceled")
	if int(attacks.Load()) > runtime.GOMAXPROCS(0) {
		t.Errorf("%d attacks ran", attacks.Load())
	}
}

func TestThePictureShowsTheDistribution(t *testing.T) {
	var picture struct {
		Texts []string `xml:"text"`
		Paths []struct {
			Class string `xml:"class,attr"`
			D     string `xml:"d,attr"`
		} `xml:"path"`
	}
	must(0, xml.Unmarshal(CDF("a < b", "victims", []Result{
		{Resilience: Distribution{0.25, 0.5, 0.5, 1}}, {PoPs: []ids.ASN{1}, Resilience: Distribution{0.75}},
	}), &picture))
	var curves []string
	for _, path := range picture.Paths {
		if path.Class == "curve" {
			curves = append(curves, path.D)
		}
	}
	testenv.Equal(t, curves, []string{"M70 430H200.0V335.0H330.0V145.0H590.0V50.0H590", "M70 430H460.0V50.0H590"})
	for _, want := range []string{"a < b", "Resilience", "Share of victims at or below", "0 PoPs, median 0.500", "1 PoP, median 0.750"} {
		if !slices.Contains(picture.Texts, want) {
			t.Errorf("%q is not among %q", want, picture.Texts)
		}
	}
}
