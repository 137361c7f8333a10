package resilience

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"outrider/internal/ids"
	"outrider/internal/testenv"
	"outrider/internal/topology"
)

// naiveRoute is a whole AS path, as a BGP update carries it. A nil one is a withdrawal.
type naiveRoute struct {
	path         []ids.ASN
	via          topology.Relation
	announcement int
}

type naiveSpeaker struct {
	heard     map[ids.ASN]naiveRoute
	best      naiveRoute // with the speaker's own AS in front
	announces bool
}

// naiveBGP passes updates and withdrawals between speakers until none is left.
// It shares only the tie-break's hash with the real simulator.
type naiveBGP struct {
	graph         *topology.Graph
	announcements []Announcement
	conditions    Conditions
	speakers      map[ids.ASN]*naiveSpeaker
	inFlight      []naiveUpdate
}

type naiveUpdate struct {
	from, to ids.ASN
	naiveRoute
}

func convergeNaively(graph *topology.Graph, announcements []Announcement, conditions Conditions) map[ids.ASN]*naiveSpeaker {
	n := naiveBGP{graph, announcements, conditions, map[ids.ASN]*naiveSpeaker{}, nil}
	for node := range topology.Node(graph.Len()) {
		n.speakers[graph.ASN(node)] = &naiveSpeaker{heard: map[ids.ASN]naiveRoute{}}
	}
	for i, a := range announcements {
		path := append(slices.Repeat([]ids.ASN{a.From}, 1+a.Prepend), a.Forged...)
		n.speakers[a.From].announces = true
		n.adopt(a.From, naiveRoute{path: path, announcement: i})
	}
	for len(n.inFlight) > 0 {
		update := n.inFlight[0]
		n.inFlight = n.inFlight[1:]
		n.receive(update)
	}
	return n.speakers
}

func (n *naiveBGP) adopt(asn ids.ASN, route naiveRoute) {
	exports := func(r naiveRoute, to topology.Relation) bool {
		return r.path != nil && (to == topology.Customer || r.via != topology.Peer && r.via != topology.Provider)
	}
	old := n.speakers[asn].best
	n.speakers[asn].best = route
	node, _ := n.graph.Node(asn)
	for relation := topology.Customer; relation <= topology.Provider; relation++ {
		for _, neighbor := range n.graph.Neighbors(node, relation) {
			if exports(route, relation) {
				n.inFlight = append(n.inFlight, naiveUpdate{asn, n.graph.ASN(neighbor), route})
			} else if exports(old, relation) {
				n.inFlight = append(n.inFlight, naiveUpdate{from: asn, to: n.graph.ASN(neighbor)})
			}
		}
	}
}

func (n *naiveBGP) receive(u naiveUpdate) {
	speaker := n.speakers[u.to]
	down := slices.ContainsFunc(n.conditions.Down, func(ends [2]ids.ASN) bool {
		return slices.Contains(ends[:], u.from) && slices.Contains(ends[:], u.to)
	})
	if speaker.announces || down {
		return
	}
	node, _ := n.graph.Node(u.to)
	delete(speaker.heard, u.from)
	if invalid := n.announcements[u.announcement].Invalid && n.conditions.ROV.has(node); u.path != nil && !invalid && !slices.Contains(u.path, u.to) {
		u.via = n.graph.Relation(u.from, u.to)
		speaker.heard[u.from] = u.naiveRoute
	}
	rank := func(r naiveRoute) uint64 { return mix(mix(n.conditions.Seed) ^ (uint64(u.to)<<32 | uint64(r.path[0]))) }
	var best naiveRoute
	for _, r := range speaker.heard {
		if best.path == nil || cmp.Or(cmp.Compare(r.via, best.via), len(r.path)-len(best.path), cmp.Compare(rank(r), rank(best))) < 0 {
			best = r
		}
	}
	if best.path != nil {
		best.path = append([]ids.ASN{u.to}, best.path...)
	}
	if !slices.Equal(best.path, speaker.best.path) || best.announcement != speaker.best.announcement {
		n.adopt(u.to, best)
	}
}

// randomWorld may have islands and provider cycles. Its ASes come in random order.
func randomWorld(t *rapid.T) (*topology.Graph, []ids.ASN, Conditions) {
	as := rapid.Map(rapid.Uint32Range(0, rapid.Uint32Range(5, 30).Draw(t, "size")), func(n uint32) ids.ASN { return ids.ASN(64512 + n) })
	ends := rapid.Custom(func(t *rapid.T) [2]ids.ASN {
		return [2]ids.ASN(rapid.SliceOfNDistinct(as, 2, 2, rapid.ID).Draw(t, "ends"))
	})
	pairs := map[[2]ids.ASN]bool{}
	links := []topology.Link{{A: 64512, B: 65000, Relation: topology.Provider}, {A: 64513, B: 65001, Relation: topology.Peer}}
	for range rapid.IntRange(0, 80).Draw(t, "links") {
		if e := ends.Draw(t, "link"); !pairs[e] {
			pairs[e], pairs[[2]ids.ASN{e[1], e[0]}] = true, true
			links = append(links, topology.Link{A: e[0], B: e[1], Relation: topology.Relation(rapid.IntRange(1, 3).Draw(t, "relation"))})
		}
	}
	graph, seed := must(topology.New(links)), rapid.Uint64().Draw(t, "seed")
	rov := must(NewValidators(graph, rapid.SampledFrom([]float64{0, 0.3, 1}).Draw(t, "rov"), nil, seed))
	return graph, rapid.Permutation(pool(graph, nil, nil)).Draw(t, "ASes"), Conditions{seed, rov, rapid.SliceOfN(ends, 0, 2).Draw(t, "down")}
}

