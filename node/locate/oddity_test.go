package locate

import (
	"strings"
	"testing"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/internal/topology"
)

// relationships has v with the providers p and q, a stub m below t and q, and n and u, which have other customers.
func relationships(t *testing.T) *topology.Graph {
	var links []topology.Link
	for pair := range strings.FieldsSeq("ta tp tq tm tn tu qm qn pv qv nx up") {
		links = append(links, topology.Link{A: as(pair[0]), B: as(pair[1]), Relation: topology.Provider})
	}
	graph, err := topology.New(links)
	if err != nil {
		t.Fatal(err)
	}
	return graph
}

func TestOddities(t *testing.T) {
	type reading struct {
		Agreement message.Agreement
		Oddity    message.Oddity
		Rejoins   bool
	}
	agrees, strays, rejoins := reading{Agreement: message.Agrees}, reading{Agreement: message.Disagrees}, reading{message.Disagrees, "", true}
	odd := func(oddity message.Oddity) reading { return reading{message.Disagrees, oddity, false} }
	graph := relationships(t)
	for name, c := range map[string]struct {
		path          string
		without, with reading
	}{
		"a known provider":             {"a1 a2 t1 q1 q2 !", strays, agrees},
		"which announces the prefix":   {"a1 a2 t1 q1 q2 !q", odd(message.OtherOrigin), agrees},
		"another way to the usual one": {"a1 a2 t1 u1 p1 p2 !", rejoins, agrees},
		"a way that the file lacks":    {"a1 a2 t1 z1 p1 p2 !", rejoins, rejoins},
		"silent hops behind it":        {"a1 a2 t1 q1 * !", strays, strays},
		"a provider that is new":       {"a1 a2 t1 n1 !", strays, strays},
		"a stub behind a provider":     {"a1 a2 t1 q1 m1 !", strays, odd(message.Stub)},
		"a valley to a provider":       {"a1 a2 t1 n1 q1 !", strays, odd(message.Valley)},
		"a loop":                       {"a1 a2 t1 q1 m1 q2 !", odd(message.Valley), odd(message.Valley)},
		"another origin":               {"a1 a2 t1 q1 !m", odd(message.OtherOrigin), odd(message.OtherOrigin)},
		"an origin that passes it on":  {"a1 a2 t1 z1 q1 !z", odd(message.Valley), odd(message.Valley)},
		"a dead end":                   {"a1 a2 t1 * *", reading{Oddity: message.DeadEnd}, reading{Oddity: message.DeadEnd}},
		"a host that is down":          {"a1 a2 t1 t2 p1 p2", agrees, agrees},
	} {
		t.Run(name, func(t *testing.T) {
			for file, want := range map[*topology.Graph]reading{nil: c.without, graph: c.with} {
				r := learned(t, usualPath)
				r.path, r.graph = c.path, file
				r.run(3)
				testenv.Equal(t, reading{r.seen.Agreement, r.seen.Oddity, r.seen.Rejoins}, want)
			}
		})
	}
}

func TestAKnownProviderEndsTheAlarmUnlessAnotherHostAnswers(t *testing.T) {
	window := func(size uint16) *fingerprint.Print {
		return &fingerprint.Print{Ports: []fingerprint.Port{{Number: 443, Open: true, Window: size}}}
	}
	for size, want := range map[uint16]message.Agreement{8192: message.Agrees, 65160: message.Disagrees} {
		r := newRig(t, usualPath)
		r.answer = window(8192)
		r.run(LearnRounds)
		r.path, r.answer = "a1 a2 t1 q1 q2 !", window(size)
		r.run(loneRounds)
		testenv.Equal(t, r.Alarmed(), true)
		r.graph = relationships(t)
		r.run(loneRounds)
		testenv.Equal(t, []any{r.seen.Agreement, r.Alarmed()}, []any{want, want == message.Disagrees})
	}
}

func TestADeadEndCountsFromItsOwnFirstRound(t *testing.T) {
	r := learned(t, usualPath)
	r.path = "a1 a2 t1 t2 p1 p2"
	r.run(5)
	r.path = "a1 a2 t1 t2 p1 *"
	r.run(1)
	testenv.Equal(t, []any{r.seen.Oddity, r.seen.Rounds}, []any{message.DeadEnd, 1})
}

func TestNoDeadEndAtTheOwnersFirewallOrWithTheReferenceGone(t *testing.T) {
	r := learned(t, "a1 t1 p1 v1 v2 !")
	r.path = "a1 t1 p1 *"
	r.run(3)
	testenv.Equal(t, r.seen.Oddity, "")
	r.path = "a1 t1 *"
	r.run(3)
	testenv.Equal(t, r.seen.Oddity, message.DeadEnd)
	clear(r.routers)
	r.run(3)
	testenv.Equal(t, r.seen.Oddity, "")
}

func TestATunnelShowsByTheLeastDelayBehindTheLastRouter(t *testing.T) {
	r := learned(t, usualPath)
	r.path, r.delay = "a1 a2 t1 n1 * !", 30*time.Millisecond
	r.run(3)
	testenv.Equal(t, r.seen.Rejoins, true)
	for _, r.delay = range []time.Duration{0, 30 * time.Millisecond} {
		r.run(1)
		testenv.Equal(t, r.seen.Rejoins, false)
	}
}

func TestTheOwnersOwnRoutersAreNoWayBack(t *testing.T) {
	r := learned(t, "a1 t1 p1 v1 !")
	r.path = "a1 t1 n1 v1 !"
	r.run(3)
	testenv.Equal(t, []any{r.seen.Agreement, r.seen.Rejoins}, []any{message.Disagrees, false})
}
