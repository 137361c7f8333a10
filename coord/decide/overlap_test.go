package decide

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/message"
	"outrider/internal/rules"
)

func TestAnAnnouncementHidesNoOutboundAttack(t *testing.T) {
	for name, c := range map[string]struct {
		inbound []netip.Prefix
		later   bool
	}{
		"both begin together":             {[]netip.Prefix{r1, r2, r3}, false},
		"it begins with the announcement": {[]netip.Prefix{r1, r2, r3}, true},
		"on the announcement's only pair": {[]netip.Prefix{r2}, false},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, message.Auto)
			w.interceptInbound(c.inbound...)
			if w.pops["b"].heard[attackerAS] = w.now; c.later {
				w.until(KindOrder, time.Second)
			}
			w.interceptOutbound("a", r2)
			w.run(policy.VerifyAnnounce + 3*holdDown)
			if orders := w.orders("a"); len(orders) != 2 || len(w.pops["a"].raised) > 0 {
				t.Fatalf("want an announcement and a shift, have %v:\n%s", message.Map(orders, message.Order.Cure), w.story())
			}
			w.wantCount(KindRelease, 0)
			w.calm()
			w.run(2 * holdDown)
			if open := w.engine.OpenIncidents(); len(open) > 0 {
				t.Errorf("incident %d stays open:\n%s", open[0].ID, w.story())
			}
		})
	}
}

func TestAHandoverRevivesNoAlarmThatHasEnded(t *testing.T) {
	w := newWorld(t, message.Auto)
	a := w.pops["a"]
	w.interceptOutbound("a", r1)
	w.run(100 * ms)
	alarm := a.raised[message.Pair{Home: home, Remote: r1}]
	w.calm()
	w.run(time.Second)
	cleared := alarm
	cleared.Raised, cleared.Time = false, alarm.Time.Add(100*ms)

	w.engine.Hello(w.now, message.Enrolment{PoP: "a", Time: w.now, Prefixes: a.prefixes})
	w.engine.Handover(w.now, "a", message.Handover{Shifts: []message.LocalShift{{Alarm: alarm, Via: "b"}}})
	w.engine.Alarm(w.now, "a", alarm)
	w.engine.Alarm(w.now, "a", cleared)
	w.engine.CaughtUp(w.now, "a")
	w.until(KindRelease, 3*holdDown)
	if open := w.engine.OpenIncidents(); len(open) > 0 {
		t.Errorf("incident %d stays open:\n%s", open[0].ID, w.story())
	}
}

func TestNoMemberHasAnothersHijackIgnored(t *testing.T) {
	for name, honest := range map[string]func(*world){
		"the owner sees it": func(w *world) { w.sight("a", home, "E|0|-|-").send() },
		"another sees it":   func(w *world) { w.sight("c", home, "E|0|-|-").send() },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, message.Auto)
			w.sight("b", home, "E|0|-|-").send(func(a *message.RouteAlarm) {
				a.AutoIgnore = rules.AutoIgnore{Peers: 1000, Polluted: 1000, After: time.Second}
			})
			w.run(2 * time.Second)
			honest(w)
			w.wantOnly(Mitigating, "")
		})
	}
}

func TestOneMembersAlarmKeepsNoAnnouncementForGood(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.sight("b", home, "E|0|-|-").send()
	own := w.sight("a", home, "E|0|-|-").send()
	w.run(holdDown)
	own.send(withdrawn)
	w.until(KindRelease, blindHoldDowns*holdDown+time.Second)
	w.run(10 * holdDown)
	w.wantCount(KindOrder, 1)
}

func TestOneMembersAlarmBarsNoCureOnProbes(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.sight("b", half, "S|0|-|-").send()
	w.sight("a", half, "S|0|-|-").send().send(withdrawn)
	w.until(KindRelease, blindHoldDowns*holdDown+time.Second)
	w.befall(home, swallowed, "b", "c")
	w.until(KindOrder, holdDown)
	w.wantCure(bothHalves + "every PoP")
}

func TestARoundOfRefusedShiftsCostsOneHoldDown(t *testing.T) {
	w := newWorld(t, message.Auto)
	w.pops["a"].refusal = "it is on hold"
	w.interceptOutbound("a", r1)
	w.run(2 * time.Second)
	w.wantCount(KindFailed, 2)
	w.pops["a"].refusal = ""
	w.until(KindVerified, policy.VerifyShift+holdDown+time.Second)
}

func TestAStandingAlarmOutranksOneFromBeforeTheClockWasSetBack(t *testing.T) {
	w := newWorld(t, message.Auto)
	a := w.pops["a"]
	a.offline = true
	w.interceptOutbound("a", r1)
	w.run(time.Minute)
	standing := a.raised[message.Pair{Home: home, Remote: r1}]
	raised, cleared := standing, standing
	raised.Time, cleared.Time, cleared.Raised = standing.Time.Add(time.Second), standing.Time.Add(2*time.Second), false

	a.offline = false
	w.engine.Hello(w.now, message.Enrolment{PoP: "a", Time: w.now, Prefixes: a.prefixes})
	for _, alarm := range []message.Alarm{raised, cleared, standing} {
		w.engine.Alarm(w.now, "a", alarm)
	}
	w.engine.CaughtUp(w.now, "a")
	w.until(KindVerified, 2*time.Second)
}

func TestAShiftAvoidsAPoPWhoseDetourOnlyProbesShow(t *testing.T) {
	w := newProbedWorld(t, message.Auto)
	w.befall(r1, intercepted, "b")
	w.run(3 * time.Second)
	w.interceptOutbound("a", r1)
	w.run(3 * time.Second)
	w.wantShift("a", "c", r1)
}
