package locate

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func TestHopWindows(t *testing.T) {
	cfg := DefaultConfig()
	// firstMove returns the round in which a series after a usual 10 counts as moved, or zero.
	firstMove := func(series ...int) int {
		var w hopWindows
		w.reset(&cfg, 10)
		for i, count := range series {
			if w.add(&cfg, count, true); w.moved(&cfg) {
				return i + 1
			}
		}
		return 0
	}
	testenv.Equal(t, firstMove(10, 30, 10, 10, 30, 10), 0)
	testenv.Equal(t, firstMove(30, 30), 2)
	testenv.Equal(t, firstMove(30, 0, 30), 3)
	testenv.Equal(t, firstMove(12, 12, 12, 12, 12), 5)
	testenv.Equal(t, firstMove(8, 8, 8, 8, 8), 5)
	testenv.Equal(t, firstMove(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 10), 0)
	testenv.Equal(t, firstMove(0, 0, 0, 0, 0, 0, 12, 12), 8)
	testenv.Equal(t, firstMove(11, 10, 11, 10, 11, 10, 11, 10, 11, 10, 11, 10), 0)
}

func TestTheReferenceIsTheNearestRouterThatAnswers(t *testing.T) {
	r := newRig(t, "a1 t1 t2 t3 p1 * p2 p3 !")
	for _, mute := range []string{"p3", "p2", "p1"} {
		delete(r.routers, router(mute))
	}
	testenv.Equal(t, r.wait(), Fast)
	r.run(LearnRounds)
	testenv.Equal(t, r.seen.Found, []netip.Addr{router("t3")})
	testenv.Equal(t, r.seen.Before, message.Reading{Hops: 9, RTT: 9 * time.Millisecond, Path: []ids.ASN{as('a'), as('t'), as('p')}})
	testenv.Equal(t, r.seen.Route[4:6], []netip.Addr{router("p1"), {}})
	testenv.Equal(t, r.wait(), time.Minute)
}

func TestPathsAgainstTheReference(t *testing.T) {
	const long = "a1 b1 c1 d1 e1 f1 g1 h1 t1 "
	for name, c := range map[string]struct {
		usual, now  string
		want        message.Agreement
		fork, stray byte
		rejoins     bool
	}{
		"imposture":                         {usualPath, "a1 a2 m1 !", message.Disagrees, 'a', 'm', false},
		"imposture at the same distance":    {usualPath, "a1 a2 t1 t2 m1 m2 !", message.Disagrees, 't', 'm', false},
		"imposture behind the provider":     {usualPath, "a1 a2 t1 t2 p1 m1 !", message.Disagrees, 'p', 'm', false},
		"imposture ending a long path":      {long + "p1 !", long + "m1 !", message.Disagrees, 't', 'm', false},
		"interception":                      {usualPath, "a1 a2 t1 m1 p3 p2 !", message.Disagrees, 't', 'm', true},
		"interception behind the provider":  {long + "p1 p2 !", long + "p1 m1 p3 p2 !", message.Disagrees, 'p', 'm', true},
		"a shared silent hop hides no AS":   {"a1 t1 * p1 !", "a1 t1 * m1 p1 !", message.Disagrees, 't', 'm', true},
		"nor does a shared exchange":        {"a1 ?1 p1 !", "a1 a2 ?1 m1 p1 !", message.Disagrees, 'a', 'm', true},
		"a new way into the victim's AS":    {"a1 t1 p1 v1 !", "a1 t1 m1 v2 !", message.Disagrees, 't', 'm', false},
		"blackhole":                         {usualPath, "a1 a2 m1 * *", message.Disagrees, 'a', 'm', false},
		"blackhole beside a silent hop":     {"a1 * p1 !", "a1 m1", message.Disagrees, 'a', 'm', false},
		"interception by a silent AS":       {usualPath, "a1 a2 t1 * * t3 t2 p1 p2 !", message.Disagrees, 't', 0, true},
		"the victim's own router is silent": {"a1 t1 p1 * v1 !", "a1 t1 p1 * !", "", 0, 0, false},
		"a whole AS is silent":              {usualPath, "a1 a2 * * p1 p2 !", message.Agrees, 0, 0, false},
		"an unmapped router":                {usualPath, "a1 a2 ?1 t1 t2 p1 p2 !", message.Agrees, 0, 0, false},
		"other routers of the same ASes":    {usualPath, "a1 t5 t6 t7 t8 p1 p2 !", message.Agrees, 0, 0, false},
		"the host is down":                  {usualPath, "a1 a2 t1 t2 p1 p2", message.Agrees, 0, 0, false},
		"the end is silent":                 {usualPath, "a1 a2 t1 t2 * * !", "", 0, 0, false},
		"the trace stops short":             {usualPath, "a1 a2 t1", "", 0, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := learned(t, c.usual)
			r.path = c.now
			r.run(1)
			r.wantAlarms()
			testenv.Equal(t, r.seen.Agreement, c.want)
			if c.want != message.Disagrees {
				return
			}
			testenv.Equal(t, []any{r.seen.Fork, r.seen.Stray, r.seen.Rejoins, r.wait()}, []any{as(c.fork), as(c.stray), c.rejoins, Fast})
			r.run(100)
			testenv.Equal(t, r.alarms[0].Symptom, message.Detour)
			testenv.Equal(t, []int{len(r.alarms), r.seen.Before.Hops, r.seen.Rounds}, []int{1, len(strings.Fields(c.usual)), 101})
			r.path = c.usual
			r.run(signRounds)
			r.wantAlarms(message.Detour, "")
		})
	}
}

