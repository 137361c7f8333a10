package routes

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/geo"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/topology"
	"outrider/node/routes/links"
)

var allFilters = rules.Filters{Relationships: "file", Valleys: true, CustomerProvider: true, MinPrefixes: 1, MinPeers: 1, MaxKm: 2000}

// market has 3 at the top, above our provider 2. Our customer is 10 and our peer 11. 666 buys from 4, and 7 from 3 and 5.
func market() *topology.Graph {
	all := []topology.Link{{A: 1, B: 11, Relation: topology.Peer}, {A: 3, B: 6, Relation: topology.Peer}}
	sells := [][2]ids.ASN{{2, 1}, {3, 2}, {3, 4}, {3, 5}, {1, 10}, {4, 10}, {4, 666}, {3, 7}, {5, 7}, {5, 6}, {4, 11}}
	for n := range ids.ASN(tierOneCustomers) {
		sells = append(sells, [2]ids.ASN{3, 1000 + n})
	}
	for _, pair := range sells {
		all = append(all, topology.Link{A: pair[0], B: pair[1], Relation: topology.Provider})
	}
	return must(topology.New(all))
}

func filterSet(filters rules.Filters) rules.Set {
	set := homeSet(func(r *rules.Rule) { r.Neighbors = rules.ASes{} })
	set.Filters, set.NewLinks = filters, rules.NewLinks{Wait: time.Minute, MinPeers: 2}
	return set
}

// locateFar has our prefix in Europe, and all others in Australia.
func locateFar(prefix netip.Prefix) (geo.Point, float64, bool) {
	if prefix.Overlaps(pfx(home)) {
		return geo.Point{Lat: 52, Lon: 5}, 0, true
	}
	return geo.Point{Lat: -34, Lon: 151}, 0, true
}

func filterRig(t *testing.T, filters rules.Filters, history *links.History) *rig {
	r := newRig(t, filterSet(filters), Options{History: history})
	r.SetRelationships(r.now, market())
	r.announce(home, "4 3 2 1")
	r.announce(other, "4 777")
	r.Place(r.now, r.Unplaced().Locate(locateFar))
	return r
}

func (r *rig) verdicts() string {
	return strings.Join(message.Map(r.Raised(), func(a message.RouteAlarm) string { return name(a) + " " + string(a.Confidence) }), ", ")
}

func TestFilters(t *testing.T) {
	for _, c := range []struct {
		history                             bool
		prefix, path, plain, want, inReason string
	}{
		{true, home, "5 3 2 1", "", "", ""},
		{true, home, "4 666 2 1", "E|N|-|- 666 suspicious", "E|N|-|- 666 suspicious", "no route has used the link AS666-AS2"},
		{true, home, "4 666 3 2 1", "E|N|-|- 666 suspicious", "E|N|-|- 666 likely", "AS666 passes a route from AS3, which has no provider, on to its provider AS4"},
		{true, home, "4 777 1", "E|N|-|- 4 suspicious", "E|N|-|- 4 suspicious", "never seen in reverse"},
		{true, home, "777 1", "", "E|N|-|- 777 suspicious", "AS777 and AS1 are at least 166"},
		{true, home, "888 1", "", "", ""},
		{true, home, "4 666 1", "E|N|-|- 4 suspicious", "E|N|-|- 4 suspicious", ""},
		{false, home, "777 1", "", "", ""},
		{false, home, "5 7 3 2 1", "", "E|N|-|- 7 suspicious", "AS7 passes a route from the provider AS3 on to its provider AS5"},
		{false, home, "4 666 7 7 3 2 1", "", "E|N|-|- 666 suspicious", "implausible at AS666"},
		{false, home, "5 {7,8} 3 2 1", "", "", ""},
		{false, home, "5 6 3 2 1", "", "", ""},
		{true, home, "5 6 3 2 1", "E|N|-|- 6 suspicious", "E|N|-|- 6 likely", "from the peer AS3"},
		{false, half, "5 7 3 2 1", "S|-|-|- certain", "S|-|-|- certain", "AS7 passes a route"},
		{false, half, "3 2", "S|0|-|- 2 certain", "S|0|-|- 2 suspicious", "it is a provider of AS1"},
		{true, half, "4 10", "S|0|-|- 10 certain", "S|0|-|- 10 suspicious", "it is a customer of AS1"},
		{false, half, "4 11", "S|0|-|- 11 certain", "S|0|-|- 11 certain", ""},
		{false, half, "4 3", "S|0|-|- 3 certain", "S|0|-|- 3 certain", ""},
		{false, half, "4 {2,666}", "S|0|-|- 2 certain", "S|0|-|- 2 certain", ""},
		{false, half, "4 666 2", "S|0|-|- 2 certain", "S|0|-|- 2 certain", ""},
		{true, half, "4 888 2", "S|0|-|- 2 certain", "S|0|-|- 2 certain", ""},
		{false, home, "3 2", "E|0|-|- 2 certain", "E|0|-|- 2 certain", ""},
	} {
		for filters, want := range map[rules.Filters]string{{}: c.plain, allFilters: c.want} {
			var history *links.History
			if c.history {
				history = pastLinks()
			}
			r := filterRig(t, filters, history)
			r.announce(c.prefix, c.path)
			equal(t, c.prefix+" by "+c.path, r.verdicts(), want)
			for _, a := range r.Raised() {
				if filters == allFilters && !strings.Contains(a.Reason, c.inReason) || filters != allFilters && strings.Contains(a.Reason, ";") {
					t.Errorf("%s with %+v: the reason is %q", c.path, filters, a.Reason)
				}
			}
		}
	}
}

