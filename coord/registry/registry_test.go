package registry

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func prefixes(texts ...string) []netip.Prefix { return message.Map(texts, netip.MustParsePrefix) }

// office is a registry with PoPs a and b that take customers, c that takes none, and d that was never heard.
type office struct {
	*Registry
	t   *testing.T
	ca  *identity.Authority
	f   Federation
	now time.Time
	// log is what a store would hold.
	log [][]byte
}

func newOffice(t *testing.T) *office {
	dir := identitytest.Dir(t, "a", "b", "c", "d")
	id := must(identity.Load(identity.MemberDir(dir, "a")))
	roster := id.Roster
	roster.Pools = prefixes("198.18.200.0/29", "2001:db8:200::/48")
	for i := range roster.Members {
		roster.Members[i].Address = netip.AddrFrom4([4]byte{198, 19, byte(i), 2})
	}
	roster.Members[2].Prefixes = prefixes("198.18.30.0/24")
	configured := message.ConfiguredCustomer{
		Name: "legacy", WireGuardKey: [32]byte{1}, Addresses: []netip.Addr{netip.MustParseAddr("198.18.240.2")}, Prefixes: prefixes("198.18.40.0/24"),
	}
	return &office{Registry: New(), t: t, ca: must(identity.LoadAuthority(dir)), now: time.Now(), f: Federation{
		Roster: roster, Verifier: id, Enrolments: map[ids.PoP]message.Enrolment{
			"a": {Tunnel: &message.TunnelOffer{Port: 51820, Addresses: prefixes("198.18.240.1/24", "2001:db8:240::1/64"), Configured: []message.ConfiguredCustomer{configured}}},
			"b": {Prefixes: []message.EnrolledPrefix{{Prefix: netip.MustParsePrefix("198.18.50.0/24")}}, Tunnel: &message.TunnelOffer{Port: 51821, Addresses: prefixes("198.18.241.2/29")}},
			"c": {},
		},
	}}
}

// request is newer than all before it, and from the pool where it has no prefix.
func (o *office) request(name string, pops []ids.PoP, owned ...string) message.Request {
	o.now = o.now.Add(time.Second)
	r := message.Request{
		Name: name, Time: o.now, Federation: o.f.Roster.Fingerprint, WireGuardKey: sha256.Sum256([]byte(name)),
		PoPs: pops, Prefixes: prefixes(owned...), Protection: message.OnDemand, Mode: message.Auto,
	}
	if !r.FromPool() {
		r.AS = 65010
	}
	return r
}

func (o *office) signAs(owner string, r message.Request) message.Application {
	seed := sha256.Sum256([]byte(owner))
	a := r.Sign(ed25519.NewKeyFromSeed(seed[:]))
	a.Deed = new(message.Deed{Owner: a.Owner(), AS: r.AS, Prefixes: r.Prefixes, Expires: o.now.AddDate(1, 0, 0)}.Signed(o.ca))
	return a
}

func (o *office) apply(change Change, err error) error {
	if err != nil {
		return err
	}
	o.log = append(o.log, must(json.Marshal(change)))
	return o.Apply(change)
}

func (o *office) try(r message.Request) error {
	return o.apply(o.Enrol(o.now, o.f, o.signAs(r.Name, r), "a"))
}

// enrol returns the customer's pool addresses, then those in each tunnel.
func (o *office) enrol(r message.Request) string {
	o.t.Helper()
	if err := o.try(r); err != nil {
		o.t.Fatal(err)
	}
	c, _ := o.Customer(r.Name)
	return fmt.Sprint(c.Addresses, message.Map(c.Tunnels, func(t message.Tunnel) []netip.Addr { return t.Addresses }))
}

func (o *office) remove(name string) { testenv.Equal(o.t, o.apply(o.Remove(o.now, name)), nil) }

func (o *office) restart() {
	o.Registry = New()
	for _, entry := range o.log {
		var change Change
		testenv.Equal(o.t, json.Unmarshal(entry, &change), nil)
		testenv.Equal(o.t, o.Apply(change), nil)
	}
}

