package sbas

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"outrider/internal/ids"
	"outrider/internal/rpki"
	"outrider/internal/testenv"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
	"outrider/sbas/tunnel"
)

// situation is PoP a of sample, with a pool, and with no route until a test gives it one.
type situation struct {
	Config
	facts
}

func newSituation() *situation {
	s := &situation{sample(), facts{customers: map[string]customerFacts{}, remotes: map[ids.PoP]remoteFacts{}}}
	s.facts.remotes["b"], s.facts.remotes["c"] = remoteFacts{up: true, reachable: true}, remoteFacts{up: true, reachable: true}
	s.Pools = []netip.Prefix{cidr("198.18.64.0/24")}
	s.Members[2].Address = ip("198.18.15.1")
	s.Customers = append(s.Customers, Customer{Name: "laptop", PublicKey: [32]byte{10}})
	s.Prefixes = append(s.Prefixes, HomePrefix{Prefix: cidr("198.18.64.7/32"), Customer: "laptop"})
	s.authorise("198.18.64.0/24", 0, "a", "b")
	return s
}

func (s *situation) authorise(prefix string, origin ids.ASN, pops ...ids.PoP) {
	s.Authorisations = append(s.Authorisations, Authorisation{cidr(prefix), origin, pops})
}

// hear returns the route, for the test to change.
func (s *situation) hear(from, prefix string, path ...ids.ASN) *speaker.Route {
	if remote, ok := s.facts.remotes[ids.PoP(from)]; ok {
		remote.routes = append(remote.routes, routes(prefix, path...)...)
		s.facts.remotes[ids.PoP(from)] = remote
		return &remote.routes[len(remote.routes)-1]
	}
	customer := s.customers[from]
	customer.routes = append(customer.routes, routes(prefix, path...)...)
	s.customers[from] = customer
	return &customer.routes[len(customer.routes)-1]
}

func (s *situation) lose(pop ids.PoP) {
	s.facts.remotes[pop] = remoteFacts{routes: s.facts.remotes[pop].routes}
}

func (s *situation) planned() plan { return s.plan(s.facts, nil) }

const shopPrefix, poolAddress = "198.18.2.0/23", "198.18.64.7/32"