func TestTheWaitChangesNothingThatTheFiltersDecided(t *testing.T) {
	r := filterRig(t, allFilters, pastLinks())
	r.announce(home, "4 666 3 2 1")
	r.announce(home, "777 1")
	r.announce(home, "777 1", func(u *bgp.Update) { u.Peer = peerOf(9) })
	r.wait(time.Hour)
	equal(t, "verdicts", r.verdicts(), "E|N|-|- 666 likely, E|N|-|- 777 suspicious")
	r.SetRules(r.now, filterSet(rules.Filters{}))
	equal(t, "without filters", r.verdicts(), "E|N|-|- 666 suspicious")
	r.wait(time.Second)
	equal(t, "after the second stage", r.verdicts(), "")
}

func TestTheGravestRouteSpeaksForAnAlarm(t *testing.T) {
	r := filterRig(t, allFilters, nil)
	r.announce(half, "3 2")
	equal(t, "urgent", r.announce(half, "4 666 2"), true)
	r.announce(half, "5 3 2")
	r.SetVRPs(r.now, nil)
	equal(t, "verdicts", r.verdicts(), "S|0|-|- 2 certain")
}

func TestRareLinks(t *testing.T) {
	for limit, want := range map[int]string{1: "E|N|-|- 7 suspicious", 2: "E|N|-|- 7 likely"} {
		filters := allFilters
		filters.MinPrefixes = limit
		r := filterRig(t, filters, pastLinks())
		r.announce(other, "7 3 8")
		r.announce(home, "5 7 3 2 1")
		equal(t, "verdicts", r.verdicts(), want)
	}
}

func TestAValleyInTheLoadedHistoryIsAccepted(t *testing.T) {
	history := pastLinks()
	NewLoader(history, filterSet(allFilters)).Add(&bgp.Update{Kind: bgp.Dumped, Time: epoch, Prefix: pfx(home), Path: pathOf("5 7 3 2 1")})
	r := filterRig(t, allFilters, history)
	r.announce(home, "5 7 3 2 1")
	r.want()
}

func TestTheLoaderLearnsLocations(t *testing.T) {
	history := links.New()
	loader := NewLoader(history, filterSet(allFilters))
	loader.Locate = locateFar
	for prefix, path := range map[string]string{home: "3 2 1", other: "3 777", half: "3 777"} {
		loader.Add(&bgp.Update{Kind: bgp.Dumped, Time: epoch, Prefix: pfx(prefix), Path: pathOf(path)})
	}
	equal(t, "far apart, since a hijack teaches nothing", history.Beyond(epoch, links.Link{Far: 777, Near: 1}, 16000) > 0, true)
}

func TestARestartKeepsVerdictsUntilTheGraphIsRead(t *testing.T) {
	const verdicts = "S|0|-|- 2 suspicious, E|N|-|- 7 suspicious"
	before := filterRig(t, allFilters, nil)
	before.announce(half, "3 2")
	before.announce(home, "5 7 3 2 1")
	for graph, want := range map[*topology.Graph]string{market(): verdicts, nil: "S|0|-|- 2 certain"} {
		r := newRig(t, filterSet(allFilters), Options{})
		r.now = before.now
		equal(t, "error", r.Restore(r.now, must(before.Snapshot())), nil)
		r.announce(half, "4 3 2")
		equal(t, "while it is read", r.verdicts(), verdicts)
		r.SetRelationships(r.now, graph)
		equal(t, "afterwards", r.verdicts(), want)
	}
}

// BenchmarkFilters shows what they add to an update that no rule covers.
func BenchmarkFilters(b *testing.B) {
	for label, filters := range map[string]rules.Filters{"off": {}, "on": allFilters} {
		b.Run(label, func(b *testing.B) {
			c := New("pop", filterSet(filters), Options{History: pastLinks()})
			c.SetRelationships(epoch, market())
			u := bgp.Update{Kind: bgp.Announce, Time: epoch, Peer: peerOf(4), Path: pathOf("4,3,5,7")}
			for i := 0; b.Loop(); i++ {
				u.Prefix = netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, byte(i >> 8), byte(i)}), 32)
				c.Observe(epoch, &u)
			}
		})
	}
}