// problems are those of the one customer there is.
func (o *office) problems() string {
	return strings.Join(o.Problems(o.now, o.f, o.Published().Customers...)[0], "\n")
}

var atA, atB, atBoth = []ids.PoP{"a"}, []ids.PoP{"b"}, []ids.PoP{"a", "b"}

func TestAddressesAreUniqueAndKept(t *testing.T) {
	o := newOffice(t)
	testenv.Equal(t, o.enrol(o.request("acme", atA, "2001:db8:1::/48", "198.18.1.0/24")), "[] [[198.18.240.3 2001:db8:240::2]]")
	testenv.Equal(t, o.enrol(o.request("one", atA)), "[198.18.200.1 2001:db8:200::1] [[198.18.240.4 2001:db8:240::3]]")
	testenv.Equal(t, o.enrol(o.request("two", atB)), "[198.18.200.2] [[198.18.241.1]]")
	o.remove("acme")
	o.restart()
	testenv.Equal(t, o.enrol(o.request("one", atA)), "[198.18.200.1 2001:db8:200::1] [[198.18.240.4 2001:db8:240::3]]")
	testenv.Equal(t, o.enrol(o.request("two", atBoth)), "[198.18.200.2] [[198.18.240.3] [198.18.241.1]]")
	testenv.WantError(t, o.try(o.request("one", atBoth)), "PoP b takes no IPv6 customers")
	two, _ := o.Customer("two")
	testenv.Equal(t, two.Tunnels[1].Endpoint.String(), "198.19.1.2:51821")
	testenv.Equal(t, two.Tunnels[1].PublicKey, o.f.Roster.Members[1].PublicKey)
}

func TestAFullPoolOrSubnetRefusesAndARemovedAddressRests(t *testing.T) {
	o := newOffice(t)
	for i, want := range []int{1, 3, 4, 5, 6} {
		testenv.Equal(t, o.enrol(o.request(fmt.Sprint("c", i), atB)), fmt.Sprintf("[198.18.200.%d] [[198.18.241.%d]]", i+1, want))
	}
	testenv.WantError(t, o.try(o.request("c5", atB)), "subnet 198.18.241.0/29 of PoP b is full")
	o.enrol(o.request("c5", atA))
	o.remove("c0")
	o.remove("c1")
	o.restart()
	testenv.WantError(t, o.try(o.request("late", atB)), "pool 198.18.200.0/29 is full", "30 days")
	testenv.WantError(t, o.apply(o.Enrol(o.now, o.f, o.signAs("another", o.request("c0", atB)), "a")), "is full")
	testenv.Equal(t, o.enrol(o.request("c1", atB)), "[198.18.200.2] [[198.18.241.1]]")
	o.now = o.now.Add(Quarantine)
	testenv.Equal(t, o.enrol(o.request("late", atB)), "[198.18.200.1] [[198.18.241.3]]")
	testenv.WantError(t, o.try(o.request("c0", atB)), "is full")
}

func TestOnlyANewerRequestOfTheOwnerChangesACustomer(t *testing.T) {
	o := newOffice(t)
	older, newer := o.request("acme", atBoth, "198.18.1.0/24"), o.request("acme", atA, "198.18.1.0/24")
	shortDeed := o.signAs("acme", newer)
	o.enrol(older)
	o.enrol(newer)
	testenv.Equal(t, must(o.Enrol(o.now.Add(time.Hour), o.f, shortDeed, "b")), Change{})
	testenv.WantError(t, o.try(older), "newer request")
	testenv.WantError(t, o.apply(o.Enrol(o.now, o.f, o.signAs("thief", o.request("acme", atA, "198.18.2.0/24")), "a")), "another owner's key")

	o.now = o.now.AddDate(0, 11, 15)
	testenv.Equal(t, strings.HasPrefix(o.problems(), "its deed ends on"), true)
	o.enrol(newer)
	testenv.Equal(t, must(o.Enrol(o.now, o.f, shortDeed, "a")), Change{})
	testenv.Equal(t, o.problems(), "")

	o.remove("acme")
	o.now = o.now.Add(2 * Quarantine)
	o.restart()
	testenv.WantError(t, o.try(older), "newer request")
	o.enrol(newer)
}

