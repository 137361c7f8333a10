package decide

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"

	"outrider/coord/fusion"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/testenv"
)

// fate is what becomes of a PoP's probes to a prefix.
type fate int

const (
	sound fate = iota
	intercepted
	swallowed
	hostDown
	// relinked is a longer way that the reference point shares.
	relinked
)

const transitAS, providerAS = 64600, 64602

func targetIn(prefix netip.Prefix) message.Target {
	return message.Target{Prefix: prefix, Host: prefix.Addr().Next()}
}

// survey plays a node's probes: it raises and clears their alarms, and answers the surveys.
func (w *world) survey(p *fakePoP, surveys []message.Survey) (seen []message.Observation) {
	for _, prefix := range []netip.Prefix{home, r1} {
		if !p.announces(prefix) {
			w.probeAlarm(p, prefix, p.fates[prefix] == intercepted || p.fates[prefix] == swallowed || p.fates[prefix] == hostDown)
		}
	}
	for _, s := range surveys {
		if s.Accept {
			delete(p.fates, s.Target.Prefix)
		}
		seen = append(seen, w.observation(p, s.Target))
	}
	return seen
}

func (p *fakePoP) announces(prefix netip.Prefix) bool {
	return slices.ContainsFunc(p.orders, func(o message.Order) bool { return announces(o, prefix) })
}

func (w *world) probeAlarm(p *fakePoP, prefix netip.Prefix, raised bool) {
	if old := p.probeAlarms[prefix]; old.Raised != raised {
		p.probeAlarms[prefix] = message.ProbeAlarm{PoP: p.name, Time: w.now, Raised: raised, Target: targetIn(prefix), Symptom: message.Detour, Reason: "it strays"}
		w.engine.Alarm(w.now, p.name, p.probeAlarms[prefix])
	}
}

func (w *world) observation(p *fakePoP, target message.Target) message.Observation {
	upstream := ids.ASN(p.name[0])
	way := message.Reading{Hops: 5, RTT: usual, Path: []ids.ASN{upstream, providerAS, ownerAS}}
	reference := message.Reading{Hops: 4, RTT: usual - ms, Path: way.Path[:2]}
	o := message.Observation{
		Prefix: target.Prefix, Host: target.Host, Vantage: message.Outside, Baseline: true, Rounds: 5, Before: way, Now: way,
		Reference: netip.MustParseAddr("198.19.0.1"), ReferenceBefore: reference, ReferenceNow: reference, Agreement: message.Agrees,
		Route: []netip.Addr{netip.AddrFrom4([4]byte{198, 19, 1, p.name[0]}), target.Host}, Traffic: ms,
	}
	switch p.fates[target.Prefix] {
	case sound:
	case intercepted:
		o.Now = message.Reading{Hops: 8, RTT: usual + ms, Path: []ids.ASN{upstream, attackerAS, providerAS, ownerAS}}
		o.Moved, o.Agreement, o.Fork, o.Stray, o.Rejoins = true, message.Disagrees, upstream, attackerAS, true
	case swallowed:
		o.Now, o.Silent = message.Reading{Path: []ids.ASN{upstream, attackerAS}}, 5
		o.Agreement, o.Fork, o.Stray = message.Disagrees, upstream, attackerAS
	case hostDown:
		o.Now, o.Silent = message.Reading{Path: reference.Path}, 5
	case relinked:
		o.Now = message.Reading{Hops: 7, RTT: detour, Path: []ids.ASN{upstream, transitAS, providerAS, ownerAS}}
		o.ReferenceNow, o.Moved = message.Reading{Hops: 6, RTT: detour - ms, Path: o.Now.Path[:3]}, true
	}
	if slices.ContainsFunc(p.prefixes, func(e message.EnrolledPrefix) bool { return e.Prefix == target.Prefix }) {
		o.Vantage, o.Reflection = message.Inside, p.reflection
	} else if p.announces(target.Prefix) {
		o = message.Observation{Prefix: o.Prefix, Host: o.Host, Vantage: message.Masked}
	}
	for _, order := range p.orders {
		if order.Shift != nil && w.pops[order.Shift.Via].dropsForeign {
			o.Traffic, o.Retransmits = 0, uint64(w.now.UnixMilli()/200)
		}
	}
	return o
}

