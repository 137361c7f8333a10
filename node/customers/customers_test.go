package customers

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/sbas"
	"outrider/sbas/tunnel"
)

var (
	now      = time.Now()
	cidr     = netip.MustParsePrefix
	ip       = netip.MustParseAddr
	ownerKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	wgKey    = wgtypes.Key{1: 7}
	b64      = base64.StdEncoding.EncodeToString
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// world is PoP a, which also coordinates, beside b.
type world struct {
	Sources
	ca    *identity.Authority
	other *identity.Identity
	dir   string
}

func newWorld(t *testing.T) *world {
	dir := identitytest.Dir(t, "a", "b")
	id := must(identity.Load(identity.MemberDir(dir, "a")))
	id.Roster.Pools = []netip.Prefix{cidr("198.18.40.0/24")}
	cfg := config.Default()
	cfg.Tunnel.Addresses = []netip.Prefix{cidr("198.19.250.1/24")}
	return &world{
		Sources{Identity: id, Config: cfg, Fits: func(config.Config) error { return nil }},
		must(identity.LoadAuthority(dir)), must(identity.Load(identity.MemberDir(dir, "b"))), dir,
	}
}

// enrol gives a pool address for a /32.
func (w *world) enrol(name, prefix string, pops ...ids.PoP) *message.Customer {
	request := message.Request{
		Name: name, Time: now, Federation: w.Identity.Roster.Fingerprint, WireGuardKey: wgKey.PublicKey(), PoPs: pops,
		Protection: message.Always, Mode: message.Auto,
	}
	customer := message.Customer{Enrolled: now}
	if p := cidr(prefix); p.IsSingleIP() {
		customer.Application, customer.Addresses = request.Sign(ownerKey), []netip.Addr{p.Addr()}
	} else {
		request.AS, request.Prefixes = 65010, []netip.Prefix{p}
		customer.Application = request.Sign(ownerKey)
		customer.Deed = new(message.Deed{Owner: customer.Owner(), AS: 65010, Prefixes: request.Prefixes, Expires: now.AddDate(1, 0, 0)}.Signed(w.ca))
	}
	for i, pop := range pops {
		customer.Tunnels = append(customer.Tunnels, message.Tunnel{
			PoP: pop, Endpoint: netip.MustParseAddrPort("198.19.1.2:51820"), PublicKey: wgKey, Addresses: []netip.Addr{ip(fmt.Sprintf("198.19.%d.2", 250+i))},
		})
	}
	w.Registry.Customers = append(w.Registry.Customers, customer)
	return &w.Registry.Customers[len(w.Registry.Customers)-1]
}

func TestAPoPServesItsOwnCustomersAndKnowsWhoServesTheRest(t *testing.T) {
	w := newWorld(t)
	w.Members = []identity.Member{{Subject: identity.Subject{Name: "b"}, Prefixes: []netip.Prefix{cidr("198.18.0.0/24")}}}
	w.enrol("acme", "198.18.16.0/23", "b", "a")
	w.enrol("birch", "2001:db8:14::/47", "b")
	w.enrol("solo", "198.18.40.1/32", "a")
	m := w.Merge(now)

	testenv.Equal(t, m.Refusals, nil)
	testenv.Equal(t, m.Authorisations, []sbas.Authorisation{
		{Prefix: cidr("198.18.0.0/24"), PoPs: []ids.PoP{"b"}},
		{Prefix: cidr("198.18.16.0/23"), Origin: 65010, PoPs: []ids.PoP{"b", "a"}},
		{Prefix: cidr("2001:db8:14::/47"), Origin: 65010, PoPs: []ids.PoP{"b"}},
		{Prefix: cidr("198.18.40.1/32"), Origin: identitytest.AS, PoPs: []ids.PoP{"a"}},
	})
	testenv.Equal(t, m.Config.Prefixes, []config.Prefix{
		{Prefix: cidr("198.18.16.0/23"), Mode: message.Auto, Customer: "acme", Origin: 65010, Always: true},
		{Prefix: cidr("198.18.40.1/32"), Mode: message.Auto, Customer: "solo"},
	})
	testenv.Equal(t, m.Config.Customers[0], config.Customer{
		Name: "acme", AS: 65010, PublicKey: wgKey.PublicKey(), Addresses: []netip.Addr{ip("198.19.251.2")},
		Password: must(tunnel.SessionPassword(wgKey, w.Identity.PublicKey)),
	})
	var watched []string
	for _, rule := range m.Config.RouteRules(identitytest.AS).Rules {
		watched = append(watched, fmt.Sprint(rule.Prefixes[0], " ", rule.Origins))
	}
	testenv.Equal(t, watched, []string{"198.18.40.0/24 AS64512", "198.18.16.0/23 AS65010"})
}

func TestWhatTheCARevokesCountsNoMore(t *testing.T) {
	w := newWorld(t)
	revoke := func(err error) Merged {
		testenv.Equal(t, err, nil)
		must(w.Identity.Adopt(must(identity.ReadBulletin(identity.BulletinFile(w.dir)))))
		return w.Merge(now)
	}
	owner := w.enrol("acme", "198.18.16.0/23", "b", "a").Owner()
	m := revoke(identity.Remove(w.dir, "b"))
	testenv.Equal(t, m.Authorisations, []sbas.Authorisation{{Prefix: cidr("198.18.16.0/23"), Origin: 65010, PoPs: []ids.PoP{"a"}}})
	testenv.Equal(t, m.Owners, []message.EnrolledPrefix{{Prefix: cidr("198.18.16.0/23"), Origin: 65010, Mode: message.Auto}})
	m = revoke(identity.RevokeDeeds(w.dir, owner))
	testenv.Equal(t, []int{len(m.Authorisations), len(m.Config.Customers), len(m.Refusals)}, []int{0, 0, 1})
}

func TestTheCoordinatorsWordIsNotEnough(t *testing.T) {
	for want, spoil := range map[string]func(*world){
		"has not vouched":    func(w *world) { w.enrol("bad", "198.18.20.0/23", "a").Deed = nil },
		"not signed by the":  func(w *world) { c := w.enrol("bad", "198.18.20.0/23", "a"); *c.Deed = c.Deed.Signed(w.Identity) },
		"does not cover":     func(w *world) { w.enrol("bad", "198.18.20.0/23", "a").Deed = w.Registry.Customers[0].Deed },
		"another federation": func(w *world) { w.enrol("bad", "198.18.40.9/32", "a").Federation[0]++ },
		"in no pool":         func(w *world) { w.enrol("bad", "198.18.16.1/32", "a") },
		"another customer's": func(w *world) { w.enrol("bad", "198.18.40.1/32", "b") },
	} {
		t.Run(want, func(t *testing.T) {
			w := newWorld(t)
			w.enrol("acme", "198.18.16.0/23", "a")
			w.enrol("solo", "198.18.40.1/32", "a")
			spoil(w)
			m := w.Merge(now)
			if len(m.Refusals) != 1 || m.Refusals[0].From != "bad" || !strings.Contains(m.Refusals[0].Reason, want) {
				t.Errorf("refusals: %v", m.Refusals)
			}
			testenv.Equal(t, []int{len(m.Authorisations), len(m.Config.Customers)}, []int{2, 2})
		})
	}
}

func TestOneCustomerThatDoesNotFitCostsNoOther(t *testing.T) {
	w := newWorld(t)
	for i, name := range []string{"first", "bad", "last"} {
		w.enrol(name, fmt.Sprintf("198.18.%d.0/24", i), "a")
	}
	w.Fits = func(cfg config.Config) error {
		if slices.ContainsFunc(cfg.Customers, func(c config.Customer) bool { return c.Name == "bad" }) {
			return errors.New("no room")
		}
		return nil
	}
	m := w.Merge(now)
	testenv.Equal(t, m.Config.Homes(), []netip.Prefix{cidr("198.18.0.0/24"), cidr("198.18.2.0/24")})
	testenv.Equal(t, m.Refusals, []message.Refusal{{Kind: "customer", From: "bad", Reason: "its enrolment is not honoured: no room"}})
}

func TestADeedIsWarnedOfAndThenEnds(t *testing.T) {
	w := newWorld(t)
	ends := w.enrol("acme", "198.18.16.0/23", "a").Deed.Expires
	testenv.Equal(t, w.Merge(now).Warnings, nil)
	late := w.Merge(ends.Add(-time.Minute))
	testenv.Equal(t, []int{len(late.Warnings), len(late.Authorisations)}, []int{1, 1})
	testenv.Equal(t, late.Review, ends)
	testenv.Equal(t, w.Merge(ends).Authorisations, nil)
}

func TestTheFile(t *testing.T) {
	w, name := newWorld(t), filepath.Join(t.TempDir(), File)
	testenv.Equal(t, len(must(Load(name, w.Identity)).Customers), 0)
	w.enrol("acme", "198.18.16.0/23", "a")
	w.Registry.Time = now

	// Format 1, spelt out.
	seal := w.Registry.Signed(w.Identity).Seal
	format1 := fmt.Sprintf(`{"format":1,"registry":{"payload":%q,"certificate":%q,"signature":%q}}`, b64(seal.Payload), b64(seal.Certificate), b64(seal.Signature))
	loaded := must(Load(testenv.File(t, File, format1), w.other))
	testenv.Equal(t, loaded.Customers[0].Prefixes, w.Registry.Customers[0].Prefixes)
	if err := Save(name, loaded); err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, string(must(os.ReadFile(name))), format1)

	if err := Save(name, w.Registry.Signed(w.other)); err != nil {
		t.Fatal(err)
	}
	for _, damaged := range []string{name, testenv.File(t, File, format1[:50])} {
		if _, err := Load(damaged, w.Identity); !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v", err)
		}
	}
	_, err := Load(testenv.File(t, File, `{"format": 2}`), w.Identity)
	testenv.WantError(t, err, "upgrade it")
}

func TestNoCustomerMayHoldAnAddressThatThePoPDependsOn(t *testing.T) {
	w := newWorld(t)
	w.Members, w.Config.RTRServer = []identity.Member{{Subject: identity.Subject{Name: "hq", Coordinator: true}, Address: ip("198.18.1.9")}}, "[2001:db8:1::9]:323"
	w.enrol("first", "198.18.1.0/24", "a")
	w.enrol("second", "2001:db8:1::/48", "a")
	m := w.Merge(now)
	testenv.Equal(t, m.Config.Prefixes, nil)
	testenv.WantError(t, fmt.Errorf("%v", m.Refusals), "the address of member hq")
	testenv.WantError(t, fmt.Errorf("%v", m.Refusals), "the address of the RPKI cache")
}