func TestTheTimeOnlyRises(t *testing.T) {
	o := newOffice(t)
	first := o.Published()
	testenv.Equal(t, first.Time.UnixNano(), 0)
	testenv.Equal(t, o.Published() == first, true)
	o.enrol(o.request("acme", atA))
	before := o.Published().Time
	o.now = o.now.Add(-time.Hour)
	o.remove("acme")
	o.restart()
	testenv.Equal(t, o.Published().Time.After(before), true)
	testenv.WantError(t, o.apply(o.Remove(o.now, "acme")), ErrNoCustomer.Error())
}

func TestAPrefixThatClashesIsRefused(t *testing.T) {
	o := newOffice(t)
	o.enrol(o.request("acme", atA, "198.18.0.0/23", "2001:db8:1::/48", "192.0.2.0/24"))
	for prefix, want := range map[string]string{
		"198.18.1.0/24": "customer acme's", "198.18.0.0/22": "customer acme's", "2001:db8::/47": "customer acme's",
		"198.18.30.0/23": "granted to PoP c", "198.18.40.0/25": "customer legacy in the config of PoP a", "198.18.50.0/24": "home prefix of PoP b",
		"198.18.200.0/24": "pool", "100.127.255.0/25": "internal prefix", "198.18.241.0/24": "tunnel subnet of PoP b",
		"198.19.3.0/24": "endpoint of PoP d, so the tunnel would loop", "0.0.0.0/0": "too wide", "2000::/3": "too wide",
		"10.1.0.0/16": "not globally routable", "172.0.0.0/8": "not globally routable", "240.0.0.0/24": "not globally routable",
		"fd00::/48": "not globally routable", "::ffff:198.18.9.0/120": "not globally routable",
	} {
		testenv.WantError(t, o.try(o.request("new", atBoth, prefix)), prefix, want)
	}
	o.f.Roster.Members[0].PoP = false
	testenv.WantError(t, o.try(o.request("new", atB, "198.19.0.0/24")), "address of coordinator a")
	testenv.Equal(t, len(o.Published().Customers), 1)
}

func TestAPoPWithoutAGrantCannotLockAnOwnerOut(t *testing.T) {
	for _, c := range []struct {
		pops         []ids.PoP
		prefix, want string
	}{
		{atB, "198.18.40.0/24", "customer legacy in the config of PoP a"}, {atB, "198.18.240.0/24", "tunnel subnet of PoP a"},
		{atA, "198.18.50.0/23", "home prefix of PoP b"},
	} {
		o := newOffice(t)
		o.enrol(o.request("acme", c.pops, c.prefix))
		if got := o.problems(); !strings.Contains(got, c.want) {
			t.Errorf("%q is not in %q", c.want, got)
		}
	}
	o := newOffice(t)
	testenv.WantError(t, o.try(o.request("legacy", atB)), "name is taken")
	o.enrol(o.request("acme", atB))
	o.f.Enrolments["a"].Tunnel.Configured[0].Name = "acme"
	o.enrol(o.request("acme", atB))
}

func TestARequestThatDoesNotFitIsRefused(t *testing.T) {
	o := newOffice(t)
	acme := o.request("acme", atA, "198.18.1.0/24")
	o.enrol(acme)
	for want, change := range map[string]func(*message.Request){
		"name is taken by a member":        func(r *message.Request) { r.Name = "d" },
		"name is taken by customer legacy": func(r *message.Request) { r.Name = "legacy" },
		"key is taken by customer acme":    func(r *message.Request) { r.WireGuardKey = acme.WireGuardKey },
		"key is taken by customer legacy":  func(r *message.Request) { r.WireGuardKey = [32]byte{1} },
		"key is taken by member c":         func(r *message.Request) { r.WireGuardKey = o.f.Roster.Members[2].PublicKey },
		"no PoP named z":                   func(r *message.Request) { r.PoPs = []ids.PoP{"a", "z"} },
		"PoP c takes no customers":         func(r *message.Request) { r.PoPs = []ids.PoP{"a", "c"} },
		"PoP d has not been heard":         func(r *message.Request) { r.PoPs = []ids.PoP{"d"} },
		"PoP b takes no IPv6":              func(r *message.Request) { r.Prefixes = prefixes("2001:db8:2::/48") },
		"federation's own AS":              func(r *message.Request) { r.AS = identitytest.AS },
		"is reserved":                      func(r *message.Request) { r.AS = 23456 },
		"another federation":               func(r *message.Request) { r.Federation[0]++ },
		"in the future":                    func(r *message.Request) { r.Time = r.Time.Add(2 * clockSlack) },
	} {
		r := o.request("new", atBoth, "198.18.2.0/24")
		change(&r)
		testenv.WantError(t, o.try(r), want)
	}
	o.f.Enrolments["b"].Tunnel.Addresses = prefixes("198.18.240.129/25")
	testenv.WantError(t, o.try(o.request("new", atBoth)), "subnets of PoPs a and b overlap")
	o.f.Roster.Pools = nil
	testenv.WantError(t, o.try(o.request("new", atA)), "has no pool")
}