func TestValidation(t *testing.T) {
	set := func(_ *situation, r *speaker.Route) { r.HasSet = true }
	noVRPs := func(s *situation, _ *speaker.Route) { s.VRPs = nil }
	emptyVRPs := func(s *situation, _ *speaker.Route) { s.VRPs = rpki.NewSet(nil) }
	halfIsBs := func(s *situation, _ *speaker.Route) { s.authorise("198.18.3.0/24", 0, "b") }
	for _, c := range []struct {
		from, prefix string
		path         []ids.ASN
		edit         func(*situation, *speaker.Route)
		refusal      string
	}{
		{"shop", shopPrefix, []ids.ASN{64700, 64700}, nil, ""},
		{"shop", shopPrefix, []ids.ASN{64700}, func(s *situation, _ *speaker.Route) { s.Authorisations = nil }, ""},
		{"shop", "198.18.3.0/24", []ids.ASN{64700}, nil, ""},
		{"shop", "198.18.3.0/24", []ids.ASN{64700}, halfIsBs, "a is not authorised"},
		{"shop", "198.18.3.0/25", []ids.ASN{64700}, nil, "a maximum length of 25"},
		{"shop", "198.18.0.0/22", []ids.ASN{64700}, nil, "not enrolled for this customer"},
		{"shop", "198.18.0.0/24", []ids.ASN{64700}, nil, "not enrolled for this customer"},
		{"shop", shopPrefix, []ids.ASN{64700, 64666, 64700}, nil, "nothing else"},
		{"shop", shopPrefix, []ids.ASN{64700, 64512}, nil, "nothing else"},
		{"shop", shopPrefix, nil, nil, "nothing else"},
		{"shop", shopPrefix, []ids.ASN{64700}, set, "no AS_SET"},
		{"shop", shopPrefix, []ids.ASN{64700}, noVRPs, "no RPKI data"},
		{"shop", shopPrefix, []ids.ASN{64700}, emptyVRPs, "no ROA covers"},
		{"c", shopPrefix, []ids.ASN{64700, 64700}, nil, ""},
		{"c", shopPrefix, []ids.ASN{64666, 64700}, nil, "nothing else"},
		{"c", shopPrefix, []ids.ASN{64700}, set, "no AS_SET"},
		{"c", shopPrefix, []ids.ASN{64700}, emptyVRPs, "no ROA covers"},
		{"c", shopPrefix, nil, nil, "RPKI-invalid"},
		{"c", shopPrefix, []ids.ASN{64700}, func(s *situation, _ *speaker.Route) { s.Authorisations = nil }, "c is not authorised"},
		{"c", "198.18.3.0/24", []ids.ASN{64700}, halfIsBs, "c is not authorised"},
		{"c", "198.18.4.0/24", []ids.ASN{64701}, nil, "chose [b]"},
		{"b", "198.18.4.0/24", []ids.ASN{64701}, nil, ""},
		{"b", "198.18.3.0/24", []ids.ASN{64701}, nil, "origin AS64701 is not authorised"},
		{"b", "198.18.0.0/25", []ids.ASN{64701}, nil, "chose [a]"},
		{"b", "198.18.15.0/24", []ids.ASN{64701}, nil, "the public address of c"},
		{"b", "198.19.200.0/24", nil, nil, "the backbone endpoint of a"},
		{"b", "198.19.1.0/24", nil, nil, "our upstream"},
		{"b", "198.19.255.3/32", nil, nil, "an internal address"},
		{"b", "198.19.250.0/25", nil, nil, "the tunnel's subnet"},
		{"b", "::/0", nil, nil, "too wide"},
		{"b", poolAddress, nil, nil, ""},
		{"b", poolAddress, []ids.ASN{64512, 64512}, nil, ""},
		{"b", poolAddress, nil, emptyVRPs, "no ROA covers 198.18.64.0/24"},
		{"b", poolAddress, []ids.ASN{64701}, nil, "only single addresses from AS64512"},
		{"b", "198.18.64.0/24", nil, nil, "only single addresses"},
		{"c", poolAddress, nil, nil, "c is not authorised"},
	} {
		t.Run(fmt.Sprint(c.from, " ", c.prefix, c.path), func(t *testing.T) {
			s := newSituation()
			if route := s.hear(c.from, c.prefix, c.path...); c.edit != nil {
				c.edit(s, route)
			}
			p := s.planned()
			named := slices.ContainsFunc(p.imports.refusals, func(r Refusal) bool {
				return r.From == c.from && r.Prefix == cidr(c.prefix) && strings.Contains(r.Reason, c.refusal)
			})
			if routed := p.secure[cidr(c.prefix)].owner != ""; routed != (c.refusal == "") || routed == named {
				t.Errorf("routed %v with refusals %v, want %q", routed, p.imports.refusals, c.refusal)
			}
		})
	}
}