func TestAnAttackerWithItsProvidersAddressesShowsByHopAndDelayTogether(t *testing.T) {
	r := learned(t, usualPath)
	r.Doubted, r.delay = true, 80*time.Millisecond
	r.run(5)
	r.path, r.delay = "a1 a2 t9 t1 t2 p1 p2 !", 0
	r.run(5)
	r.wantAlarms()
	r.delay = 80 * time.Millisecond
	r.run(signRounds)
	r.wantAlarms(message.Detour)
	testenv.Equal(t, []any{r.seen.Fork, r.seen.Rejoins}, []any{as('a'), true})
}

func TestAnAttackersRouteDoesNotMakeItTheOrigin(t *testing.T) {
	r := learned(t, usualPath)
	r.path = "a1 a2 t1 t2 p1 p2 !m"
	r.run(20)
	r.path = "a1 a2 t1 t2 p1 m1 !m"
	r.run(loneRounds)
	r.wantAlarms(message.Detour)
}

func TestAReferenceThatMovedARoundEarlierIsNoDetour(t *testing.T) {
	const longer = "a1 a2 t1 u1 t2 p1 p2 !"
	r := learned(t, usualPath)
	r.route(longer)
	r.run(1)
	r.path, r.delay, r.Doubted = longer, 40*time.Millisecond, true
	r.run(10)
	r.wantAlarms()
}

func TestASuspicionHastensTheAlarm(t *testing.T) {
	r := learned(t, usualPath)
	r.path, r.Doubted = "a1 a2 t1 t2 m1 m2 !", true
	testenv.Equal(t, r.wait(), 0)
	r.run(signRounds)
	r.wantAlarms(message.Detour)
	r.run(20)
	testenv.Equal(t, r.wait(), wary)
}

func TestAChangeThatTheReferenceSharesIsLearnedOnceNothingIsSuspected(t *testing.T) {
	r := learned(t, usualPath)
	r.path, r.Survey.Suspected = "a1 a2 u1 u2 u3 w1 w2 p1 p2 !", true
	r.route(r.path)
	r.run(50)
	testenv.Equal(t, []any{r.seen.Agreement, r.seen.Moved, r.seen.Before.Hops}, []any{message.Agrees, true, 7})
	testenv.Equal(t, []time.Duration{r.seen.ReferenceBefore.RTT, r.seen.ReferenceNow.RTT}, []time.Duration{6 * time.Millisecond, 9 * time.Millisecond})
	// The coordinator asks for fast rounds for as long as the count is reported as moved.
	r.Survey.Suspected, r.Survey.Interval = false, Fast
	r.run(2)
	testenv.Equal(t, []any{r.seen.Moved, r.seen.Before.Hops}, []any{false, 10})
	r.wantAlarms()
}