func newProbedWorld(t *testing.T, mode message.Mode) *world {
	w := newWorld(t, mode)
	for _, p := range w.pops {
		p.fates, p.probeAlarms = map[netip.Prefix]fate{}, map[netip.Prefix]message.ProbeAlarm{}
	}
	w.pops["a"].targets = []message.Target{targetIn(home)}
	w.connect("a")
	w.run(time.Second)
	return w
}

func (w *world) befall(prefix netip.Prefix, f fate, pops ...ids.PoP) {
	for _, name := range pops {
		w.pops[name].fates[prefix] = f
	}
}

func (w *world) wantFinding(state State, verdict fusion.Verdict, plane fusion.Plane, detectors ...string) Incident {
	w.t.Helper()
	incidents := w.engine.Incidents()
	if len(incidents) != 1 || incidents[0].Finding == nil {
		w.t.Fatalf("want one incident with a finding, have %d:\n%s", len(incidents), w.story())
	}
	i := incidents[0]
	if i.State != state || i.Finding.Verdict != verdict || i.Finding.Plane != plane || !slices.Equal(i.Detectors(), detectors) {
		w.t.Fatalf("have %s %s %q from %v:\n%s", i.State, i.Finding.Verdict, i.Finding.Plane, i.Detectors(), w.story())
	}
	return i
}

func TestADetourWithoutDelayIsShiftedVerifiedAndReleased(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.befall(r1, intercepted, "a")
	w.until(KindVerified, 3*time.Second)
	order := w.wantShift("a", "b", r1)
	testenv.Equal(t, order.ProbeEvidence[0].PoP, "a")
	incident := w.wantFinding(Mitigating, fusion.Hijack, fusion.Interception, "probe")
	testenv.Equal(t, []ids.ASN{incident.Finding.Fork, incident.Finding.Stray}, []ids.ASN{'a', attackerAS})

	w.restart()
	w.run(10 * holdDown)
	testenv.Equal(t, w.wantShift("a", "b", r1).Number, order.Number)
	testenv.Equal(t, w.orders("a")[0].Expires.After(w.now), true)

	w.befall(r1, sound, "a")
	if took := w.until(KindRelease, 2*holdDown); took < holdDown {
		t.Errorf("released after %s", took)
	}
	w.run(time.Second)
	w.wantFinding(Resolved, fusion.Hijack, fusion.Interception, "probe")
	testenv.Equal(t, len(w.engine.OpenIncidents()), 0)
}

func TestAShiftThatGetsNoAnswersGivesWayToTheNextPoP(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.pops["b"].dropsForeign = true
	w.befall(r1, swallowed, "a")
	w.until(KindVerified, 10*time.Second)
	w.wantShift("a", "c", r1)
	w.wantCount(KindFailed, 1)
	w.wantFinding(Mitigating, fusion.Hijack, fusion.Blackhole, "probe")
}

func TestAProtectedPrefixIsAnnouncedOnlyForAQuorum(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.befall(home, swallowed, "b")
	w.run(holdDown)
	w.wantCure()
	w.wantTold("waiting for an alarm from its owner, PoP a, or from 2 operators")

	w.befall(home, swallowed, "c")
	w.until(KindOrder, time.Second)
	w.wantCure("announce 198.18.16.0/24, 198.18.17.0/24 from every PoP")
	w.run(3 * holdDown)
	w.wantFinding(Mitigating, fusion.Hijack, fusion.Blackhole, "probe")

	// No probe can look past the announcement, so it is lifted to look, and returns for longer.
	w.until(KindRelease, 2*holdDown)
	w.until(KindOrder, holdDown/5)
	w.befall(home, sound, "b", "c")
	if took := w.until(KindRelease, 9*holdDown); took < 7*holdDown {
		t.Errorf("the second order stood for only %s", took)
	}
	w.run(holdDown / 5)
	w.wantFinding(Resolved, fusion.Hijack, fusion.Blackhole, "probe")
}

