package eval

import (
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"outrider/coord/fusion"
	"outrider/internal/testenv"
	"outrider/internal/topology"
	"outrider/sbas/resilience"
)

func must[T any](t *testing.T) func(T, error) T {
	return func(value T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func TestOnRecordedData(t *testing.T) {
	graph := must[*topology.Graph](t)(topology.Read(testenv.Data(t, "topology", "20161101.as-rel.txt.bz2")))
	noise := must[Noise](t)(ReadNoise(testenv.Data(t, "rtt-series")))
	run := func(t *testing.T, plan Plan) *Report { return must[*Report](t)(Run(t.Context(), graph, noise, plan)) }

	t.Run("the seed alone decides", func(t *testing.T) {
		plan := Plan{Seed: 1, Changes: 15, PoPs: []int{2, 9}}
		first := run(t, plan).Markdown()
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
		testenv.Equal(t, run(t, plan).Markdown(), first)
		plan.Seed++
		_, tables, _ := strings.Cut(first, "\n")
		if strings.HasSuffix(run(t, plan).Markdown(), tables) {
			t.Error("another seed gives the same figures")
		}
	})

	t.Run("the fusion beats the detectors", func(t *testing.T) {
		const pops = 5
		r := run(t, Plan{Seed: 1, Changes: 150, PoPs: []int{pops}})
		wrong := func(d detector) float64 {
			return r.rate(pops, benign, raised(d)).share() + r.rate(pops, diverted, missed(d)).share()
		}
		for d := range byFusion {
			if r.rate(pops, diverted, raised(d)).hits == 0 || !(wrong(byFusion) < wrong(d)) {
				t.Errorf("%s finds nothing, or its errors of %.2f are below the fusion's %.2f", detectorNames[d], wrong(d), wrong(byFusion))
			}
		}
		for _, kind := range []string{"host down", "firewall", "host replaced", "congestion"} {
			if got := r.rate(pops, labelled(benign, kind), raised(byFusion)); got.trials == 0 || got.hits > 0 {
				t.Errorf("%s: %d of %d are called hijacks", kind, got.hits, got.trials)
			}
		}
		for _, plane := range planes {
			right := func(r *result) bool { return r.finding.Plane == plane && r.finding.Verdict == fusion.Hijack }
			if got := r.rate(pops, labelled(caught, string(plane)), right); !(got.share() > 0.5) {
				t.Errorf("%s: the plane is right in %d of %d", plane, got.hits, got.trials)
			}
		}
	})

	t.Run("the file of relationships is imperfect", func(t *testing.T) { checkPublished(t, graph) })

	t.Run("pruning changes no route", func(t *testing.T) {
		in, whole := newInternet(graph), resilience.NewRoutes(graph)
		for seed := range uint64(5) {
			w := must[*world](t)(newWorld(in, rand.New(rand.NewPCG(seed, 0)), 10))
			announcements := []resilience.Announcement{{From: w.victim}, {From: w.far[0]}}
			w.converge(w.unused(), announcements...)
			if err := whole.Converge(announcements, resilience.Conditions{Seed: w.seed}); err != nil {
				t.Fatal(err)
			}
			for _, as := range append(w.popASes(), w.collectors...) {
				testenv.Equal(t, w.path(as), whole.AppendPath(nil, as))
			}
		}
	})
}

func checkPublished(t *testing.T, graph *topology.Graph) {
	t.Helper()
	file := must[*topology.Graph](t)(newInternet(graph).published(1))
	if kept := float64(file.Links()) / float64(graph.Links()); kept < 1-missingPeerShare || kept > 1-missingProviderShare {
		t.Errorf("it has %.2f of the links", kept)
	}
}

func TestBadPlans(t *testing.T) {
	tiny := must[*topology.Graph](t)(topology.New([]topology.Link{{A: 64500, B: 64501, Relation: topology.Provider}}))
	noise := Noise{make([]time.Duration, stretchLength)}
	for want, plan := range map[string]Plan{
		"at least one change": {PoPs: []int{2}},
		"from 1 to 64 PoPs":   {Changes: 1, PoPs: []int{0, 2}},
		"too small":           {Changes: 1, PoPs: []int{2}},
	} {
		_, err := Run(t.Context(), tiny, noise, plan)
		testenv.WantError(t, err, want)
	}
}

func TestNoise(t *testing.T) {
	read := func(lines string) (Noise, error) {
		return ReadNoise(filepath.Dir(testenv.File(t, "1.csv", "epoch;rtt;cp\n"+lines)))
	}
	noise := must[Noise](t)(read("t;-3;0\nt;21.5;1\n" + strings.Repeat("t;20;0\n", stretchLength-2)))
	testenv.Equal(t, noise.stretch(rand.New(rand.NewPCG(1, 1)))[:3], []time.Duration{lost, 1500 * time.Microsecond, 0})

	_, err := read("t;20;0\nt;slow;0\n")
	testenv.WantError(t, err, "1.csv:3", "slow")
	_, err = read("t;20;0\n")
	testenv.WantError(t, err, "at least")
	_, err = ReadNoise(t.TempDir())
	testenv.WantError(t, err, "no ping series")
}

func TestInterval(t *testing.T) {
	var independent, tenfold, none rate
	for world := range 100 {
		independent.add(world, world < 10)
		none.add(world, false)
		for range 10 {
			tenfold.add(world, world < 10)
		}
	}
	testenv.Equal(t, independent.withInterval(), "10.00 (5.52-17.44)")
	testenv.Equal(t, tenfold.withInterval(), independent.withInterval())
	testenv.Equal(t, none.withInterval(), "0.00 (0.00-3.70)")
	testenv.Equal(t, new(rate).withInterval(), "-")
}
