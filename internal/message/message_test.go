package message

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/internal/testenv"
)

var (
	now  = time.Unix(1_800_000_000, 123)
	pair = Pair{Home: netip.MustParsePrefix("2001:db8:10::/47"), Remote: netip.MustParsePrefix("2001:db8:99::/48")}
)

func alarmAt(pop ids.PoP) Alarm {
	return Alarm{
		PoP: pop, Time: now, Raised: true, Pair: pair, Peer: netip.MustParseAddrPort("[2001:db8:99::1]:443"),
		Before: 1, After: 2, Threshold: 3, Surge: 4,
	}
}

func TestAnAssignmentSurvivesTheWire(t *testing.T) {
	members := identitytest.Federation(t, "a", "b")
	alarm := alarmAt("b").Signed(members["b"])
	enrolment := Enrolment{PoP: "b", AS: 64512, Time: now, Prefixes: []EnrolledPrefix{{pair.Home, 65010, Manual, 48}}}.Signed(members["b"])
	want := Assignment{
		Orders: []Order{
			{Number: 1, Incident: 2, Expires: now, Evidence: []Alarm{alarm}, Shift: &Shift{"b", "a", []netip.Prefix{pair.Home}, pair.Remote}},
			{Number: 3, Incident: 4, Expires: now, ApprovedBy: "b", Evidence: []Alarm{alarm}, Announce: &Announce{pair.Home, pair.Home, true, enrolment}},
			{Number: 5, Expires: now, RouteEvidence: []RouteAlarm{routeAlarm().Signed(members["b"])}, Script: &Script{"b", 2}},
		},
		Watches: []Watch{{ID: 5, Alarm: alarm, Interval: time.Second, Pairs: []Pair{pair}, References: true}},
		Relearn: []Relearn{{pair, now, true}},
	}
	got, refused := OpenAssignment(members["b"], want.Proto(members["a"]))
	testenv.Equal(t, refused, nil)
	testenv.Equal(t, got, want)
}

func TestAReportSurvivesTheWire(t *testing.T) {
	want := Report{
		Outcomes: []Outcome{{1, "no", "a note", true}},
		Measurements: []Measurement{{
			Watch: 2, Probe: 3, Threshold: 4, Secure: true, Restricted: true, Levels: []Level{{pair, 5, 6, 7, 8}},
			References: []Reference{{pair.Remote, 9, 10}}, Home: Census{12, 11}, All: Census{14, 13},
			Routes: []HeardRoute{{pair.Home, []ids.ASN{15, 16}, 17}},
		}},
		Health: &Health{
			1, 2, 3, 4, 5, 6, []Session{{"upstream", pair.Home.Addr(), 7, true, "AS7", 11}}, []Link{{"b", true, 8, "a>b"}}, []Feed{{"ris", true, 9, 10}},
			[]string{"a warning"}, []Refusal{{"customer", "acme", pair.Home, "no ROA"}, {Kind: "pop", From: "b", Reason: "spoofed"}}, 12, 13,
			time.Unix(14, 0).UTC(), map[Drop]uint64{Forged: 15},
		},
	}
	got, err := ParseReport(want.Proto())
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, got, want)
}

func TestUnsoundAlarmsAreRefused(t *testing.T) {
	members, stranger := identitytest.Federation(t, "a", "b"), identitytest.Federation(t, "b")["b"]
	changed := func(change func(*Alarm)) *api.Signed {
		a := alarmAt("b")
		change(&a)
		return a.Signed(members["b"]).Seal.Proto()
	}
	tampered := proto.CloneOf(changed(func(*Alarm) {}))
	tampered.Payload[len(tampered.Payload)-1]++
	for want, signed := range map[string]*api.Signed{
		"in the name of PoP \"a\"": alarmAt("a").Signed(members["b"]).Seal.Proto(),
		"of this federation":       alarmAt("b").Signed(stranger).Seal.Proto(),
		"signature is not":         tampered,
		"signature is not b":       Enrolment{PoP: "b", Time: now}.Signed(members["b"]).Seal.Proto(),
		"of peer [::1]":            changed(func(a *Alarm) { a.Peer = netip.MustParseAddrPort("[::1]:22") }),
		"::/0 is not":              changed(func(a *Alarm) { a.Pair.Remote = netip.MustParsePrefix("::/0") }),
		"host bits":                changed(func(a *Alarm) { a.Pair.Home = netip.MustParsePrefix("2001:db8::1/48") }),
		"negative":                 changed(func(a *Alarm) { a.After = -1 }),
		"certificate":              nil,
	} {
		_, err := OpenAlarm(members["a"], signed)
		testenv.WantError(t, err, want)
	}
}