func TestAHostThatIsDownEverywhereCausesNoOrder(t *testing.T) {
	for _, prefix := range []netip.Prefix{home, r1} {
		w := newProbedWorld(t, message.Auto)
		w.befall(prefix, hostDown, "a", "b", "c")
		w.run(holdDown / 2)
		w.wantFinding(Ignored, fusion.Down, "", "probe")
		w.run(holdDown)
		w.wantCount(KindOrder, 0)
		testenv.Equal(t, len(w.engine.OpenIncidents()), 0)
	}
}

func TestProbesWaitForApprovalAndEndOnRelease(t *testing.T) {
	w := newProbedWorld(t, message.Manual)
	w.befall(r1, intercepted, "a")
	w.run(holdDown)
	w.wantTold("waiting for approval to shift a's traffic")
	onlyB := func(pop ids.PoP) bool { return pop == "b" }
	if err := errors.Join(w.engine.Mitigate(w.now, 1, "b", onlyB), w.engine.Release(w.now, 1, "b", onlyB)); !errors.Is(err, ErrNotAllowed) {
		t.Errorf("another operator: %v", err)
	}
	w.wantCure()
	testenv.Equal(t, w.engine.Mitigate(w.now, 1, "a", anyone), nil)
	testenv.Equal(t, w.wantShift("a", "b", r1).ApprovedBy, "a")

	testenv.Equal(t, w.engine.Release(w.now, 1, "a", anyone), nil)
	w.run(time.Second)
	w.wantCure()
	w.wantFinding(Resolved, fusion.Hijack, fusion.Interception, "probe")
}

func TestObserveOnlySaysWhatProbesWouldHaveDone(t *testing.T) {
	w := newProbedWorld(t, message.Observe)
	w.befall(r1, intercepted, "a")
	w.run(holdDown)
	w.wantCure()
	w.wantTold("would shift a's traffic")
	testenv.WantError(t, w.engine.Mitigate(w.now, 1, "a", anyone), "observe")
}

func TestAllDetectorsAboutOneAttackMakeOneIncidentInAnyOrder(t *testing.T) {
	signs := []func(*world){
		func(w *world) { w.interceptInbound(r1, r2) },
		func(w *world) { w.sight("a", home, "E|0|-|-").send() },
		func(w *world) { w.befall(home, intercepted, "b", "c") },
	}
	for _, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
		for _, gap := range []time.Duration{0, 3 * time.Second} {
			w := newProbedWorld(t, message.Observe)
			for _, i := range order {
				signs[i](w)
				w.run(gap)
			}
			w.run(3 * time.Second)
			w.restart()
			incident := w.wantFinding(Ongoing, fusion.Hijack, fusion.Interception, "bgp", "rtt", "probe")
			testenv.Equal(t, incident.Route.Type, "E|0|MM|-")
			testenv.Equal(t, incident.Verdict, Inbound)
			testenv.Equal(t, incident.Finding.Direction, fusion.Inbound)
		}
	}
}

func TestAnotherAttackAtTheSameTimeKeepsItsOwnIncident(t *testing.T) {
	w := newProbedWorld(t, message.Observe)
	w.sight("a", home, "E|0|-|-").send()
	w.interceptOutbound("a", r1)
	w.befall(r1, intercepted, "a")
	w.run(5 * time.Second)
	testenv.Equal(t, message.Map(w.engine.Incidents(), Incident.Detectors), [][]string{{"bgp"}, {"rtt", "probe"}})
}

