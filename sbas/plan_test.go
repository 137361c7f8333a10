package sbas

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
)

// sampleFacts has b up with two prefixes, c down, and a's IPv6 LAN gone.
func sampleFacts() facts {
	return facts{
		host:      hostFacts{attached: map[netip.Prefix]int{cidr("198.18.0.0/24"): 24}, public: []netip.Addr{ip("198.19.1.2")}},
		customers: map[string]customerFacts{"shop": {routes: routes("198.18.2.0/23", 64700)}},
		remotes: map[ids.PoP]remoteFacts{
			"b": {up: true, reachable: true, routes: append(routes("198.18.0.0/20", 64701), routes("198.18.2.0/23", 64700)...)},
		},
	}
}

func routes(prefix string, path ...ids.ASN) []speaker.Route {
	return []speaker.Route{{Prefix: cidr(prefix), Path: path}}
}

func equal[T any](t *testing.T, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestSecureTablePrefersOwnThenLongest(t *testing.T) {
	table := sample().plan(sampleFacts(), nil).secure
	for of, want := range map[string]string{
		"198.18.0.128/25":   "a ",
		"198.18.3.0/24":     "a outrider-cust",
		"198.18.4.0/24":     "b outrider-b2",
		"198.18.0.0/23":     "b outrider-b2",
		"198.18.0.0/19":     " ",
		"2001:db8:100::/48": " ",
	} {
		got, _ := table.covering(cidr(of))
		equal(t, of+" "+want, fmt.Sprint(of, " ", got.owner, " ", got.route.Device))
	}
	equal(t, kernel.Throw, table[cidr("198.18.0.0/24")].route.Action)
}

func TestAShiftOfAHomePrefixIsOneRoute(t *testing.T) {
	shift := Shift{cidr("198.18.2.0/23"), cidr("198.18.32.0/24"), "b"}
	idle, shifted := sample().plan(sampleFacts(), nil), sample().plan(sampleFacts(), []Shift{shift, shift})
	equal(t, idle.Rules, shifted.Rules)
	equal(t, kernel.Rule{Family: kernel.IPv4, Priority: 7205, From: shift.Home, Table: 7101}, shifted.shiftRules[shift.Home])
	equal(t, []kernel.Route{{Table: 7101, To: shift.Remote, Action: kernel.Forward, Device: "outrider-b2"}},
		slices.DeleteFunc(shifted.Routes, func(r kernel.Route) bool { return slices.Contains(idle.Routes, r) }))
}

func TestShiftTablesKeepTheirMeaning(t *testing.T) {
	part := func(home string) Shift { return Shift{cidr(home), cidr("198.18.32.0/24"), "b"} }
	first, second, third := part("198.18.2.0/24"), part("198.18.3.0/24"), part("198.18.0.0/25")
	f := sampleFacts()
	f.shiftRules = sample().plan(f, []Shift{first, second}).shiftRules
	next := sample().plan(f, []Shift{third, second})
	equal(t, []int{7105, 7104}, []int{next.shifts[third].Table, next.shifts[second].Table})
}

func TestThePublicAddressIsNeverShifted(t *testing.T) {
	f := sampleFacts()
	f.host.public = []netip.Addr{ip("198.18.0.2")}
	want := kernel.Rule{Family: kernel.IPv4, Priority: 7040, From: cidr("198.18.0.2/32"), In: "lo", Goto: 7300}
	if rules := sample().plan(f, nil).Rules; !slices.Contains(rules, want) {
		t.Errorf("no %+v in %+v", want, rules)
	}
}

func TestBadShiftsAreNamedAndStopNoOther(t *testing.T) {
	home, remote := cidr("198.18.0.0/24"), cidr("198.18.32.0/24")
	good := Shift{home, remote, "b"}
	for want, bad := range map[string]Shift{
		"not an IPv4 or IPv6 prefix": {Home: home, Via: "b"},
		"has host bits set":          {home, cidr("198.18.32.1/24"), "b"},
		"cannot be everything":       {cidr("0.0.0.0/0"), remote, "b"},
		"different families":         {home, cidr("2001:db8:8::/48"), "b"},
		`"a" is not another PoP`:     {home, cidr("198.18.33.0/24"), "a"},
		"contradicts the shift":      {home, remote, "c"},
	} {
		p := sample().plan(sampleFacts(), []Shift{good, bad, good})
		refused := p.refused
		if err := refused[bad]; len(refused) != 1 || err == nil || errors.Is(err, ErrPending) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", refused, want)
		}
		equal(t, sample().plan(sampleFacts(), []Shift{good}).shifts, p.shifts)
	}
}

func TestShiftToADeadPoPWaits(t *testing.T) {
	shift := Shift{cidr("198.18.0.0/24"), cidr("198.18.32.0/24"), "c"}
	p := sample().plan(sampleFacts(), []Shift{shift})
	err := &ApplyError{Shifts: p.refused}
	if !errors.Is(err, ErrPending) || slices.ContainsFunc(p.Routes, func(r kernel.Route) bool { return r.To == shift.Remote }) {
		t.Errorf("got %v and routes %v", err, p.Routes)
	}
	equal(t, "shift of 198.18.0.0/24 to 198.18.32.0/24 via c: not in force yet: the backbone does not reach c", err.Error())
}

func TestExports(t *testing.T) {
	p := sample().plan(sampleFacts(), nil)
	const everyone = speaker.Upstream | speaker.PoP | speaker.Customer
	want := map[netip.Prefix]speaker.Advertisement{
		cidr("0.0.0.0/0"):     {Origin: 64512, Audience: speaker.Customer},
		cidr("198.18.0.0/20"): {Origin: 64701, Audience: speaker.Customer},
		cidr("198.18.0.0/24"): {Origin: 64512, Audience: everyone},
		cidr("198.18.2.0/23"): {Origin: 64700, Audience: everyone},
	}
	offers, _ := p.imports.exports(p.secure, nil)
	equal(t, want, offers)

	good := []Announcement{{cidr("198.18.4.0/24"), 64701}, {cidr("198.18.2.0/23"), 64700}}
	want[cidr("198.18.4.0/24")] = speaker.Advertisement{Origin: 64701, Audience: speaker.Upstream}
	for reason, bad := range map[string]Announcement{
		"no secure route covers it":                 {cidr("198.18.0.0/19"), 64701},
		"could not deliver":                         {cidr("2001:db8:100::/48"), 64512},
		"must never be announced":                   {cidr("198.19.255.0/24"), 64512},
		"the tunnel's subnet":                       {cidr("198.19.250.0/24"), 64512},
		"is RPKI-invalid":                           {cidr("198.18.3.0/25"), 64700},
		"contradicts the announcement from AS64512": {cidr("198.18.0.0/24"), 64701},
		"too wide":                                  {cidr("0.0.0.0/0"), 64512},
		"has host bits set":                         {cidr("198.18.5.1/24"), 64701},
		"no origin":                                 {cidr("198.18.5.0/24"), 0},
		"contradicts":                               {cidr("198.18.4.0/24"), 64702},
	} {
		offers, refused := p.imports.exports(p.secure, append(slices.Clone(good), bad))
		equal(t, want, offers)
		if len(refused) != 1 || !strings.Contains(fmt.Sprint(refused[bad]), reason) {
			t.Errorf("got %v, want %q", refused, reason)
		}
	}
}
