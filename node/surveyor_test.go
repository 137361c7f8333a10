package node

import (
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/node/locate"
	"outrider/node/routes"
	"outrider/node/sentry"
)

// surveying returns a node that has no sockets, so that a test stands in for its probes.
func surveying(t *testing.T, text string) *Node {
	id, err := identity.Load(identity.MemberDir(identitytest.Dir(t, "a", "b"), "a"))
	testenv.Equal(t, err, nil)
	cfg := load(t, text)
	n := &Node{
		Plan: &Plan{Config: cfg, Identity: id}, log: slog.New(slog.DiscardHandler), uplink: newUplink(),
		sentry: sentry.New(id.Name, sentry.DetectorConfig(cfg), id),
	}
	n.routes, n.surveyor = newRouteWatch(n), newSurveyor(n)
	n.settings.Store(&settings{cfg: cfg, members: id.Roster.Members})
	n.inForce.Store(&inForce{})
	return n
}

// play runs rounds in which each host is reached by way of an AS, and routers by way of AS 64601.
func play(n *Node, rounds int, via ids.ASN) {
	sv, router := n.surveyor, netip.MustParseAddr("198.19.255.1")
	for range rounds {
		sv.match(time.Now())
		for _, r := range sv.due(time.Now()) {
			host := r.situation.Survey.Target.Host
			r.findings.Target = locate.Trace{To: host, Reached: true, Hops: []locate.Hop{{Address: router, AS: via}, {Address: host}}}
			r.findings.References = []locate.Trace{{To: router, Reached: true, Hops: []locate.Hop{{Address: router, AS: 64601}}}}
			sv.finish(r)
			r.subject.started = time.Time{}
		}
	}
}

func TestASurveyOfAnotherHostUsesThePrefixsPathAndIsReported(t *testing.T) {
	n := surveying(t, "probes: {targets: [198.19.0.1]}")
	play(n, 5, 64601)
	testenv.Equal(t, []int{n.surveyor.located, len(n.uplink.observations)}, []int{1, 0})

	target := message.Target{Prefix: netip.MustParsePrefix("198.19.0.0/24"), Host: netip.MustParseAddr("198.19.0.2")}
	n.surveyor.asked = []message.Survey{{Target: target, Suspected: true}}
	play(n, 1, 64601)
	testenv.Equal(t, []int{len(n.surveyor.warnings), len(n.uplink.observations)}, []int{1, 0})

	n.surveyor.asked[0].Grounds = message.ProbeAlarm{PoP: "b", Raised: true, Target: target}
	play(n, 2, 64666)
	last := drain(n.uplink.observations)[1]
	testenv.Equal(t, []any{last.Host, last.Baseline, last.Stray}, []any{target.Host, true, ids.ASN(64666)})
	alarm, err := message.OpenAlarm(n.Identity, message.SignedForm(<-n.uplink.own))
	testenv.Equal(t, err, nil)
	testenv.Equal(t, alarm.Head().Key.Host, target.Host)

	// The other PoPs' announcement hides the attack, but does not end it.
	n.inForce.Store(&inForce{own: []routes.Own{{Prefix: target.Prefix}}})
	play(n, 5, 64601)
	n.inForce.Store(&inForce{})
	play(n, 1, 64601)
	testenv.Equal(t, drain(n.uplink.observations)[5].Vantage, message.Masked)
	n.disown(alarm)
	testenv.Equal(t, []int{len(n.surveyor.raised()), len(n.uplink.own)}, []int{1, 0})

	n.surveyor.asked = nil
	n.surveyor.match(time.Now())
	testenv.Equal(t, len(n.surveyor.raised()), 1)
	n.surveyor.match(time.Now().Add(alarmGrace))
	n.disown(alarm)
	testenv.Equal(t, message.Map(drain(n.uplink.own), func(a message.AnyAlarm) bool { return a.Head().Raised }), []bool{false, false})
}

