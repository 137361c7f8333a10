package decide

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"outrider/internal/message"
)

func TestAChangeOfAllPathsIsLearnedAfterTheHoldDown(t *testing.T) {
	for name, noProbes := range map[string]bool{"with probes": false, "without probes": true} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, message.Auto)
			a := w.pops["a"]
			a.queue, a.noProbes = 40*ms, noProbes
			w.run(holdDown - time.Second)
			if incident := w.wantOnly(Ignored, Benign); len(incident.Surges) != 3 || len(a.raised) != 3 {
				t.Fatalf("%d surges, %d alarms", len(incident.Surges), len(a.raised))
			}
			w.until(KindResolved, 3*time.Second)
			if len(a.raised) > 0 || w.wantOnly(Ignored, Benign).Ended.IsZero() {
				t.Errorf("the new baseline was not learned:\n%s", w.story())
			}
			w.wantCount(KindOrder, 0)
			if !slices.ContainsFunc(slices.Collect(maps.Keys(a.relearned)), func(r message.Relearn) bool { return r.IdleToo }) {
				t.Error("pairs that were idle meanwhile keep the old baseline")
			}
		})
	}
}

func TestAPassingQueueIsNotLearned(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.pops["a"].queue = 40 * ms
	w.run(holdDown / 2)
	w.pops["a"].queue = 0
	w.run(2 * holdDown)
	if len(w.pops["a"].relearned) > 0 {
		t.Errorf("relearned:\n%s", w.story())
	}
}

func TestAnAttackHiddenInCongestionIsFound(t *testing.T) {
	for name, extra := range map[string]time.Duration{"a large detour, at once": 300 * ms, "a small one, when the queue drains": 15 * ms} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, message.Auto)
			w.pops["a"].queue, w.pops["a"].out[r3] = 40*ms, extra
			w.run(3 * time.Second)
			if extra < 40*ms {
				w.pops["a"].queue = 0
				w.until(KindOrder, 3*time.Second)
			}
			w.wantShift("a", "b", r3)
		})
	}
}

func TestWithNothingToCompareOnlyALastingSurgeIsShifted(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.pops["a"].pairs = w.pops["a"].pairs[:1]
	for range 5 {
		w.pops["a"].queue = 50 * ms
		w.run(2 * time.Second)
		w.pops["a"].queue = 0
		w.run(time.Second)
	}
	w.wantCount(KindOrder, 0)
	w.interceptOutbound("a", r1)
	w.until(KindVerified, 4*time.Second)
}

func TestAShortQueueOnOnePathCausesNoOrder(t *testing.T) {
	w := newWorld(t, message.Auto)
	for _, queue := range []int{20, 40, 60, 75, 50, 30, 15, 0} {
		w.pops["a"].out[r1] = time.Duration(queue) * ms
		w.run(100 * ms)
	}
	w.wantCount(KindAlarm, 1)
	w.wantCount(KindOrder, 0)
}

func TestTheTailOfAQueueCausesNoOrder(t *testing.T) {
	for name, burst := range map[string]func(*fakePoP){
		"on all paths": func(p *fakePoP) { p.queue = 14 * ms },
		"on one path":  func(p *fakePoP) { p.out[r1] = 50 * ms },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, message.Auto)
			burst(w.pops["a"])
			w.run(100 * ms)
			if w.pops["a"].queue > 0 {
				w.run(time.Second)
			}
			w.pops["a"].queue, w.pops["a"].out[r1] = 0, 13*ms
			w.run(900 * ms)
			w.wantCount(KindOrder, 0)
		})
	}
}

func TestTheEndOfADelayThatAllPoPsSawCausesNoOrder(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.pops["c"].offline = true
	for _, lastsAtA := range []time.Duration{500 * ms, 3 * time.Second} {
		w.interceptOutbound("a", r1)
		w.interceptOutbound("b", r1)
		w.run(2 * time.Second)
		w.wantCount(KindOrder, 0)
		clear(w.pops["b"].out)
		w.run(lastsAtA)
		w.calm()
		w.run(time.Second)
	}
	w.wantCount(KindOrder, 1)
}

func TestASlowHostCausesNoOrder(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.interceptInbound(r1)
	w.run(10 * time.Minute)
	w.wantCount(KindOrder, 0)
	w.wantCount(KindVerdict, 1)
	w.wantOnly(Ongoing, Suspected)
	if interval := w.engine.Assignments()["b"].Watches[0].Interval; interval < 10*time.Second {
		t.Errorf("still probing every %s", interval)
	}
	w.calm()
	w.run(100 * ms)
	w.wantOnly(Resolved, Suspected)
}

func manyRemotes(w *world, count int) []netip.Prefix {
	var remotes []netip.Prefix
	for i := range count {
		remotes = append(remotes, netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, byte(i), 0}), 24))
	}
	a := w.pops["a"]
	a.prefixes, a.pairs = nil, nil
	a.protect(home, message.Auto, remotes...)
	return remotes
}

func TestAFewSlowHostsAmongManyAreNoHijack(t *testing.T) {
	w := newWorld(t, message.Auto)
	remotes := manyRemotes(w, 100)
	w.interceptInbound(remotes[:4]...)
	w.run(10 * time.Second)
	w.wantCount(KindOrder, 0)
	w.interceptInbound(remotes[:5]...)
	w.until(KindOrder, 3*time.Second)
}

func TestAFloodOfAlarmsCostsFewProbesAndMakesOneIncident(t *testing.T) {
	w := newWorld(t, message.Auto)
	manyRemotes(w, 250)
	w.pops["a"].queue = 40 * ms
	for range 20 {
		w.run(100 * ms)
		if watches := len(w.engine.Assignments()["b"].Watches); watches > closeWatches {
			t.Fatalf("%d watches", watches)
		}
	}
	if incident := w.wantOnly(Ignored, Benign); len(incident.Surges) != 250 || len(incident.Timeline) > maxEvents {
		t.Errorf("%d surges, %d events", len(incident.Surges), len(incident.Timeline))
	}
}

func TestASurgeOnTheBackboneCausesNoOrder(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.pops["a"].secure = r1
	w.interceptOutbound("a", r1)
	w.run(3 * time.Second)
	w.wantOnly(Ignored, Benign)
}

func TestAnAlarmWithoutTrafficGoesDormant(t *testing.T) {
	w := newWorld(t, message.Observe)
	w.interceptOutbound("a", r1)
	w.run(time.Second)
	w.pops["a"].idle = true
	w.run(dormantHoldDowns*holdDown + 2*time.Second)
	w.pops["a"].idle = false
	w.run(time.Second)
	w.wantOnly(Dormant, Outbound)
}

// Queues of any size and length, beside one slow host, never move traffic.
func TestCongestionNeverCausesAnOrder(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		w := newWorld(t, message.Auto)
		a := w.pops["a"]
		for range 25 {
			a.queue = time.Duration(rapid.SampledFrom([]int{0, 0, 5, 12, 30, 200}).Draw(r, "queue")) * ms
			a.back[message.Pair{Home: home, Remote: r2}] = time.Duration(rapid.SampledFrom([]int{0, 40, 150}).Draw(r, "slow host")) * ms
			w.run(time.Duration(rapid.IntRange(1, 25).Draw(r, "tenths")) * 100 * ms)
		}
		if w.count(KindOrder) > 0 {
			r.Fatalf("an order:\n%s", w.story())
		}
	})
}
