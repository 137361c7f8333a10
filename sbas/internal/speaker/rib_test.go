package speaker

import (
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"outrider/internal/ids"
)

var upstream = netip.MustParseAddr("198.19.1.1")

func newTestRIB() *RIB {
	cfg := Config{AS: 64512, Neighbors: []Neighbor{{Kind: Upstream, Address: upstream}}, Logger: slog.New(slog.DiscardHandler)}
	rib := NewRIB(cfg, Events{Internet: func(netip.Prefix) {}, UpstreamLost: func() {}})
	rib.setEstablished(upstream, true)
	return rib
}

func TestWithinAgreesWithAScan(t *testing.T) {
	prefixes := rapid.Custom(func(t *rapid.T) netip.Prefix {
		address := netip.AddrFrom4([4]byte{198, 18, rapid.ByteRange(0, 15).Draw(t, "third")})
		return netip.PrefixFrom(address, rapid.IntRange(19, 25).Draw(t, "bits")).Masked()
	})
	rapid.Check(t, func(t *rapid.T) {
		rib, held := newTestRIB(), map[netip.Prefix]bool{}
		for _, prefix := range rapid.SliceOfN(prefixes, 0, 100).Draw(t, "updates") {
			// A path through our own AS counts as a withdrawal.
			origin, withdraw := rapid.SampledFrom([]ids.ASN{64700, 64701, 64512}).Draw(t, "origin"), rapid.Bool().Draw(t, "withdraw")
			rib.update(update{neighbor: upstream, prefix: prefix, withdraw: withdraw, path: Path{ASes: []ids.ASN{64600, origin}}})
			held[prefix] = !withdraw && origin != 64512
		}
		query := prefixes.Draw(t, "query")
		maps.DeleteFunc(held, func(p netip.Prefix, ok bool) bool { return !ok || !query.Overlaps(p) || p.Bits() < query.Bits() })
		got := rib.Within(upstream, query)
		if len(got) != len(held) || slices.ContainsFunc(got, func(r Route) bool { return !held[r.Prefix] }) {
			t.Fatalf("got %v, want %v", got, held)
		}
	})
}

func TestSinceFollowsThePath(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rib, prefix := newTestRIB(), netip.MustParsePrefix("198.18.8.0/24")
		announce := func(origin ids.ASN) time.Time {
			time.Sleep(time.Second)
			rib.update(update{neighbor: upstream, prefix: prefix, path: Path{ASes: []ids.ASN{origin}}})
			return rib.Within(upstream, prefix)[0].Since
		}
		if first := announce(64700); !announce(64700).Equal(first) || !announce(64666).After(first) {
			t.Error("Since must change with the path, and only then")
		}
		rib.setEstablished(upstream, false)
		if up, routes := rib.Session(upstream); up || routes != 0 {
			t.Errorf("after the session's end: up %v with %d routes", up, routes)
		}
	})
}

func TestAStaleRouteYieldsAndExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		other, prefix := netip.MustParseAddr("198.19.2.1"), netip.MustParsePrefix("198.18.8.0/24")
		cfg := Config{AS: 64512, Neighbors: []Neighbor{{Kind: Upstream, Address: upstream}, {Kind: Upstream, Address: other}}, Logger: slog.New(slog.DiscardHandler)}
		rib := NewRIB(cfg, Events{Internet: func(netip.Prefix) {}, UpstreamLost: func() {}})
		announce := func(from netip.Addr, path ...ids.ASN) {
			rib.setEstablished(from, true)
			rib.update(update{neighbor: from, prefix: prefix, path: Path{ASes: path}})
		}
		expectAfter := func(wait time.Duration, best netip.Addr, held int) {
			t.Helper()
			time.Sleep(wait)
			hop, _ := rib.Best(prefix, func(netip.Addr) bool { return true })
			if _, routes := rib.Session(upstream); hop.Neighbor != best || routes != held {
				t.Errorf("the best is %s with %d held, want %s with %d", hop.Neighbor, routes, best, held)
			}
		}
		announce(upstream, 64600)
		announce(other, 64601, 64600)
		rib.setState(upstream, false, time.Minute)
		expectAfter(59*time.Second, other, 1)
		announce(upstream, 64600)
		expectAfter(time.Hour, upstream, 1)
		rib.setState(upstream, false, time.Minute)
		expectAfter(61*time.Second, other, 0)
	})
}
