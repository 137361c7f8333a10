package testbed

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/api"
	"outrider/testbed/bird"
	"outrider/testbed/traffic"
)

var atShop = tally{what: "packets", at: shop.name}

// calmView shows acme>bank after some seconds on its direct path.
func calmView(seconds int) *view {
	records := 125 * seconds
	return &view{
		at:      time.Unix(int64(seconds), 0),
		exposed: map[hijack]int{}, lately: map[hijack]int{}, backboneBytes: map[hop]int{}, lost: map[hop]int{},
		packets: map[crossing]int{
			{hop{from: "a", to: "isp-a"}, acmeBank, false}: records,
			{hop{from: "isp-a", to: "a"}, acmeBank, true}:  records,
		},
		flows:   map[flow]traffic.Progress{acmeBank: {Sent: records, RoundTrips: slices.Repeat([]time.Duration{15 * time.Millisecond}, records)}},
		routes:  map[string][]bird.Route{"isp-a": {{Prefix: acme.v4, From: "a", Best: true}}},
		pops:    map[string]popView{},
		tallies: map[tally]counts{atShop: {5, 5}},
	}
}

// Each condition must give both answers: one for a calm second, and the other after one change to it.
func TestEveryConditionCanPassAndFail(t *testing.T) {
	theft := hijack{prefix: bank.v4, via: "isp-a"}
	stolen := bird.Route{Prefix: bank.v4, From: attacker, Best: true}
	half := halves(acme.v4)[1]
	type change func(*view)
	both := func(a, b change) change { return func(v *view) { a(v); b(v) } }
	exposed := func(v *view) { v.exposed[theft]++; v.lately[theft]++ }
	stalled := func(v *view) { v.flows = calmView(1).flows }
	silent := func(v *view) { v.packets = calmView(1).packets }
	crosses := func(from, to string, reply bool) change {
		return func(v *view) { v.packets[crossing{hop{from: from, to: to}, acmeBank, reply}]++ }
	}
	hears := func(as string, route bird.Route) change {
		return func(v *view) { v.routes[as] = append(v.routes[as], route) }
	}
	announces := func(pop string, prefix netip.Prefix) change {
		return hears("isp-"+pop, bird.Route{Prefix: prefix, From: pop})
	}
	scion := func(from, to string, bytes int) change {
		return func(v *view) {
			v.backboneBytes[hop{from, to, true}] += bytes
			v.backboneRecordBytes += bytes
		}
	}
	popA := func(state popView) change { return func(v *view) { v.pops["a"] = state } }
	late := func(records int) change {
		return func(v *view) {
			for i := range records {
				v.flows[acmeBank].RoundTrips[125+i] += 50 * time.Millisecond
			}
		}
	}
	dropped := func(v *view) { v.lost[hop{from: "core", to: "isp-b"}], v.lost[hop{from: "isp-b", to: "core"}] = 1, 1 }
	resent := func(v *view) { v.flows[acmeBank] = traffic.Progress{Retransmitted: 1} }
	counted := func(four, six int) change { return func(v *view) { v.tallies[atShop] = counts{5 + four, 5 + six} } }
	routes := func(prefix netip.Prefix, pops ...string) change {
		return func(v *view) {
			for _, pop := range pops {
				v.pops[pop] = popView{kernel: []string{"route " + prefix.String() + " via <nil>"}, kernelChanges: 1}
			}
		}
	}
	answers := func(names ...string) change {
		return func(v *view) {
			v.visits = map[flow]map[string]int{acmeBank: {}}
			for _, name := range names {
				v.visits[acmeBank][name]++
			}
		}
	}
	calm := func(*view) {}
	says := func(pop string, said *api.NodeState) change {
		return func(v *view) { v.pops[pop] = popView{said: said} }
	}
	order := func(number uint64, via string) []*api.HeldOrder {
		return []*api.HeldOrder{{Number: number, Cure: "shift " + bank.v4.String() + " by " + via}}
	}
	ownShift := []*api.StandingShift{{Remote: bank.v4.String()}}
	obeys, actsAlone := says("a", &api.NodeState{Coordinator: "b", Orders: order(1, "b")}), says("a", &api.NodeState{LocalShifts: ownShift})
	hearsTwo := says("a", &api.NodeState{Health: &api.Health{GossipMembers: 2, AlarmsHeard: 1, Dropped: map[string]uint64{"flood": 1}}})
	shifts := func(pop string) change {
		return func(v *view) {
			v.pops[pop] = popView{kernel: []string{"route " + bank.v4.String() + ` via <nil> dev "outrider-b2"`}}
		}
	}
	blackholed := func(skip int) change {
		return func(v *view) {
			for _, h := range standardTopology().popHijacks()[skip:] {
				hears(h.via, bird.Route{Prefix: h.prefix, From: attacker, Best: true})(v)
			}
		}
	}
	distant := hijack{prefix: half, via: "edge", scope: "isp-b"}
	climbs := both(hears("edge", bird.Route{Prefix: half, From: attacker, Best: true}), hears("region", bird.Route{Prefix: half, From: "edge", Best: true}))

	for name, test := range map[string]struct {
		condition      condition
		passes, breaks change
		saw            string
	}{
		"flowing":               {flowing(), calm, stalled, "has stopped"},
		"intercepted":           {intercepted(theft), exposed, calm, "counted 0"},
		"safe":                  {safe(theft), calm, exposed, "rose from 0 to 1"},
		"safe by silence":       {safe(theft), calm, stalled, "has stopped"},
		"direct":                {direct(acmeBank), calm, crosses("b", "isp-b", false), "leaves by PoP a, b"},
		"direct by silence":     {direct(acmeBank), calm, silent, "no PoP"},
		"shifted in part":       {shifted(acmeBank), both(silent, crosses("b", "isp-b", false)), crosses("b", "isp-b", false), "PoP a, b"},
		"shifted by silence":    {shifted(acmeBank), both(silent, crosses("c", "isp-c", false)), silent, "no PoP"},
		"entersBy":              {entersBy("b", acmeBank), both(silent, crosses("isp-b", "b", true)), calm, "enter by PoP a"},
		"tunnelled out":         {tunnelled(acmeBank), calm, crosses("acme", "isp-a", false), "1 packets in the clear"},
		"tunnelled in":          {tunnelled(acmeBank), calm, crosses("isp-a", "acme", true), "1 packets in the clear"},
		"backboneFrom":          {backboneFrom("a", acmeBank), scion("a", "b", 70e3), scion("b", "a", 70e3), "carried 0 kB"},
		"backboneTo":            {backboneTo("a", acmeBank), scion("b", "a", 70e3), scion("b", "a", 9e3), "carried 9 kB"},
		"backboneTo elsewhere":  {backboneTo("c", acmeBank), scion("b", "c", 70e3), scion("b", "a", 70e3), "carried 0 kB"},
		"backbone by silence":   {backboneTo("a", acmeBank), scion("b", "a", 70e3), stalled, "for 0 kB"},
		"backboneIdle":          {backboneIdle(), scion("b", "c", 2e3), scion("b", "c", 70e3), "70 kB"},
		"delayed":               {delayed(acmeBank, 40*time.Millisecond, 0.5), late(100), late(25), "20%"},
		"congested":             {congested("a"), popA(popView{queueDrops: 1}), calm, "dropped 0"},
		"lossy":                 {lossy("core", "isp-b", acmeBank), both(dropped, resent), dropped, "sent 0 again"},
		"stands":                {stands(theft), hears("isp-a", stolen), calm, "isp-a does not"},
		"stands but spreads":    {stands(theft), hears("isp-a", stolen), both(hears("isp-a", stolen), hears("core", bird.Route{Prefix: bank.v4, From: "isp-a"})), "core hears"},
		"allAnnounce":           {allAnnounce(acme.v4), both(announces("b", acme.v4), announces("c", acme.v4)), announces("b", acme.v4), "PoP c does not"},
		"reaches":               {reaches(distant), both(climbs, hears("isp-b", bird.Route{Prefix: half, From: "region"})), climbs, "isp-b does not take it"},
		"aloneAnnounces":        {aloneAnnounces("a", half), announces("a", half), both(announces("a", half), announces("c", half)), "PoP c announces"},
		"alone by silence":      {aloneAnnounces("b", half), announces("b", half), calm, "PoP b announces []"},
		"noUpdates":             {noUpdates(), popA(popView{kernelChanges: 2}), popA(popView{bgpChanges: 1}), "BGP updates"},
		"noUpdates but for one": {noUpdates("c"), func(v *view) { v.pops["c"] = popView{bgpChanges: 1} }, popA(popView{bgpChanges: 1}), "PoP a sent"},
		"noLeaks":               {noLeaks(half), announces("b", half), announces("b", bank.v4), "PoP b announces 198.18.32.0/24"},
		"restored kernel":       {restored(), popA(popView{kernelChanges: 2}), popA(popView{kernel: []string{"rule 7"}}), "gained rule 7"},
		"restored announcement": {restored(), calm, announces("a", half), "198.18.17.0/24"},
		"untouched kernel":      {untouched(), calm, popA(popView{kernelChanges: 2}), "2 changes"},
		"some":                  {some(atShop), counted(1, 1), counted(1, 0), "0 over IPv6"},
		"none":                  {none(atShop), calm, counted(0, 1), "1 over IPv6"},
		"none uncounted":        {none(atShop), calm, func(v *view) { v.tallies = nil }, "nothing counts"},
		"routedByAll":           {routedByAll(half), routes(half, "a", "b", "c"), routes(half, "a", "b"), "PoP c has none"},
		"unrouted":              {unrouted(half), routes(acme.v4, "b"), routes(half, "b"), "PoP b has one"},
		"offTheInternet":        {offTheInternet(birch.v4), calm, announces("c", halves(birch.v4)[1]), "isp-c hears"},
		"unmoved":               {unmoved("a", "c"), routes(half, "b"), routes(half, "c"), "PoP c made 1"},
		"private":               {private(acmeBank), silent, both(silent, crosses("core", "isp-b", true)), "from core to isp-b"},
		"private by silence":    {private(acmeBank), silent, both(silent, stalled), "has stopped"},
		"leavesBy":              {leavesBy("b", acmeBank), both(silent, crosses("b", "isp-b", false)), calm, "leaves by PoP a"},
		"takes":                 {takes("isp-b", "bank", acmeBank), crosses("isp-b", "bank", false), calm, "does not"},
		"someIPv4":              {someIPv4(atShop), counted(1, 0), counted(0, 1), "0 over IPv4"},
		"answeredBy":            {answeredBy("bank", acmeBank), answers("bank"), answers("bank", "impostor"), "[bank impostor]"},
		"fooled":                {fooled(acmeBank), answers("bank", "impostor"), answers("bank"), "none of"},
		"answeredBy nobody":     {answeredBy("bank", acmeBank), answers("bank"), calm, "answered by []"},
		"unseen":                {unseen(theft), stalled, exposed, "rose from 0 to 1"},
		"asBeforeCrash":         {asBeforeCrash("a"), shifts("b"), shifts("a"), "gained route"},
		"restoredAt":            {restoredAt("a"), announces("b", half), announces("a", half), "198.18.17.0/24"},
		"popsBlackholed":        {popsBlackholed(), blackholed(0), blackholed(1), "isp-b does not"},
		"unshifted":             {unshifted(bank.v4), routes(bank.v4, "a"), shifts("a"), "PoP a has route"},
		"shiftedOnce":           {shiftedOnce(bank.v4), shifts("a"), both(shifts("a"), shifts("b")), "at PoP b"},
		"ordered":               {ordered("a", bank.v4), obeys, says("a", &api.NodeState{Coordinator: "b", Orders: order(1, "b"), LocalShifts: ownShift}), `follows "b"`},
		"ordered by silence":    {ordered("a", bank.v4), obeys, calm, "does not answer"},
		"onItsOwn":              {onItsOwn("a", bank.v4), actsAlone, says("a", &api.NodeState{Orders: order(1, "b"), LocalShifts: ownShift}), `follows ""`},
		"leaderless":            {leaderless("a"), actsAlone, obeys, `follows "b"`},
		"following":             {following("a"), obeys, actsAlone, `follows ""`},
		"gossipHas":             {gossipHas(true, "a"), hearsTwo, obeys, "heard 0 alarms"},
		"gossipMembers":         {gossipMembers(2, "a"), hearsTwo, obeys, "sees 0 members"},
		"hasDropped":            {hasDropped("flood", "a"), hearsTwo, obeys, "dropped map[]"},
		"noConflict of numbers": {noConflict(), obeys, both(obeys, says("b", &api.NodeState{Orders: order(1, "c")})), "order 1 is both"},
		"noConflict of cures":   {noConflict(bank.v4), obeys, both(obeys, says("b", &api.NodeState{Orders: order(2, "c")})), "both about"},
		"untouched BGP":         {untouched(), calm, popA(popView{bgpChanges: 2}), "BGP updates"},
	} {
		t.Run(name, func(t *testing.T) {
			verdict := func(apply change) error {
				s := span{topology: standardTopology(), first: calmView(1), beforeCrash: calmView(1), before: calmView(1), after: calmView(2)}
				withCollector("announce")(&s.topology)
				apply(s.after)
				return judge(s, []condition{test.condition})
			}
			if err := verdict(test.passes); err != nil {
				t.Error(err)
			}
			wantUnmet(t, verdict(test.breaks), test.saw)
		})
	}
}
