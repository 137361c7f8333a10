package decide

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/testenv"
)

// withBackup returns a world in which a and b both enrol home.
func withBackup(t *testing.T, mode message.Mode) *world {
	w := newWorld(t, mode)
	w.pops["b"].protect(home, mode, r1, r2, r3)
	w.connect("b")
	return w
}

func (w *world) hijackSeenAt(pops ...ids.PoP) {
	for _, pop := range pops {
		w.sight(pop, home, "E|0|-|-").send()
	}
}

// wantOwners checks on whose enrolments the announcements in force rest.
func (w *world) wantOwners(want ...ids.PoP) {
	w.t.Helper()
	if got := message.Map(w.orders("c"), func(o message.Order) ids.PoP { return o.Announce.Enrolment.PoP }); !slices.Equal(got, want) {
		w.t.Fatalf("announcements for %v, want %v:\n%s", got, want, w.story())
	}
}

func TestTheOwnerThatSeesAHijackGetsTheOrderAndKeepsIt(t *testing.T) {
	for _, cure := range []rules.Cure{rules.Announce, rules.Deaggregate} {
		w := withBackup(t, message.Auto)
		for _, pop := range []ids.PoP{"b", "a"} {
			w.sight(pop, home, "E|0|-|-", rules.Clause{Cure: cure}).send()
			w.run(time.Minute)
			w.wantOwners("b")
		}
		w.engine.Goodbye("b")
		w.engine.Tick(w.now)
		w.connect("b")
		w.restart()
		w.run(time.Minute)
		w.wantCount(KindOrder, 1)
	}
}

func TestAnOnlineOwnerStandsInForOneThatIsNot(t *testing.T) {
	w := withBackup(t, message.Auto)
	w.engine.Goodbye("a")
	w.hijackSeenAt("a")
	w.wantOwners()
	w.hijackSeenAt("c")
	w.wantOwners("b")
}

func TestAnOrderMovesWithoutAGapWhenItsOwnerIsLost(t *testing.T) {
	for name, lose := range map[string]func(*world){
		"it dies":                  func(w *world) { w.pops["a"].offline = true },
		"it loses its customer":    func(w *world) { w.pops["a"].refusal = "there is no secure route" },
		"it gives the prefix up":   func(w *world) { w.pops["a"].prefixes = nil; w.connect("a") },
		"it dies during a restart": func(w *world) { delete(w.pops, "a"); w.restart() },
	} {
		t.Run(name, func(t *testing.T) {
			w := withBackup(t, message.Auto)
			w.hijackSeenAt("a", "b")
			w.run(time.Second)
			w.wantOwners("a")
			lose(w)
			for range (silence + 2*handoverWait) / (100 * ms) {
				w.run(100 * ms)
				testenv.Equal(t, len(w.orders("c")), 1)
			}
			w.wantOwners("b")
			w.run(time.Minute)
			w.wantCount(KindOrder, 2)
		})
	}
}

func TestAnOrderStandsWhereNoOtherOwnerCanTakeIt(t *testing.T) {
	w := withBackup(t, message.Auto)
	w.hijackSeenAt("a")
	w.pops["a"].offline = true
	w.run(holdDown)
	w.wantOwners("a")
	w.hijackSeenAt("b")
	w.wantOwners("b")
	w.connect("a")
	w.run(time.Minute)
	w.wantCount(KindOrder, 2)
}

func TestOwnersThatAllRefuseDoNotPassAnOrderToAndFro(t *testing.T) {
	w := withBackup(t, message.Auto)
	for _, p := range w.pops {
		p.refusal = "there is no secure route"
	}
	w.hijackSeenAt("a", "b")
	w.until(KindFailed, policy.VerifyAnnounce+3*handoverWait)
	w.wantCount(KindOrder, 2)
}

func TestAnApprovalMovesOnlyWherePoPsWouldTakeIt(t *testing.T) {
	for approver, want := range map[ids.PoP]ids.PoP{"a": "a", federation.Coordinators[0]: "b"} {
		w := withBackup(t, message.Manual)
		w.hijackSeenAt("a", "b")
		testenv.Equal(t, w.engine.Mitigate(w.now, 1, approver, anyone), nil)
		w.pops["a"].offline = true
		w.run(holdDown)
		w.wantOwners(want)
	}
}

func TestEachOwnerApprovesAndReleasesForItself(t *testing.T) {
	w := withBackup(t, message.Manual)
	w.hijackSeenAt("a", "b")
	testenv.Equal(t, w.engine.Mitigate(w.now, 1, "b", only("b")), nil)
	w.wantOwners("b")

	w = withBackup(t, message.Auto)
	w.hijackSeenAt("a", "b")
	testenv.Equal(t, w.engine.Release(w.now, 1, "a", only("a")), nil)
	w.wantOwners("b")
	testenv.Equal(t, w.engine.Release(w.now, 1, "b", only("b")), nil)
	w.hijackSeenAt("c")
	w.wantOwners()
	w.wantOnly(Resolved, "")
}

func TestTwoOwnersSurgesGiveOneAnnouncement(t *testing.T) {
	w := withBackup(t, message.Auto)
	w.interceptInbound(r1, r2)
	w.pops["b"].back = maps.Clone(w.pops["a"].back)
	w.pops["c"].heard[attackerAS] = w.now
	w.run(time.Minute)
	w.wantOwners("a")
	w.wantCount(KindOrder, 1)

	// With a dead, the PoPs refuse its order, and the attack shows at b again.
	w.pops["a"].offline, w.pops["b"].refusal = true, "there is no secure route through a"
	w.until(KindOrder, silence+2*time.Second)
	w.wantOwners("b")
	w.pops["b"].refusal = ""
	w.connect("a")
	w.run(time.Minute)
	w.wantOwners("b")
	w.wantCount(KindOrder, 2)
}

func TestACuresOwnDelayAtAnotherOwnerDoesNotKeepItAlive(t *testing.T) {
	w := withBackup(t, message.Auto)
	w.pops["b"].announceExtra = 2 * surge
	w.interceptInbound(r1, r2)
	w.pops["c"].heard[attackerAS] = w.now
	w.run(holdDown)
	w.calm()
	w.run(time.Minute)
	w.wantOwners()
	w.wantCount(KindOrder, 1)
}

func TestALongerClaimDoesNotDisplaceAnEntitledOwner(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.engine.federation.Entitled = func(netip.Prefix) []ids.PoP { return []ids.PoP{"a"} }
	w.pops["b"].protect(half, message.Observe)
	w.connect("b")
	w.sight("a", half, "S|0|-|-").send()
	w.wantOwners("a")
}