func TestAPoPsEnrolmentOfACustomersPrefixIsNoClash(t *testing.T) {
	o := newOffice(t)
	o.enrol(o.request("acme", atA, "198.18.1.0/24"))
	a := o.f.Enrolments["a"]
	a.Prefixes = []message.EnrolledPrefix{{Prefix: netip.MustParsePrefix("198.18.1.0/24")}}
	o.f.Enrolments["a"] = a
	o.enrol(o.request("acme", atA, "198.18.0.0/23"))
	o.remove("acme")
	o.enrol(o.request("heir", atB, "198.18.1.0/24"))
}

func TestAPoPAndTheRegistryHaveLimits(t *testing.T) {
	o := newOffice(t)
	for i := range maxHomePrefixes / message.MaxCustomerPrefixes {
		var owned []string
		for j := range message.MaxCustomerPrefixes {
			owned = append(owned, fmt.Sprintf("2001:db8:a%x%02x::/48", i, j))
		}
		o.enrol(o.request(fmt.Sprint("c", i), atA, owned...))
		o.enrol(o.request(fmt.Sprint("c", i), atA, owned...))
	}
	testenv.WantError(t, o.try(o.request("more", atA, "198.18.1.0/24")), "901 home prefixes")
	o.records["filler"] = Record{Name: "filler", Customer: make([]byte, maxRegistrySize)}
	testenv.WantError(t, o.try(o.request("more", atB, "198.18.1.0/24")), "registry is full")
}

func TestAChangedTunnelIsReportedAndMendedByEnrollingAgain(t *testing.T) {
	for want, change := range map[string]func(*message.TunnelOffer){
		"now listens on 198.19.1.2:1": func(offer *message.TunnelOffer) { offer.Port = 1 },
		"no longer has the tunnel":    func(offer *message.TunnelOffer) { offer.Addresses = prefixes("198.18.242.1/24") },
		"now uses its tunnel address": func(offer *message.TunnelOffer) {
			offer.Configured = []message.ConfiguredCustomer{{Addresses: []netip.Addr{netip.MustParseAddr("198.18.241.1")}}}
		},
	} {
		o := newOffice(t)
		request := o.request("acme", atBoth)
		before := strings.Fields(o.enrol(request))
		change(o.f.Enrolments["b"].Tunnel)
		if got := o.problems(); !strings.Contains(got, want) {
			t.Errorf("%q is not in %q", want, got)
		}
		after := strings.Fields(o.enrol(request))
		testenv.Equal(t, slices.Equal(after[:2], before[:2]), true)
		testenv.Equal(t, o.problems(), "")
	}
}

func TestRequestsAndGrantsEntitlePoPs(t *testing.T) {
	o := newOffice(t)
	o.enrol(o.request("acme", atBoth, "198.18.0.0/23"))
	for prefix, want := range map[string][]ids.PoP{"198.18.1.0/24": atBoth, "198.18.30.0/24": {"c"}, "198.18.0.0/22": nil, "198.18.50.0/24": nil} {
		testenv.Equal(t, o.Entitled(o.f.Roster, netip.MustParsePrefix(prefix)), want)
	}
}