func TestAnotherAccessRouterIsNoDetour(t *testing.T) {
	const other = "a1 a2 u1 u2 u3 q1 q2 q3 !"
	for name, prepare := range map[string]func(*rig){
		"that another PoP has found": func(r *rig) { r.Survey.Target.References = []netip.Addr{router("q3")} },
		"while ours is gone":         func(r *rig) { delete(r.routers, router("p2")) },
	} {
		t.Run(name, func(t *testing.T) {
			r := learned(t, usualPath)
			r.route(other)
			prepare(r)
			r.path = other
			r.run(30)
			testenv.Equal(t, r.seen.Found, []netip.Addr{router("q3"), router("p2")})
			r.route(usualPath)
			r.path, r.Survey.Target.References = usualPath, nil
			r.run(30)
			testenv.Equal(t, r.seen.Before.Hops, 7)
			r.wantAlarms()
		})
	}
}

func TestAReferenceThatMovesAloneIsNoDetour(t *testing.T) {
	r := learned(t, usualPath)
	r.routers[router("p2")], r.Doubted = "a1 u1 w1 p2", true
	r.run(10)
	r.wantAlarms()
}

func TestWithoutABaselineThereIsAViewButNoAlarmAndNoLearning(t *testing.T) {
	r := newRig(t, usualPath)
	r.Survey.Suspected, r.Survey.Target.References = true, []netip.Addr{router("p2")}
	for path, want := range map[string]message.Agreement{
		usualPath: message.Agrees, "a1 a2 t1 t2 p1 p2 v1 !": message.Agrees,
		"a1 a2 m1 !": message.Disagrees, "a1 a2 t1 t2 p1 m1 p2 !": message.Disagrees,
	} {
		r.path = path
		r.run(30)
		testenv.Equal(t, []any{r.seen.Agreement, r.seen.Baseline, len(r.seen.Found)}, []any{want, false, 0})
	}
	r.wantAlarms()
}

func TestSilence(t *testing.T) {
	const down = "a1 a2 t1 t2 p1 p2"
	r := learned(t, usualPath)
	r.path = down
	r.run(silentRounds - 1)
	testenv.Equal(t, r.wait(), Fast)
	r.wantAlarms()
	r.run(100)
	r.wantAlarms(message.Silence)
	r.path = usualPath
	r.run(signRounds)
	r.wantAlarms(message.Silence, "")

	r = learned(t, down) // it never answered
	r.run(50)
	r.wantAlarms()
	testenv.Equal(t, r.wait(), time.Minute)

	r = learned(t, usualPath) // our own uplink is down
	r.path, r.routers = "a1", nil
	r.run(100)
	r.wantAlarms()
	testenv.Equal(t, r.seen.Before.Hops, 7)
}

func TestAStranger(t *testing.T) {
	own := &fingerprint.Print{EchoTTL: 64, Ports: []fingerprint.Port{{Number: 443, Open: true, TTL: 64}}}
	other := &fingerprint.Print{EchoTTL: 64, Ports: []fingerprint.Port{{Number: 443}}}
	watch := func(change func(*rig)) *rig {
		r := newRig(t, usualPath)
		change(r)
		for _, r.answer = range []*fingerprint.Print{own, {EchoTTL: 64}, other} {
			r.run(2 * thoroughEvery)
		}
		return r
	}
	r := watch(func(*rig) {})
	r.Survey.Suspected, r.Survey.Interval, r.prints = true, Fast, 0
	for range 80 {
		r.run(1)
		testenv.Equal(t, r.seen.Changed.Stack, fingerprint.Different)
	}
	testenv.Equal(t, r.prints, 11)
	r.wantAlarms(message.Stranger)
	r.answer = own
	r.run(int(printEvery/Fast) + signRounds)
	r.Survey = message.Survey{Target: victim}
	r.wantAlarms(message.Stranger, "")
	watch(func(r *rig) { r.Survey.Target.Anycast = true }).wantAlarms()
	watch(func(r *rig) { r.Vantage = message.Inside }).wantAlarms()

	// Another host of the prefix has another print.
	r.Monitor, r.answer, r.alarms = r.Sibling(), other, nil
	r.run(20)
	r.wantAlarms()
}

