package guard

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/internal/testenv"
	"outrider/sbas"
)

var (
	now    = time.Unix(1_800_000_000, 0)
	prefix = netip.MustParsePrefix
	home   = prefix("198.18.16.0/23")
	remote = prefix("198.18.101.0/24")
)

func roas(maxLength uint8, as ids.ASN) *rpki.Set {
	return rpki.NewSet([]rpki.VRP{{Prefix: home, MaxLength: maxLength, AS: as}})
}

func owners() message.Enrolment {
	return message.Enrolment{PoP: "a", Prefixes: []message.EnrolledPrefix{{Prefix: home, Origin: 65010, Mode: message.Auto, MaxLength: 24}}}
}

// guardAt knows PoPs a and b of their own operators, and c and d of one.
func guardAt(own message.Enrolment) Guard {
	g := Guard{Own: own, Quorum: 2, VRPs: roas(24, 65010), Delivers: func(pop ids.PoP, _ netip.Prefix) bool { return pop == "a" }}
	for name, operator := range map[ids.PoP]ids.Operator{"a": "alpha", "b": "beta", "c": "gamma", "d": "gamma"} {
		g.Roster.Members = append(g.Roster.Members, identity.Member{Subject: identity.Subject{Name: name, Operator: operator, PoP: true}})
	}
	return g
}

func alarms(pops ...ids.PoP) []message.Alarm {
	return message.Map(pops, func(pop ids.PoP) message.Alarm {
		return message.Alarm{PoP: pop, Raised: true, Pair: message.Pair{Home: home, Remote: remote}}
	})
}

// onProbes leaves an order no evidence but probe alarms about a prefix.
func onProbes(about netip.Prefix, raised bool, pops ...ids.PoP) func(*Guard, *message.Order) {
	return func(_ *Guard, o *message.Order) {
		o.Evidence, o.ProbeEvidence = nil, message.Map(pops, func(pop ids.PoP) message.ProbeAlarm {
			return message.ProbeAlarm{PoP: pop, Raised: raised, Target: message.Target{Prefix: about}}
		})
	}
}

type twist struct {
	// refusal is empty where the order must pass.
	refusal string
	change  func(*Guard, *message.Order)
}

func tryTwists(t *testing.T, start func() (Guard, message.Order), want Task, twists []twist) {
	for _, twist := range twists {
		g, order := start()
		twist.change(&g, &order)
		got, err := g.Check(now, order)
		if twist.refusal == "" {
			testenv.Equal(t, got, want)
			continue
		}
		testenv.WantError(t, err, twist.refusal)
		testenv.Equal(t, got, Task{})
	}
}

func TestShift(t *testing.T) {
	start := func() (Guard, message.Order) {
		return guardAt(owners()), message.Order{
			Expires: now.Add(time.Minute), Evidence: alarms("a"),
			Shift: &message.Shift{PoP: "a", Via: "b", Homes: []netip.Prefix{home}, Remote: remote},
		}
	}
	tryTwists(t, start, Task{Mitigations: sbas.Mitigations{Shifts: []sbas.Shift{{Home: home, Remote: remote, Via: "b"}}}}, []twist{
		{"", func(*Guard, *message.Order) {}},
		{"", func(g *Guard, o *message.Order) { g.Own.Prefixes[0].Mode, o.ApprovedBy = message.Manual, "a" }},
		{"", onProbes(remote, true, "a")},
		{"no alarm of ours", onProbes(remote, true, "b", "c")},
		{"no alarm of ours", onProbes(remote, false, "a")},
		{"no alarm of ours", onProbes(home, true, "a")},
		{"to manual", func(g *Guard, _ *message.Order) { g.Own.Prefixes[0].Mode = message.Manual }},
		{"to observe", func(g *Guard, o *message.Order) { g.Own.Prefixes[0].Mode, o.ApprovedBy = message.Observe, "a" }},
		{"lease has ended", func(_ *Guard, o *message.Order) { o.Expires = now }},
		{"lease is longer", func(_ *Guard, o *message.Order) { o.Expires = now.AddDate(1, 0, 0) }},
		{"it is for b", func(_ *Guard, o *message.Order) { o.Shift.PoP = "b" }},
		{"not another PoP", func(_ *Guard, o *message.Order) { o.Shift.Via = "a" }},
		{"not another PoP", func(_ *Guard, o *message.Order) { o.Shift.Via = "x" }},
		{"no alarm of ours", func(_ *Guard, o *message.Order) { o.Evidence = alarms("b", "c") }},
		{"no alarm of ours", func(_ *Guard, o *message.Order) { o.Evidence[0].Raised = false }},
		{"no alarm of ours", func(_ *Guard, o *message.Order) { o.Shift.Remote = prefix("0.0.0.0/0") }},
		{"has not enrolled", func(_ *Guard, o *message.Order) { o.Shift.Homes = append(o.Shift.Homes, prefix("198.18.0.0/16")) }},
	})
}

