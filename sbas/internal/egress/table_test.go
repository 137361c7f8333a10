package egress

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"outrider/internal/ids"
	"outrider/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	epoch  = time.Unix(1e9, 0)
)

const distrust = time.Minute

func newPolicy(pops int, byLength bool, avoid ...PoP) Policy {
	policy := Policy{ByLength: byLength}
	for pop := range PoP(pops) {
		policy.Order, policy.Usable = append(policy.Order, pop), append(policy.Usable, true)
		policy.Avoid = append(policy.Avoid, slices.Contains(avoid, pop))
	}
	return policy
}

func longest[V any](table map[netip.Prefix]V, host netip.Addr, maxBits int) (value V, bits int) {
	for bits = maxBits; bits >= 0; bits-- {
		if value, ok := table[netip.PrefixFrom(host, bits).Masked()]; ok {
			return value, bits
		}
	}
	return value, -1
}

// naive chooses for one address at a time, by narrowing down the candidates as the manual describes it.
type naive struct {
	Policy
	offers   []map[netip.Prefix]Offer
	verdicts map[netip.Prefix]Verdict
	now      time.Time
}

func (n *naive) choose(host netip.Addr) PoP {
	route := func(pop PoP) (Offer, int) { return longest(n.offers[pop], host, host.BitLen()) }
	routed := slices.DeleteFunc(slices.Clone(n.Order), func(pop PoP) bool { _, bits := route(pop); return bits < 0 || !n.Usable[pop] })
	verdict, _ := longest(n.verdicts, host, host.BitLen())
	left := slices.DeleteFunc(slices.Clone(routed), func(pop PoP) bool { return slices.Contains(verdict.Dropping, pop) })
	if len(left) == 0 {
		return Local
	}
	prefer := func(good func(PoP) bool) {
		if slices.ContainsFunc(left, good) {
			left = slices.DeleteFunc(left, func(pop PoP) bool { return !good(pop) })
		}
	}
	prefer(func(pop PoP) bool { return !n.Avoid[pop] })
	prefer(func(pop PoP) bool {
		own, _ := route(pop)
		return own.Change == nil || n.now.Sub(own.Change.At) >= distrust || !slices.ContainsFunc(routed, func(other PoP) bool {
			theirs, _ := route(other)
			return other != pop && slices.Contains([]ids.ASN{own.Change.First, own.Change.Last}, theirs.Origin)
		})
	})
	prefer(func(pop PoP) bool { own, _ := route(pop); return own.Length != Stale })
	if n.ByLength {
		return slices.MinFunc(left, func(a, b PoP) int { return cmp.Compare(n.length(host, a, routed), n.length(host, b, routed)) })
	}
	for _, fastest := range verdict.Fastest {
		prefer(func(pop PoP) bool { return pop == fastest })
	}
	return left[0]
}

func (n *naive) length(host netip.Addr, pop PoP, routed []PoP) int {
	upTo := func(maxBits int) int {
		if offer, bits := longest(n.offers[pop], host, maxBits); bits > 0 {
			return int(offer.Length)
		}
		return 255
	}
	shared := -1
	for _, other := range routed {
		if _, bits := longest(n.offers[other], host, host.BitLen()); other != pop {
			shared = max(shared, bits)
		}
	}
	if pop == Local && upTo(shared) == 255 {
		return upTo(host.BitLen())
	}
	return max(upTo(host.BitLen()), upTo(shared))
}

func (n *naive) check(t *rapid.T, forwarding map[netip.Prefix]PoP, hosts []netip.Addr) {
	for _, host := range hosts {
		if got, _ := longest(forwarding, host, host.BitLen()); got != n.choose(host) {
			t.Fatalf("%s leaves by %d, want %d", host, got, n.choose(host))
		}
	}
	for p, via := range forwarding {
		if around, _ := longest(forwarding, p.Addr(), p.Bits()-1); around == via {
			t.Fatalf("the entry for %s is needless", p)
		}
	}
}