func TestOneUnsoundOrderCostsNoOther(t *testing.T) {
	members := identitytest.Federation(t, "a", "b")
	order := func(number ids.Order, evidence Alarm) Order {
		return Order{Number: number, Expires: now, Evidence: []Alarm{evidence}, Shift: &Shift{PoP: "b", Via: "a", Remote: pair.Remote}}
	}
	sound, forged := alarmAt("b").Signed(members["b"]), alarmAt("b").Signed(members["a"])
	got, refused := OpenAssignment(members["b"], &api.Assignment{Orders: []*api.Signed{
		order(1, sound).Sign(members["b"]), order(2, forged).Sign(members["a"]), order(3, sound).Sign(members["a"]),
	}})
	testenv.Equal(t, got.Orders, []Order{order(3, sound)})
	testenv.Equal(t, refused, []Outcome{
		{Refusal: "order: signed by b, which is no coordinator"},
		{Order: 2, Refusal: `order: alarm: signed by a in the name of PoP "b"`},
	})
}

func TestSplitting(t *testing.T) {
	for prefix, want := range map[string]string{
		"198.18.16.0/23":   "2 198.18.16.0/24 198.18.17.0/24",
		"198.18.16.0/24":   "1 198.18.16.0/24 198.18.16.0/24",
		"198.18.0.0/15":    "16 198.18.0.0/19 198.19.224.0/19",
		"2001:db8:10::/46": "4 2001:db8:10::/48 2001:db8:13::/48",
		"2001:db8::/32":    "16 2001:db8::/36 2001:db8:f000::/36",
		"198.18.16.0/25":   "none",
		"2001:db8::/64":    "none",
	} {
		p, got := netip.MustParsePrefix(prefix), "none"
		if routes := (EnrolledPrefix{Prefix: p, MaxLength: 128}).Routes(p); len(routes) > 0 {
			got = fmt.Sprint(len(routes), routes[0], routes[len(routes)-1])
		}
		testenv.Equal(t, got, want)
	}
}

func routeAlarm() RouteAlarm {
	return RouteAlarm{
		PoP: "b", Time: now, RouteKey: RouteKey{pair.Home, 0, true, "E|0|-|-", "s"}, Ending: Withdrawn, Started: now.Add(-2), Last: now.Add(-1),
		Configured: pair.Remote, Seen: []ids.ASN{1}, Withdrawn: []ids.ASN{2}, Recovered: []ids.ASN{3}, Masked: []ids.ASN{4}, Polluted: []ids.ASN{5},
		Path: []ids.ASN{7, 6}, Confidence: rules.Likely, Validity: rpki.Invalid, Annotation: "a", Reason: "r", Description: "d", Group: "g",
		Policy:     rules.Policy{{Types: []string{"*"}, Confidence: rules.Certain, Peers: 8, Polluted: 9, Cure: rules.Script, Manual: true}},
		AutoIgnore: rules.AutoIgnore{Peers: 10, Polluted: 11, After: 12},
	}
}

func TestARouteAlarmKeepsItsScriptAtHomeAndTakesAnyText(t *testing.T) {
	b := identitytest.Federation(t, "b")["b"]
	alarm := routeAlarm()
	alarm.Policy[0].Program, alarm.Reason = "/secret", "from a feed: \xff"
	opened, err := OpenAlarm(b, SignedForm(alarm.Signed(b)))
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, opened.(RouteAlarm).Policy[0].Program+opened.(RouteAlarm).Reason, "from a feed: ?")
	alarm.Seen = []ids.ASN{2, 1}
	_, err = OpenAlarm(b, SignedForm(alarm.Signed(b)))
	testenv.WantError(t, err, "unsorted")
}