func TestAnAlarmStandsWhileMaskedAndEndsWhenAccepted(t *testing.T) {
	const attacked = "a1 a2 m1 !"
	r := learned(t, usualPath)
	r.path, r.Survey.Suspected = attacked, true
	r.run(5)
	r.path, r.Vantage = usualPath, message.Masked
	r.run(50)
	r.wantAlarms(message.Detour)
	testenv.Equal(t, []any{r.seen.Baseline, r.seen.Agreement, r.Plan(r.Situation)}, []any{true, message.Agreement(""), Plan{}})
	r.path, r.Vantage, r.Survey.Accept = attacked, message.Outside, true
	r.route(attacked)
	r.run(20)
	r.wantAlarms(message.Detour, "")
	testenv.Equal(t, []any{r.seen.Before.Hops, r.seen.Agreement}, []any{4, message.Agrees})
	testenv.Equal(t, r.alarms[1].Time.After(r.alarms[0].Time), true)
}

func TestTheOwnersEvidence(t *testing.T) {
	r := newRig(t, "v1 !")
	r.Vantage = message.Inside
	r.run(LearnRounds)
	r.TTLMoved, r.path = r.Now, "v1"
	testenv.Equal(t, r.wait(), Fast)
	r.Survey.Suspected = true
	r.run(10)
	r.wantAlarms()
	r.Survey.Incident = 1
	r.run(1)
	r.wantAlarms(message.ShiftedTTL)
	r.TTLMoved, r.Survey.Conflict, r.reflection = time.Time{}, netip.MustParsePrefix("198.18.0.0/25"), message.Diverted
	r.run(1)
	r.reflection = ""
	r.run(5)
	r.wantAlarms(message.ShiftedTTL, message.Unreflected)
	r.Survey.Conflict = netip.Prefix{}
	r.run(1)
	r.wantAlarms(message.ShiftedTTL, message.Unreflected, "")

	r = learned(t, usualPath)
	r.TTLMoved, r.Survey.Suspected, r.Survey.Incident = r.Now, true, 1
	r.run(5)
	testenv.Equal(t, r.seen.TTLMoved, true)
	r.wantAlarms()
}

func TestASiblingKnowsThePath(t *testing.T) {
	r := learned(t, usualPath)
	r.Monitor, r.Survey.Target.Host, r.Survey.Suspected = r.Sibling(), victim.Host.Next(), true
	r.path = "a1 a2 t1 m1 m2 m3 m4 m5 p3 p2 !"
	r.run(5)
	r.wantAlarms(message.Detour)
	testenv.Equal(t, []any{r.seen.Host, r.alarms[0].Target.Host, r.seen.Before.Hops, r.seen.Moved}, []any{victim.Host.Next(), victim.Host.Next(), 7, true})
}

func TestLostProbesNeitherRaiseNorHideAnAlarm(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	lossy := func(path string) string {
		names := strings.Fields(path)
		for i := range names[:len(names)-1] { // the prober asks the last hop in several ways
			if random.IntN(20) == 0 {
				names[i] = "*"
			}
		}
		return strings.Join(names, " ")
	}
	r := learned(t, usualPath)
	for range 500 {
		r.path, r.routers[router("p2")] = lossy(usualPath), lossy("a1 a2 t1 t2 p1 p2")
		r.run(1)
	}
	r.wantAlarms()
	for range 200 {
		r.path, r.routers[router("p2")] = lossy("a1 a2 t1 m1 m2 p3 p2 !"), lossy("a1 a2 t1 t2 p1 p2")
		r.run(1)
	}
	r.wantAlarms(message.Detour)
}

func TestARestlessPathIsNotProbedFastForEver(t *testing.T) {
	r := learned(t, usualPath)
	start := r.Now
	for i := range 600 {
		r.path = []string{usualPath, "a1 a2 t1 t3 t2 p1 p2 !"}[i%2]
		r.run(1)
	}
	testenv.Equal(t, r.Now.Sub(start) > 150*time.Minute, true)
	r.wantAlarms()
}

func BenchmarkQuietRound(b *testing.B) {
	m, s := New("a", DefaultConfig()), Situation{Survey: message.Survey{Target: victim}, Vantage: message.Outside}
	f := Findings{Target: traceOf(victim.Host, usualPath), References: []Trace{traceOf(router("p2"), "a1 a2 t1 t2 p1 p2")}}
	for b.Loop() {
		m.Plan(s)
		m.Observe(s, f)
	}
}
