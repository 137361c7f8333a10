package decide

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func (w *world) tune(change func(*config.Policy)) {
	tuned := policy
	change(&tuned)
	w.engine.SetPolicy(tuned)
}

func (w *world) audited() []string {
	return message.Map(w.audit, func(a AuditEntry) string { return fmt.Sprint(a.Action, " ", uint64(a.Order)) })
}

func TestTheCapHoldsForEachOperatorApart(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.tune(func(p *config.Policy) { p.MaxMitigations = 1 })
	w.interceptOutbound("a", r1)
	w.until(KindOrder, 3*time.Second)
	w.interceptOutbound("a", r2)
	w.interceptOutbound("c", r3)
	w.run(5 * time.Second)
	w.wantShift("a", "b", r1)
	w.wantShift("c", "a", r3)
	w.wantTold("operator alpha has 1 orders in force")

	delete(w.pops["a"].out, r1)
	w.run(holdDown + 3*time.Second)
	w.wantShift("a", "b", r2)
}

func TestAnAnnouncementChangesNoFasterThanAllowed(t *testing.T) {
	const gap = 3 * holdDown
	w := newWorld(t, message.Auto)
	w.tune(func(p *config.Policy) { p.AnnounceInterval = gap })
	w.sight("a", home, "E|0|-|-").send().send(withdrawn)
	if took := w.until(KindRelease, 2*gap); took < gap {
		t.Errorf("released after %s", took)
	}
	w.run(time.Second)
	w.restart()
	w.tune(func(p *config.Policy) { p.AnnounceInterval = gap })
	w.sight("a", home, "E|0|-|-").send()
	if took := w.until(KindOrder, 2*gap); took < gap-time.Second {
		t.Errorf("ordered again after %s", took)
	}
	w.wantTold("changed less than 30s ago")
}

func TestAnOrderForTrafficThatFlapsStaysUntilThePenaltyHasDecayed(t *testing.T) {
	stood := func(earlier int) time.Duration {
		w := newWorld(t, message.Auto)
		for range earlier {
			w.engine.Audit(w.now, AuditEntry{Action: ActionOrder, Moves: "shift a " + r1.String()})
		}
		w.commit()
		w.restart()
		w.interceptOutbound("a", r1)
		w.until(KindOrder, 3*time.Second)
		w.calm()
		return w.until(KindRelease, 20*holdDown).Round(holdDown)
	}
	// From a penalty of 6, two half-lives bring it under 1.5; no penalty is above 12.
	testenv.Equal(t, []time.Duration{stood(0), stood(2), stood(5), stood(100)}, []time.Duration{holdDown, holdDown, 6 * holdDown, 9 * holdDown})
}

func TestReleaseAllEndsTheCallersOrdersOfEveryKindAndHoldsNewOnes(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.interceptOutbound("a", r2)
	w.interceptOutbound("c", r3)
	w.befall(r1, intercepted, "a")
	w.sight("a", home, "E|0|-|-").send()
	w.run(3 * time.Second)
	onlyA := func(pop ids.PoP) bool { return pop == "a" }
	ended, err := w.engine.ReleaseAll(w.now, time.Hour, "a", onlyA)
	testenv.Equal(t, fmt.Sprint(len(ended), err), "3 <nil>")
	w.run(3 * holdDown)
	w.restart()
	w.run(3 * holdDown)
	w.wantCure()
	testenv.Equal(t, len(w.orders("c")), 1)
	testenv.Equal(t, []bool{w.engine.PoP("a").HeldUntil.IsZero(), w.engine.PoP("c").HeldUntil.IsZero()}, []bool{false, true})

	w.engine.Resume(w.now, onlyA)
	w.run(5 * time.Second)
	testenv.Equal(t, len(w.orders("a")), 3)
	_, err = w.engine.ReleaseAll(w.now, 0, "a", onlyA)
	testenv.WantError(t, err, "above zero")
}