func TestDelayAndProbesShareOneShift(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.interceptOutbound("a", r1)
	w.befall(r1, intercepted, "a")
	w.run(2 * holdDown)
	w.wantCount(KindOrder, 1)
	w.wantFinding(Mitigating, fusion.Hijack, fusion.Interception, "rtt", "probe")
}

func TestAPolicyCanWaitForTheDataPlaneAndOutlastsIt(t *testing.T) {
	for _, pattern := range []string{"*|MM|*", "E|0|-|-"} {
		w := newProbedWorld(t, message.Auto)
		w.sight("a", home, "E|0|-|-", rules.Clause{Types: []string{pattern}, Cure: rules.Deaggregate}).send()
		w.pops["b"].refusal, w.pops["c"].refusal = "it is for a", "it is for a"
		w.run(time.Second)
		testenv.Equal(t, len(w.orders("a")) == 0, pattern == "*|MM|*")
		w.befall(home, intercepted, "b", "c")
		w.run(2 * holdDown)
		w.wantCure("announce 198.18.16.0/24, 198.18.17.0/24 from a")
		w.wantCount(KindOrder, 1)
	}
}

func TestADelayThatTheReferencePointSharesIsLearned(t *testing.T) {
	for _, mode := range []message.Mode{message.Auto, message.Observe} {
		w := newProbedWorld(t, mode)
		w.interceptOutbound("a", r1)
		w.befall(r1, relinked, "a")
		w.run(2 * holdDown)
		w.wantCure()
		w.wantFinding(Ignored, fusion.Benign, "", "rtt")
		testenv.Equal(t, w.pops["a"].normal[message.Pair{Home: home, Remote: r1}], detour)
		testenv.Equal(t, len(w.engine.OpenIncidents()), 0)
	}
}

func TestMonitorsAreChosenAgainWhenMembershipChanges(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	one := policy
	one.Monitors = 1
	w.engine.SetPolicy(one)
	surveyors := func() []ids.PoP {
		w.run(2 * silence)
		return slices.DeleteFunc(w.engine.onlinePoPs(), func(name ids.PoP) bool { return len(w.engine.Assignments()[name].Surveys) == 0 })
	}
	w.pops["b"].offline = true
	testenv.Equal(t, surveyors(), []ids.PoP{"a", "c"})
	w.connect("b")
	chosen := surveyors()
	testenv.Equal(t, len(chosen), 2)
	w.pops[chosen[1]].offline = true
	if again := surveyors(); len(again) != 2 || again[1] == chosen[1] {
		t.Errorf("after %s left: %v", chosen[1], again)
	}
}

func TestASurveyOfARemoteHostCarriesItsGrounds(t *testing.T) {
	w := newProbedWorld(t, message.Observe)
	w.interceptOutbound("a", r2)
	w.run(time.Second)
	i := slices.IndexFunc(w.engine.Assignments()["b"].Surveys, func(s message.Survey) bool { return s.Target.Prefix == r2 })
	survey := w.engine.Assignments()["b"].Surveys[i]
	testenv.Equal(t, survey.Grounds.(message.Alarm).Peer.Addr(), survey.Target.Host)
	testenv.Equal(t, survey.Interval, fastSurvey)
	w.calm()
	w.run(time.Second)
	testenv.Equal(t, message.Map(w.engine.Assignments()["b"].Surveys, func(s message.Survey) bool { return s.Suspected }), []bool{false})
}

func TestAReflectScanThatReachesTheOwnerIsKeptWithTheRoute(t *testing.T) {
	w := newProbedWorld(t, message.Observe)
	w.pops["a"].reflection = message.Reached
	w.sight("a", half, "S|0|-|-").send()
	w.run(3 * time.Second)
	w.wantTold("reaches the owner's own host")
	w.restart()
	w.wantFinding(Ongoing, fusion.Unclear, "", "bgp")
}