func TestAnnounce(t *testing.T) {
	start := func() (Guard, message.Order) {
		return guardAt(message.Enrolment{PoP: "b"}), message.Order{
			Expires: now.Add(time.Minute), Evidence: alarms("a"), Announce: &message.Announce{Home: home, Target: home, Enrolment: owners()},
		}
	}
	want := sbas.Mitigations{Announcements: []sbas.Announcement{
		{Prefix: prefix("198.18.16.0/24"), Origin: 65010}, {Prefix: prefix("198.18.17.0/24"), Origin: 65010},
	}}
	deliveredBy := func(pop ids.PoP) func(*Guard, *message.Order) {
		return func(g *Guard, _ *message.Order) {
			g.Delivers = func(asked ids.PoP, _ netip.Prefix) bool { return asked == pop }
		}
	}
	ownedOn := func(terms ...message.EnrolledPrefix) func(*Guard, *message.Order) {
		return func(g *Guard, _ *message.Order) { g.Owners = terms }
	}
	observed := message.EnrolledPrefix{Prefix: prefix("198.18.16.0/20"), Origin: 65010, Mode: message.Observe}
	tryTwists(t, start, Task{Mitigations: want}, []twist{
		{"", ownedOn(observed, message.EnrolledPrefix{Prefix: home, Origin: 65010, Mode: message.Auto})},
		{"owns 198.18.16.0/20 has set it to observe", ownedOn(observed)},
		{"has set it to manual", ownedOn(message.EnrolledPrefix{Prefix: home, Origin: 65010, Mode: message.Manual})},
		{"asked for origin AS65011", ownedOn(message.EnrolledPrefix{Prefix: prefix("198.18.17.0/24"), Origin: 65011, Mode: message.Auto})},
		{"", func(*Guard, *message.Order) {}},
		{"", func(_ *Guard, o *message.Order) { o.Evidence = alarms("b", "c") }},
		{"", func(g *Guard, _ *message.Order) { g.VRPs = rpki.NewSet(nil) }},
		{"nor from 2 operators", func(_ *Guard, o *message.Order) { o.Evidence = alarms("c", "d", "x") }},
		{"nor from 2 operators", func(_ *Guard, o *message.Order) { o.Evidence[0].Pair.Home = remote }},
		{"nor from 2 operators", func(_ *Guard, o *message.Order) { o.Evidence[0].Raised = false }},
		{"has not enrolled", func(_ *Guard, o *message.Order) { o.Announce.Home = remote }},
		{"has not enrolled", func(g *Guard, _ *message.Order) { g.Own = message.Enrolment{PoP: "a"} }},
		{"to observe", func(_ *Guard, o *message.Order) { o.Announce.Enrolment.Prefixes[0].Mode = message.Observe }},
		{"198.18.16.0/24 from AS65010 would be RPKI-invalid", func(g *Guard, _ *message.Order) { g.VRPs = roas(23, 65010) }},
		{"RPKI-invalid", func(g *Guard, _ *message.Order) { g.VRPs = roas(24, 65099) }},
		{"without RPKI data", func(g *Guard, _ *message.Order) { g.VRPs = nil }},
		{"", onProbes(home, true, "a")},
		{"", onProbes(home, true, "b", "c")},
		{"nor from 2 operators", onProbes(home, true, "c", "d")},
		{"nor from 2 operators", onProbes(home, false, "a")},
		{"nor from 2 operators", onProbes(remote, true, "a")},
		{"no secure route", deliveredBy("")},
		{"no secure route", deliveredBy("c")},
	})
}

func TestSplitGoesAsFarAsTheROAAllows(t *testing.T) {
	for _, c := range []struct {
		vrps   *rpki.Set
		length int
		ok     bool
	}{{roas(24, 65010), 24, true}, {roas(32, 65010), 24, true}, {roas(23, 65010), 23, true}, {rpki.NewSet(nil), 24, true}, {roas(24, 1), 23, false}, {nil, 23, false}} {
		if got, err := Limit(c.vrps, owners().Prefixes[0]); got.MaxLength != c.length || (err == nil) != c.ok {
			t.Errorf("%v: /%d, %v; want /%d", c.vrps, got.MaxLength, err, c.length)
		}
	}
}