func TestProbesOffObeysNobody(t *testing.T) {
	n := surveying(t, "prefixes: [198.18.0.0/24]\nprobes: off")
	n.surveyor.asked = []message.Survey{{Target: message.Target{Prefix: netip.MustParsePrefix("198.18.0.0/24"), Host: netip.MustParseAddr("198.18.0.1")}}}
	play(n, 1, 64601)
	testenv.Equal(t, len(n.surveyor.subjects), 0)
}

func TestHomeTargetsAreEnrolledAndReflectScansAreOptIn(t *testing.T) {
	const text = "prefixes: [198.18.0.0/23, 10.0.0.0/24]\nprobes: {targets: [198.18.0.1, {host: 198.18.1.1, ports: [80]}, 198.19.0.1, 10.0.0.1]"
	n := surveying(t, text+"}")
	_, enrolled := configuredTargets(n.Config)
	home := n.Config.Prefixes[0].Prefix
	testenv.Equal(t, message.Map(enrolled, func(t message.Target) netip.Prefix { return t.Prefix }), []netip.Prefix{home, home})
	s := locate.Situation{Now: time.Now(), Vantage: message.Inside, Survey: message.Survey{Target: enrolled[0], Conflict: netip.MustParsePrefix("198.18.0.0/24")}}
	testenv.Equal(t, n.reflectScan(s, time.Time{}), nil)
	n = surveying(t, text+", reflect_scan: true}")
	testenv.Equal(t, n.reflectScan(s, time.Time{}).Reflector, netip.MustParseAddrPort("198.18.1.1:80"))
	testenv.Equal(t, n.reflectScan(s, s.Now), nil)
}

func TestOnlyAMitigationHoldsAReflectScanBack(t *testing.T) {
	conflict := netip.MustParsePrefix("198.18.0.0/24")
	scans := func(own ...routes.Own) bool {
		n, now := surveying(t, "prefixes: [198.18.0.0/23]\nprobes: {reflect_scan: true, targets: [198.18.0.1, {host: 198.18.1.1, ports: [80]}]}"), time.Now()
		n.inForce.Store(&inForce{own: own})
		n.surveyor.match(now)
		s := n.surveyor.subjects[conflict.Addr().Next()]
		s.survey.Conflict, s.announced = conflict, now // a routing PoP always announces its home prefix
		return slices.ContainsFunc(n.surveyor.due(now), func(r *round) bool { return r.scan != nil })
	}
	testenv.Equal(t, []bool{scans(), scans(routes.Own{Prefix: conflict})}, []bool{true, false})
}

func TestAConflictEndsWithOurOwnRouteAlarm(t *testing.T) {
	n, conflict := surveying(t, "prefixes: [198.18.0.0/23]"), netip.MustParsePrefix("198.18.0.0/24")
	s := &subject{survey: message.Survey{Target: message.Target{Prefix: n.Config.Prefixes[0].Prefix, Host: conflict.Addr().Next()}, Conflict: conflict}}
	seen := message.Map([]locate.Prefixes{nil, {conflict: true}, nil, nil}, func(hijacked locate.Prefixes) netip.Prefix {
		return n.surveyor.situation(time.Now(), s, hijacked).Survey.Conflict
	})
	testenv.Equal(t, seen, []netip.Prefix{conflict, conflict, {}, {}})
}

func TestOriginsFromADatabase(t *testing.T) {
	database, err := loadOrigins(testenv.Data(t, "geo", "GeoLite2-ASN-Test.mmdb"))
	testenv.Equal(t, err, nil)
	n := &Node{Plan: &Plan{}}
	n.origins.Store(database)
	addrs := []netip.Addr{netip.MustParseAddr("1.128.0.1"), netip.MustParseAddr("198.18.0.1"), {}}
	testenv.Equal(t, message.Map(addrs, n.originOf), []ids.ASN{1221, 0, 0})
	_, err = loadOrigins(testenv.Data(t, "geo", "GeoLite2-City-Test.mmdb"))
	testenv.WantError(t, err, "use one of AS numbers")
	_, err = loadOrigins(testenv.File(t, "asn.mmdb", "text"))
	testenv.WantError(t, err, "not an MMDB file")
}