func TestTableAgreesWithNaiveChooser(t *testing.T) {
	const pops = 4
	var hosts []netip.Addr
	for i := range byte(8) {
		hosts = append(hosts, netip.AddrFrom4([4]byte{198, 18, i, 1}), netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0, i, 15: 1}))
	}
	prefixes := rapid.Custom(func(t *rapid.T) netip.Prefix {
		host, bits := rapid.SampledFrom(hosts).Draw(t, "host"), rapid.SampledFrom([]int{0, 21, 22, 23, 24}).Draw(t, "bits")
		if host.Is6() && bits > 0 {
			bits += 24
		}
		return netip.PrefixFrom(host, bits).Masked()
	})
	anyPoP, origins := rapid.SampledFrom(newPolicy(pops, false).Order), rapid.SampledFrom([]ids.ASN{64601, 64602, 64603})
	somePoPs := rapid.SliceOfDistinct(anyPoP, rapid.ID)
	updates := func(now time.Time) *rapid.Generator[Update] {
		return rapid.Custom(func(t *rapid.T) Update {
			u := Update{Prefix: prefixes.Draw(t, "prefix"), Withdrawn: rapid.IntRange(0, 3).Draw(t, "withdrawn") == 3}
			u.Origin, u.Length = origins.Draw(t, "origin"), rapid.SampledFrom([]uint8{1, 2, 3, 4, Stale}).Draw(t, "length")
			if rapid.Bool().Draw(t, "changed") {
				u.Change = &Change{now.Add(-time.Duration(rapid.IntRange(0, 70).Draw(t, "age")) * time.Second), origins.Draw(t, "first"), origins.Draw(t, "last")}
			}
			return u
		})
	}
	rapid.Check(t, func(t *rapid.T) {
		model := &naive{Policy: newPolicy(pops, rapid.Bool().Draw(t, "byLength"), somePoPs.Draw(t, "avoid")...), now: epoch}
		for range pops {
			model.offers = append(model.offers, map[netip.Prefix]Offer{})
		}
		table, forwarding := NewTable(model.Policy, distrust), map[netip.Prefix]PoP{}
		apply := func(t *rapid.T) {
			pop, batch := anyPoP.Draw(t, "pop"), rapid.SliceOfN(updates(model.now), 1, 12).Draw(t, "updates")
			for _, u := range batch {
				if model.offers[pop][u.Prefix] = u.Offer; u.Withdrawn {
					delete(model.offers[pop], u.Prefix)
				}
			}
			if err := table.Apply(pop, batch, model.now); err != nil {
				t.Fatal(err)
			}
		}
		settle := func(t *rapid.T) {
			enter(forwarding, table.Settle(model.now))
			model.check(t, forwarding, hosts)
		}
		t.Repeat(map[string]func(*rapid.T){
			"apply": apply, "apply more": apply, "settle": settle, "settle again": settle,
			"wait": func(*rapid.T) { model.now = model.now.Add(25 * time.Second) },
			"forget": func(t *rapid.T) {
				pop := anyPoP.Draw(t, "pop")
				clear(model.offers[pop])
				table.Forget(pop)
			},
			"links": func(t *rapid.T) {
				model.Usable[rapid.IntRange(1, pops-1).Draw(t, "pop")] = rapid.Bool().Draw(t, "up")
				copy(model.Order[1:], rapid.Permutation(model.Order[1:]).Draw(t, "order"))
				table.SetPolicy(model.Policy)
			},
			"measure": func(t *rapid.T) {
				model.verdicts = rapid.MapOfN(prefixes, rapid.Custom(func(t *rapid.T) Verdict {
					return Verdict{somePoPs.Draw(t, "fastest"), somePoPs.Draw(t, "dropping")}
				}), 0, 3).Draw(t, "verdicts")
				table.SetVerdicts(maps.Clone(model.verdicts))
			},
		})
		for pop := range PoP(pops) {
			table.Forget(pop)
		}
		table.SetVerdicts(nil)
		enter(forwarding, table.Settle(model.now))
		if left := len(forwarding) + table.Size() + len(table.expiries) + len(table.detours); left > 0 {
			t.Fatalf("%d things outlast the offers", left)
		}
	})
}