func TestAProbeAlarmThatOvertakesItsOwnersHelloIsStillAnnouncedAndCleared(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.engine = New(policy, federation, Changes{}, w.now)
	w.pops["a"].offline = true
	w.connect("b")
	w.connect("c")
	w.befall(home, intercepted, "b", "c")
	w.run(time.Second)
	w.connect("a")
	w.run(time.Second)
	w.wantCure("announce 198.18.16.0/24, 198.18.17.0/24 from every PoP")
	w.befall(home, sound, "b", "c")
	w.run(5 * holdDown)
	w.wantFinding(Resolved, fusion.Hijack, fusion.Interception, "probe")
}

func TestOneSlowHostIsNotProbedForEverNorBlamedOnALaterRoute(t *testing.T) {
	w := newProbedWorld(t, message.Observe)
	w.interceptInbound(r2)
	w.run(time.Second)
	testenv.Equal(t, len(w.engine.inquiries.open), 2)
	w.run(convergence)
	testenv.Equal(t, len(w.engine.inquiries.open), 0)
	w.sight("a", home, "E|0|-|-").send()
	w.run(time.Second)
	testenv.Equal(t, message.Map(w.engine.Incidents(), Incident.Detectors), [][]string{{"rtt"}, {"bgp"}})
}

func TestAVerifiedShiftOnProbesIsUndoneWhenItsEgressStartsToDrop(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.befall(r1, intercepted, "a")
	w.until(KindVerified, 3*time.Second)
	w.pops["b"].dropsForeign = true
	w.until(KindFailed, holdDown)
	w.wantShift("a", "c", r1)
}

func TestAnAnnouncementEndsThoughAPoPThatRefusesItTakesItForTheHijack(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.pops["c"].refusal = "no RPKI data"
	w.befall(home, intercepted, "b", "c")
	w.until(KindOrder, time.Second)
	w.until(KindRelease, 5*holdDown)
	w.befall(home, sound, "b", "c")
	w.run(holdDown)
	w.wantCount(KindOrder, 1)
}

func TestAnAbsentPoPsAlarmMakesNoQuorumAndEnds(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.befall(home, intercepted, "b")
	w.run(time.Second)
	w.pops["b"].offline = true
	w.run(2 * silence)
	w.befall(home, intercepted, "c")
	w.run(time.Second)
	w.wantCure()
	w.befall(home, sound, "c")
	w.run(policy.Lease)
	testenv.Equal(t, len(w.engine.OpenIncidents()), 0)
}

func TestTheRoutesPolicyTakesOverFromTheProbes(t *testing.T) {
	for cure, left := range map[rules.Cure]int{rules.Announce: 1, rules.Observe: 0} {
		w := newProbedWorld(t, message.Auto)
		w.befall(home, intercepted, "b", "c")
		w.until(KindOrder, time.Second)
		w.sight("a", home, "E|0|-|-", rules.Clause{Cure: cure}).send()
		w.run(time.Second)
		testenv.Equal(t, message.Map(w.orders("a"), func(o message.Order) int { return len(o.RouteEvidence) }), slices.Repeat([]int{1}, left), cmpopts.EquateEmpty())
	}
}

func TestAReleaseCanBeTakenBackAndCoversNoLaterAlarm(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.befall(r1, intercepted, "a", "c")
	w.run(time.Second)
	onlyA := func(pop ids.PoP) bool { return pop == "a" }
	testenv.Equal(t, errors.Join(w.engine.Release(w.now, 1, "a", onlyA), w.engine.Mitigate(w.now, 1, "a", onlyA)), nil)
	w.wantShift("a", "b", r1)
	testenv.Equal(t, w.engine.Release(w.now, 1, "a", onlyA), nil)
	w.run(time.Second)
	w.wantCure()
	w.befall(r1, intercepted, "a")
	w.run(time.Second)
	w.wantShift("a", "b", r1)
}