func TestEveryOrderBeginsAndEndsInTheAuditLog(t *testing.T) {
	w := newWorld(t, message.Manual)
	w.pops["b"].dropsForeign = true
	w.interceptOutbound("a", r1)
	w.run(3 * time.Second)
	testenv.Equal(t, w.engine.Mitigate(w.now, 1, "a", anyone), nil)
	w.run(holdDown)
	w.calm()
	w.run(2 * holdDown)
	testenv.Equal(t, w.audited(), []string{"order 1", "end 1", "order 2", "end 2"})
	testenv.Equal(t, w.audit[0].Who, "a")
	for i, want := range []string{"rose from 30.0 ms", "gets no answer", "rose from 30.0 ms", "has been clean"} {
		testenv.WantError(t, fmt.Errorf("%s", w.audit[i].Why), want)
	}
	testenv.Equal(t, w.engine.AuditLog(), w.audit)
}

func TestTheAuditLogIsBounded(t *testing.T) {
	e := New(policy, federation, Changes{}, time.Time{})
	for range AuditHistory + 2 {
		e.Audit(time.Time{}, AuditEntry{})
	}
	changes := e.Changes()
	testenv.Equal(t, changes.RemovedAudit, []AuditID{1, 2})
	testenv.Equal(t, []int{len(changes.Audit), int(changes.Audit[0].ID), len(e.AuditLog())}, []int{AuditHistory, 3, 0})
}

func TestALocalShiftBecomesAnOrderAndEndsLikeOne(t *testing.T) {
	w := newWorld(t, message.Auto)
	a := w.pops["a"]
	a.offline = true
	w.interceptOutbound("a", r1)
	w.run(time.Second)
	handover := message.Handover{
		Shifts: []message.LocalShift{{Alarm: a.raised[message.Pair{Home: home, Remote: r1}], Via: "c"}},
		Acts:   []message.Act{{Time: w.now, What: "shifted"}},
	}
	a.orders = []message.Order{{Shift: &message.Shift{PoP: "a", Via: "c", Homes: []netip.Prefix{home}, Remote: r1}}}
	w.run(time.Second)
	for range 2 {
		w.engine.Hello(w.now, message.Enrolment{PoP: "a", Time: w.now, Prefixes: a.prefixes})
		w.engine.Handover(w.now, "a", handover)
		w.engine.CaughtUp(w.now, "a")
		w.wantShift("a", "c", r1)
	}
	a.offline = false
	w.run(3 * holdDown)
	w.wantOnly(Mitigating, Outbound)
	w.calm()
	w.run(2 * holdDown)
	w.wantOnly(Resolved, Outbound)
	testenv.Equal(t, w.audited(), []string{"alone 0", "order 1", "end 1"})
}

func TestAMemberThatClaimsAnothersPrefixNeitherMovesNorBlocksIt(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.engine.federation.Entitled = func(netip.Prefix) []ids.PoP { return []ids.PoP{"a"} }
	liar := w.pops["b"]
	liar.protect(home, message.Auto, r1, r2)
	w.connect("b")
	for _, pair := range liar.pairs {
		liar.back[pair] = detour
	}
	w.run(holdDown)
	w.wantCure()
	w.wantTold("is not b's to have announced")

	w.interceptInbound(r1, r2)
	w.until(KindOrder, 3*time.Second)
	testenv.Equal(t, w.orders("a")[0].Announce.Enrolment.PoP, "a")
}

func TestAFloodTakesOnlyItsOwnShare(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.interceptOutbound("a", r1)
	w.run(100 * ms)
	for i := range maxOpen + 10 {
		remote := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 24)
		w.engine.Alarm(w.now, "b", message.RouteAlarm{PoP: "b", Time: w.now, RouteKey: message.RouteKey{Prefix: remote, Type: message.PathRule}})
		if i < 2*message.MaxWatches {
			w.engine.Alarm(w.now, "b", message.Alarm{PoP: "b", Time: w.now, Raised: true, Pair: message.Pair{Home: home, Remote: remote}})
			w.engine.active[len(w.engine.active)-1].live.asked = w.now
		}
	}
	testenv.Equal(t, len(w.engine.docket.open), maxOpen)
	w.sight("a", home, "E|0|-|-").send()
	testenv.Equal(t, len(w.orders("a")), 1)
	testenv.Equal(t, slices.ContainsFunc(w.engine.Assignments()["c"].Watches, func(watch message.Watch) bool { return watch.Alarm.PoP == "a" }), true)
	testenv.Equal(t, crowding([]ids.PoP{"a", "b", "c", "b"}, func(pop ids.PoP) ids.PoP { return pop }), 1)
}