func routeAlarms(target netip.Prefix, policy rules.Policy, pops ...ids.PoP) []message.RouteAlarm {
	return message.Map(pops, func(pop ids.PoP) message.RouteAlarm {
		return message.RouteAlarm{PoP: pop, RouteKey: message.RouteKey{Prefix: target, Type: "S|0|-|-"}, Policy: policy}
	})
}

func TestAnnounceOnARouteAlarm(t *testing.T) {
	half := prefix("198.18.17.0/24")
	start := func() (Guard, message.Order) {
		return guardAt(owners()), message.Order{
			Expires: now.Add(time.Minute), RouteEvidence: routeAlarms(half, nil, "a"),
			Announce: &message.Announce{Home: home, Target: half, Enrolment: owners()},
		}
	}
	policy := func(c rules.Clause, approvedBy ids.PoP, ownerOnly bool) func(*Guard, *message.Order) {
		return func(_ *Guard, o *message.Order) {
			o.RouteEvidence[0].Policy, o.ApprovedBy, o.Announce.OwnerOnly = rules.Policy{c}, approvedBy, ownerOnly
		}
	}
	aim := func(target string) func(*Guard, *message.Order) {
		return func(_ *Guard, o *message.Order) {
			o.Announce.Target, o.RouteEvidence[0].Prefix = prefix(target), prefix(target)
		}
	}
	tryTwists(t, start, Task{Mitigations: sbas.Mitigations{Announcements: []sbas.Announcement{{Prefix: half, Origin: 65010}}}}, []twist{
		{"", func(*Guard, *message.Order) {}},
		{"", func(_ *Guard, o *message.Order) { o.RouteEvidence = routeAlarms(half, nil, "b", "c") }},
		{"", policy(rules.Clause{Cure: rules.Deaggregate}, "", true)},
		{"", policy(rules.Clause{Cure: rules.Announce, Manual: true}, "a", false)},
		{"nor from 2", policy(rules.Clause{Cure: rules.Announce, Manual: true}, "", false)},
		{"nor from 2", policy(rules.Clause{Cure: rules.Announce, Manual: true}, "b", false)},
		{"nor from 2", policy(rules.Clause{Cure: rules.Deaggregate}, "", false)},
		{"nor from 2", policy(rules.Clause{Cure: rules.Announce, Types: []string{"E|*"}}, "", false)},
		{"nor from 2", func(_ *Guard, o *message.Order) { o.RouteEvidence[0].Type = message.LostVisibility }},
		{"nor from 2", func(_ *Guard, o *message.Order) { o.RouteEvidence[0].Ending = message.Withdrawn }},
		{"nor from 2", func(_ *Guard, o *message.Order) { o.Announce.Target = home }},
		{"longer than may be announced", aim("198.18.17.0/25")},
		{"is outside", aim("198.18.0.0/16")},
		{"is outside", aim("198.18.99.0/24")},
		{"no upstream", func(g *Guard, _ *message.Order) { g.Delivers = nil }},
	})
}

func TestScript(t *testing.T) {
	start := func() (Guard, message.Order) {
		g := Guard{Own: message.Enrolment{PoP: "a"}, Policy: func(message.RouteKey) rules.Policy {
			return rules.Policy{{Cure: rules.Observe}, {Cure: rules.Script, Program: "/ours", Manual: true}}
		}}
		return g, message.Order{
			Expires: now.Add(time.Minute), ApprovedBy: "a", RouteEvidence: routeAlarms(home, g.Policy(message.RouteKey{}), "a"), Script: &message.Script{PoP: "a", Clause: 1},
		}
	}
	tryTwists(t, start, Task{Program: "/ours"}, []twist{
		{"", func(*Guard, *message.Order) {}},
		{"it is for b", func(_ *Guard, o *message.Order) { o.Script.PoP = "b" }},
		{"no alarm of ours", func(_ *Guard, o *message.Order) { o.RouteEvidence[0].PoP = "b" }},
		{"no alarm of ours", func(_ *Guard, o *message.Order) { o.RouteEvidence = nil }},
		{"our rules do not", func(_ *Guard, o *message.Order) { o.ApprovedBy = "" }},
		{"our rules do not", func(_ *Guard, o *message.Order) { o.RouteEvidence[0].Policy[1].Peers = 50 }},
		{"our rules do not", func(_ *Guard, o *message.Order) { o.Script.Clause = 0 }},
		{"our rules do not", func(_ *Guard, o *message.Order) { o.Script.Clause = 2 }},
	})
}