type fataler interface{ Fatalf(string, ...any) }

func compareWithNaive(t fataler, routes *Routes, announcements []Announcement, conditions Conditions) {
	if err := routes.Converge(announcements, conditions); err != nil {
		t.Fatalf("%v", err)
	}
	for asn, speaker := range convergeNaively(routes.graph, announcements, conditions) {
		best := speaker.best
		if path := routes.AppendPath(nil, asn); !slices.Equal(path, best.path) {
			t.Fatalf("AS%d has the path %v, want %v", asn, path, best.path)
		}
		var want Route
		if speaker.announces {
			want = Route{best.announcement, asn, topology.Unrelated, len(best.path) - 1}
		} else if best.path != nil {
			want = Route{best.announcement, best.path[1], best.via, len(best.path) - 1}
		}
		if got, routed := routes.Of(asn); got != want || routed != (best.path != nil) {
			t.Fatalf("AS%d has the route %+v (%t), want %+v", asn, got, routed, want)
		}
	}
}

func TestRoutesAgreeWithMessagePassing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		graph, ases, conditions := randomWorld(t)
		routes := NewRoutes(graph)
		for range 5 { // the table is reused
			var announcements []Announcement
			for _, from := range rapid.SliceOfNDistinct(rapid.SampledFrom(ases), 1, 4, rapid.ID).Draw(t, "announcers") {
				announcements = append(announcements, Announcement{
					from, rapid.IntRange(0, 4).Draw(t, "prepend"),
					rapid.SliceOfN(rapid.SampledFrom(ases), 0, 2).Draw(t, "forged"), rapid.Bool().Draw(t, "invalid"),
				})
			}
			compareWithNaive(t, routes, announcements, conditions)
		}
	})
}

func TestCountsAgreeWithMessagePassing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		graph, ases, conditions := randomWorld(t)
		announcers := rapid.IntRange(2, min(5, len(ases)-1)).Draw(t, "announcers")
		attack := Attack{ases[0], ases[1], ases[2:announcers], rapid.IntRange(0, 4).Draw(t, "type")}
		announcements := must(attack.Announcements())
		before, during := convergeNaively(graph, announcements[:announcers-1], conditions), convergeNaively(graph, announcements, conditions)
		var want measurement
		for _, asn := range ases[announcers:] {
			switch path := during[asn].best.path; {
			case path == nil:
				want.NoRoute++
			case !slices.Contains(path, attack.Attacker):
				want.Reached++
			default:
				want.Hijacked++
				if !slices.Contains(before[asn].best.path, attack.Attacker) {
					want.polluted++
				}
			}
		}
		routes := NewRoutes(graph)
		if got := (measurement{must(routes.Simulate(attack, conditions)), must(routes.polluted(NewRoutes(graph)))}); got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

// BenchmarkAttack also checks every AS's route against the naive simulator's, on the real graph.
func BenchmarkAttack(b *testing.B) {
	graph := must(topology.Read(testenv.Data(b, "topology", "20250901.as-rel2.txt.bz2")))
	pairs := slices.Concat(must(Plan{Victims: 100, Attackers: 1}.Draw(graph))...)
	attack := func(i int) Attack {
		return Attack{Victim: pairs[i%len(pairs)].Victim, Attacker: pairs[i%len(pairs)].Attacker, Type: i % 4}
	}
	routes := NewRoutes(graph)
	compareWithNaive(b, routes, must(attack(0).Announcements()), Conditions{})
	cpuTime := func() time.Duration {
		var now unix.Timespec
		must(0, unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &now))
		return time.Duration(now.Nano())
	}
	measure := func(name string, simulate func(Attack)) (each time.Duration) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			start := cpuTime()
			for i := 0; b.Loop(); i++ {
				simulate(attack(i))
			}
			each = (cpuTime() - start) / time.Duration(b.N)
			b.ReportMetric(each.Seconds()*1000, "cpu-ms/op")
		})
		return each
	}
	fast := measure("outrider", func(a Attack) { must(routes.Simulate(a, Conditions{})) })
	naive := measure("naive", func(a Attack) { convergeNaively(graph, must(a.Announcements()), Conditions{}) })
	if fast > 0 && naive > 0 {
		b.Logf("message passing takes %.0f times the CPU time", float64(naive)/float64(fast))
	}
}