func TestChoiceAndOffer(t *testing.T) {
	hear := func(s *situation, from ...string) {
		for _, name := range from {
			s.hear(name, shopPrefix, 64700)
		}
	}
	bFirst := func(s *situation) { s.Authorisations[1].PoPs = []ids.PoP{"b", "a"} }
	laptop := func(s *situation, quiet bool) {
		s.customers["laptop"] = customerFacts{tunnelFacts: tunnelFacts{fresh: true, quiet: quiet}}
	}
	attach := func(s *situation) { s.host = sampleFacts().host }
	const silent = -1
	for name, c := range map[string]struct {
		arrange func(*situation)
		prefix  string
		owner   ids.PoP
		// prepends is what the upstreams hear.
		prepends int
	}{
		"primary":                {func(s *situation) { hear(s, "shop", "b") }, shopPrefix, "a", 0},
		"backup":                 {func(s *situation) { bFirst(s); hear(s, "shop", "b") }, shopPrefix, "a", 3},
		"backup, alone":          {func(s *situation) { bFirst(s); hear(s, "shop", "b"); s.lose("b") }, shopPrefix, "a", 0},
		"primary, prepended":     {func(s *situation) { s.hear("shop", shopPrefix, 64700, 64700); hear(s, "b") }, shopPrefix, "a", 4},
		"stale":                  {func(s *situation) { s.hear("shop", shopPrefix, 64700).Stale = true; hear(s, "c") }, shopPrefix, "c", 11},
		"order":                  {func(s *situation) { s.Authorisations[1].PoPs = []ids.PoP{"c", "b"}; hear(s, "b", "c") }, shopPrefix, "c", silent},
		"path before order":      {func(s *situation) { s.hear("b", shopPrefix, 64700, 64700); hear(s, "c") }, shopPrefix, "c", silent},
		"life before path":       {func(s *situation) { s.hear("c", shopPrefix, 64700, 64700); hear(s, "b"); s.lose("b") }, shopPrefix, "c", silent},
		"life before length":     {func(s *situation) { s.hear("b", "198.18.3.0/24", 64700); hear(s, "c"); s.lose("b") }, "198.18.3.0/24", "c", silent},
		"always":                 {func(s *situation) { s.hear("b", shopPrefix, 64700).Always = true }, shopPrefix, "b", 0},
		"SBAS-only":              {func(s *situation) { s.hear("shop", shopPrefix, 64700).SBASOnly = true }, shopPrefix, "a", silent},
		"SBAS-only, second hand": {func(s *situation) { hear(s, "shop"); s.hear("c", shopPrefix, 64700).SBASOnly = true }, shopPrefix, "a", 0},
		"SBAS-only against always": {func(s *situation) {
			s.hear("b", shopPrefix, 64700).Always = true
			s.hear("c", shopPrefix, 64700).SBASOnly = true
		}, shopPrefix, "b", silent},
		"always, too long":          {func(s *situation) { s.hear("b", "198.18.4.0/25", 64701).Always = true }, "198.18.4.0/25", "b", silent},
		"pool, isolated":            {func(s *situation) { s.lose("b"); s.lose("c") }, "198.18.64.0/24", "", silent},
		"pool, isolated and in use": {func(s *situation) { s.lose("b"); s.lose("c"); laptop(s, false) }, "198.18.64.0/24", "", 0},
		"SBAS-only around another's": {func(s *situation) {
			s.Members[2].Address = netip.Addr{}
			s.hear("b", "198.18.0.0/20", 64701).SBASOnly = true
			hear(s, "shop")
		}, shopPrefix, "a", 0},
		"a wider route wins nothing": {func(s *situation) {
			s.authorise("198.18.5.0/24", 0, "c")
			s.hear("b", "198.18.4.0/22", 64701)
		}, "198.18.5.0/24", "", silent},
		"a part goes to its own PoP's wider route": {func(s *situation) { s.authorise("198.18.3.0/24", 0, "c"); hear(s, "b", "c") }, "198.18.3.0/24", "c", silent},

		"pool":                   {func(*situation) {}, "198.18.64.0/24", "", 0},
		"pool without a ROA":     {func(s *situation) { s.VRPs = nil }, "198.18.64.0/24", "", silent},
		"pool address, away":     {func(*situation) {}, poolAddress, "", silent},
		"pool address":           {func(s *situation) { laptop(s, false); s.hear("b", poolAddress) }, poolAddress, "a", silent},
		"pool address, quiet":    {func(s *situation) { laptop(s, true); s.hear("b", poolAddress) }, poolAddress, "b", silent},
		"pool address, only way": {func(s *situation) { laptop(s, true) }, poolAddress, "a", silent},
		"attached without RPKI":  {func(s *situation) { attach(s); s.VRPs = nil }, "198.18.0.0/24", "a", 0},
		"attached and invalid":   {func(s *situation) { attach(s); s.Prefixes[0].Origin = 64999 }, "198.18.0.0/24", "", silent},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSituation()
			c.arrange(s)
			p := s.planned()
			route, _ := p.secure.covering(cidr(c.prefix))
			offers, _ := p.imports.exports(p.secure, nil)
			prepends := silent
			if offer := offers[cidr(c.prefix)]; offer.Audience&speaker.Upstream != 0 {
				prepends = offer.OutsidePrepends
			}
			equal(t, fmt.Sprint(c.owner, " ", c.prepends), fmt.Sprint(route.owner, " ", prepends))
		})
	}
}

func TestSources(t *testing.T) {
	endpoint := func(address string) func(*situation) {
		return func(s *situation) {
			s.customers["shop"] = customerFacts{tunnelFacts: tunnelFacts{endpoint: ip(address)}}
		}
	}
	for name, c := range map[string]struct {
		arrange func(*situation)
		want    string
	}{
		"valid":        {endpoint("198.19.9.2"), "[198.18.2.0/23 198.19.250.2/32]"},
		"no ROA":       {func(s *situation) { s.VRPs = rpki.NewSet(nil) }, "[198.19.250.2/32]"},
		"no RPKI data": {func(s *situation) { s.VRPs = nil }, "[]"},
		"a ROA for a part": {func(s *situation) {
			s.VRPs = rpki.NewSet([]rpki.VRP{{Prefix: cidr("198.18.3.0/24"), MaxLength: 24, AS: 64700}})
			s.hear("shop", "198.18.3.0/24", 64700)
		}, "[198.18.3.0/24 198.19.250.2/32]"},
		"a part is another's":        {func(s *situation) { s.authorise("198.18.3.0/24", 64701, "b") }, "[198.18.2.0/24 198.19.250.2/32]"},
		"endpoint in its own prefix": {endpoint("198.18.2.1"), "[]"},
		"endpoint in a pool":         {endpoint("198.18.64.1"), "[]"},
		"endpoint in another's":      {func(s *situation) { endpoint("198.18.4.1")(s); s.hear("b", "198.18.4.0/24", 64701) }, "[]"},
		"endpoint in a refused one":  {func(s *situation) { endpoint("198.18.4.1")(s); s.hear("c", "198.18.4.0/24", 64701) }, "[198.18.2.0/23 198.19.250.2/32]"},
	} {
		s := newSituation()
		c.arrange(s)
		equal(t, name+c.want, name+fmt.Sprint(s.planned().peers[s.Customers[0].PublicKey]))
	}
}