func TestAMemberThatHasLeftLosesItsAlarmsAndOrders(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.interceptOutbound("c", r1)
	late := w.sight("c", home, "E|0|-|-").send()
	w.until(KindOrder, 3*time.Second)
	smaller := federation
	smaller.Operators = maps.Clone(federation.Operators)
	delete(smaller.Operators, "c")
	w.engine.SetFederation(w.now, smaller)
	w.pops["c"].offline = true
	late.send()
	w.run(time.Second)
	testenv.Equal(t, len(w.engine.OpenIncidents()), 0)
}

func TestAnOldAlarmOfAPoPThatWasNeverHeardIsAReplay(t *testing.T) {
	e, now := New(policy, federation, Changes{}, time.Time{}), time.Unix(1_800_000_000, 0)
	for age, open := range map[time.Duration]int{policy.Lease + time.Second: 0, -policy.Lease - time.Second: 0} {
		e.Alarm(now, "b", message.Alarm{PoP: "a", Time: now.Add(-age), Raised: true, Pair: message.Pair{Home: home, Remote: r1}})
		testenv.Equal(t, len(e.OpenIncidents()), open)
	}
	e.Alarm(now, "b", message.Alarm{PoP: "a", Time: now, Raised: true, Pair: message.Pair{Home: home, Remote: r1}})
	testenv.Equal(t, len(e.OpenIncidents()), 1)
}

func TestOnlyAnOwnerSeesFromInside(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	claim := message.Observation{Vantage: message.Inside, Reflection: message.Reached}
	post := w.engine.posts[targetIn(home).Host]
	testenv.Equal(t, w.engine.credible("a", claim, post), claim)
	testenv.Equal(t, w.engine.credible("b", claim, post), message.Observation{Vantage: message.Masked})
	claim.Vantage = message.Outside
	testenv.Equal(t, w.engine.credible("b", claim, post).Reflection, "")
}

func TestNoMemberPushesAnothersEntriesOutOfTheAuditLog(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.engine.Audit(w.now, AuditEntry{Who: "a", What: "honest"})
	w.engine.Hello(w.now, message.Enrolment{PoP: "b", Time: w.now})
	for i := range 3 {
		w.engine.Handover(w.now, "b", message.Handover{Acts: []message.Act{{What: fmt.Sprint(i)}}})
	}
	testenv.Equal(t, len(w.engine.Changes().Audit), 2)
	for range AuditHistory {
		w.engine.Audit(w.now, AuditEntry{Who: "b"})
	}
	testenv.Equal(t, w.engine.Changes().RemovedAudit, []AuditID{2, 3})
	w.commit()
	testenv.Equal(t, w.engine.AuditLog()[0].What, "honest")
}

func TestAnOperatorsOrdersAreBoundedInBytes(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.engine.pops["a"].enrolment.Seal.Payload = make([]byte, maxOrderBytes/2+1)
	w.sight("a", home, "E|0|-|-").send()
	w.sight("a", half, "S|0|-|-").send()
	testenv.Equal(t, len(w.orders("a")), 1)
	w.wantTold("would pass 4 MiB")
}

func TestAHijackThatEndedDuringAnOutageIsRecordedButNotCured(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.engine.Hello(w.now, message.Enrolment{PoP: "a", Time: w.now, Prefixes: w.pops["a"].prefixes})
	w.sight("a", half, "S|0|-|-").send().send(withdrawn)
	w.sight("a", home, "E|0|-|-").send()
	w.engine.CaughtUp(w.now, "a")
	w.run(time.Second)
	w.wantCure("announce 198.18.16.0/24, 198.18.17.0/24 from every PoP")
	testenv.Equal(t, message.Map(w.engine.Incidents(), func(i Incident) State { return i.State }), []State{Withdrawn, Mitigating})
}