func enter(forwarding map[netip.Prefix]PoP, result Result) {
	for _, entry := range result.Entries {
		if forwarding[entry.Prefix] = entry.Via; entry.Delete {
			delete(forwarding, entry.Prefix)
		}
	}
}

func TestChoose(t *testing.T) {
	route := func(bits int, length uint8) Match { return Match{Offer{Origin: 64601, Length: length}, bits} }
	stolen := func(bits int, length uint8) Match {
		return Match{Offer{&Change{First: 64601, Last: 64601}, 64666, length}, bits}
	}
	byLength := newPolicy(3, true)
	for name, c := range map[string]struct {
		policy  Policy
		matches [][]Match
		want    Choice
	}{
		"the shortest path":         {byLength, [][]Match{{route(24, 3)}, {route(24, 4)}, {route(24, 2)}}, Choice{Via: 2}},
		"a tie stays":               {byLength, [][]Match{{route(24, 2)}, {route(24, 2)}, {route(24, 2)}}, Choice{}},
		"a shared more-specific":    {byLength, [][]Match{{route(23, 3)}, {route(23, 4), route(24, 1)}, {route(24, 9)}}, Choice{Via: 1}},
		"a lone more-specific":      {byLength, [][]Match{{route(23, 3)}, {route(23, 4), route(24, 1)}, {route(23, 9)}}, Choice{}},
		"a default is not short":    {byLength, [][]Match{{route(24, 5)}, {route(0, 1)}, nil}, Choice{}},
		"avoided, but the only one": {newPolicy(3, false, 2), [][]Match{nil, nil, {route(24, 1)}}, Choice{Via: 2}},
		"a stale route":             {newPolicy(3, false), [][]Match{{route(24, Stale)}, {route(0, 9)}, nil}, Choice{Via: 1}},
		"a changed origin":          {byLength, [][]Match{{stolen(24, 1)}, {route(24, 4)}, nil}, Choice{Via: 1, Shunned: true}},
		"a change everywhere":       {byLength, [][]Match{{stolen(24, 1)}, {stolen(24, 4)}, nil}, Choice{}},
	} {
		if got := c.policy.Choose(c.matches, Verdict{}); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestDetourEndsWithDistrust(t *testing.T) {
	table, p := NewTable(newPolicy(2, false), distrust), prefix("198.18.0.0/24")
	for pop, offer := range []Offer{{&Change{epoch, 64601, 64601}, 64666, 1}, {nil, 64601, 1}} {
		testenv.Equal(t, table.Apply(PoP(pop), []Update{{Prefix: p, Offer: offer}}, epoch), nil)
	}
	if got := table.Settle(epoch).Begun; !slices.Equal(got, []Detour{{p, Local, 1, 64601, 64666}}) {
		t.Fatalf("begun: %v", got)
	}
	if got := table.Settle(epoch.Add(distrust)).Ended; !slices.Equal(got, []netip.Prefix{p}) {
		t.Fatalf("ended: %v", got)
	}
}

func TestTableBoundsRoutes(t *testing.T) {
	table := NewTable(newPolicy(2, true), distrust)
	table.limit = 2
	first, second := Update{Prefix: prefix("198.18.0.0/24")}, Update{Prefix: prefix("198.18.1.0/24")}
	testenv.Equal(t, table.Apply(1, []Update{first, second, first}, epoch), nil)
	testenv.WantError(t, table.Apply(1, []Update{{Prefix: prefix("198.18.2.0/24")}}, epoch), "more than 2 routes")
}