func TestUpstreamsHearFewMoreSpecifics(t *testing.T) {
	s := newSituation()
	whole := cidr("198.18.128.0/17")
	s.Prefixes[1] = HomePrefix{Prefix: whole, Origin: 64700, Customer: "shop", Always: true}
	s.VRPs = rpki.NewSet([]rpki.VRP{{Prefix: whole, MaxLength: 32, AS: 64700}})
	for i := range 100 {
		s.hear("shop", fmt.Sprintf("198.18.%d.0/24", 128+i), 64700)
		s.hear("shop", fmt.Sprintf("198.18.%d.0/25", 128+i), 64700)
	}
	s.hear("shop", whole.String(), 64700)
	p := s.planned()
	offers, _ := p.imports.exports(p.secure, nil)
	public := map[int]int{}
	for prefix, offer := range offers {
		if offer.Audience&speaker.Upstream != 0 || offer.Always {
			public[prefix.Bits()]++
		}
	}
	equal(t, map[int]int{17: 1, 24: maxPublicMoreSpecifics}, public)
	equal(t, 201, len(p.imports.candidates))
}

func TestAPoolCustomerHasItsAddressAlone(t *testing.T) {
	s := newSituation()
	s.authorise(poolAddress, 0, "a")
	equal(t, []netip.Prefix{cidr(poolAddress)}, s.planned().peers[s.Customers[1].PublicKey])
}

func TestAPrefixWithoutAROAStaysReachable(t *testing.T) {
	s := newSituation()
	blocked := func() bool {
		return slices.ContainsFunc(s.planned().Rules, func(r kernel.Rule) bool { return r.To == cidr(shopPrefix) })
	}
	equal(t, true, blocked())
	s.VRPs = rpki.NewSet(nil)
	equal(t, false, blocked())
}

func TestPeerWatch(t *testing.T) {
	start := time.Unix(1e9, 0)
	var w peerWatch
	for _, step := range []struct {
		second, received int
		spoofed          uint64
		cut              bool
		want             string
	}{
		{0, 92, 1, false, "true false 1"}, {2, 92, 5, true, "true false 1"}, {3, 92, 7, false, "true true 3"},
		{4, 124, 7, false, "true false 3"}, {180, 124, 7, false, "false true 3"}, {904, 124, 7, false, "false true 0"},
	} {
		w = w.observe(tunnel.PeerState{Handshake: start, Received: int64(step.received), Spoofed: step.spoofed}, step.cut, start.Add(time.Duration(step.second)*time.Second))
		equal(t, step.want, fmt.Sprint(w.fresh, w.quiet, w.spoofed.packets))
	}
}

func TestRefusalsAreBounded(t *testing.T) {
	var all []Refusal
	for i := range 10_000 {
		all = append(all, Refusal{From: "noisy", Reason: fmt.Sprint(i)})
	}
	shown := bound(append(all, Refusal{From: "quiet"}))
	equal(t, []string{"noisy", "quiet"}, []string{shown[maxRefusalsEach].From, shown[maxRefusalsEach+1].From})
	for i := range all {
		all[i].From = all[i].Reason
	}
	equal(t, maxRefusals, len(bound(all)))
}

func TestUpdateBeforeRun(t *testing.T) {
	pop, err := New(sample())
	if err != nil {
		t.Fatal(err)
	}
	sessions := func() int { return len(pop.Status().Sessions) }
	orphan := Registry{Prefixes: sample().Prefixes}
	testenv.WantError(t, pop.Check(orphan), `no customer "shop"`)
	testenv.WantError(t, pop.Update(orphan), `no customer "shop"`)
	if err := pop.Check(Registry{}); err != nil || sessions() != 7 {
		t.Errorf("after Check: %v and %d sessions", err, sessions())
	}
	if err := pop.Update(Registry{}); err != nil || sessions() != 6 {
		t.Errorf("after Update: %v and %d sessions", err, sessions())
	}
}
