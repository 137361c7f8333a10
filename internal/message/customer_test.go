package message_test

import (
	"crypto/ed25519"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

// applicant has a vouched application in a federation of coordinator a and PoP b.
type applicant struct {
	message.Application
	key  ed25519.PrivateKey
	ca   *identity.Authority
	a, b *identity.Identity
}

func newApplicant(t *testing.T) applicant {
	dir := identitytest.Dir(t, "a", "b")
	ca, errCA := identity.LoadAuthority(dir)
	a, errA := identity.Load(identity.MemberDir(dir, "a"))
	b, errB := identity.Load(identity.MemberDir(dir, "b"))
	_, key, errKey := ed25519.GenerateKey(nil)
	if err := errors.Join(errCA, errA, errB, errKey); err != nil {
		t.Fatal(err)
	}
	application := message.Request{
		Name: "acme", Time: time.Now(), Federation: ca.Roster.Fingerprint, WireGuardKey: [32]byte{1}, PoPs: []ids.PoP{"b"}, AS: 65010,
		Prefixes: []netip.Prefix{netip.MustParsePrefix("198.18.1.0/24")}, Protection: message.Always, Mode: message.Manual,
	}.Sign(key)
	application.Deed = new(message.Deed{
		Owner: application.Owner(), AS: 65010, Prefixes: []netip.Prefix{netip.MustParsePrefix("198.18.0.0/23")}, Expires: time.Now().Add(time.Hour),
	}.Signed(ca))
	return applicant{application, key, ca, a, b}
}

// verify checks the wire form as b would.
func (x applicant) verify(wire *api.Application) error {
	parsed, err := message.ParseApplication(wire)
	if err != nil {
		return err
	}
	return parsed.Verify(x.b, x.b.Roster.Fingerprint, time.Now())
}

func TestAnApplicationNeedsItsOwnerAndTheCA(t *testing.T) {
	x, stranger := newApplicant(t), newApplicant(t)
	testenv.Equal(t, x.verify(x.Proto()), nil)
	for want, change := range map[string]func(*message.Request){
		"another federation":           func(r *message.Request) { r.Federation = stranger.Federation },
		"not AS65011":                  func(r *message.Request) { r.AS++ },
		"does not cover 198.18.0.0/22": func(r *message.Request) { r.Prefixes = []netip.Prefix{netip.MustParsePrefix("198.18.0.0/22")} },
		"host bits":                    func(r *message.Request) { r.Prefixes = []netip.Prefix{netip.MustParsePrefix("198.18.1.1/24")} },
		"twice":                        func(r *message.Request) { r.PoPs = []ids.PoP{"b", "B"} },
		"from 1 to 8 PoPs":             func(r *message.Request) { r.PoPs = nil },
		"both an AS and prefixes":      func(r *message.Request) { r.Prefixes = nil },
		"no WireGuard key":             func(r *message.Request) { r.WireGuardKey = [32]byte{} },
		"not a name":                   func(r *message.Request) { r.Name = "../x" },
		"not a protection":             func(r *message.Request) { r.Protection = "" },
	} {
		request := x.Request
		change(&request)
		changed := request.Sign(x.key)
		changed.Deed = x.Deed
		testenv.WantError(t, x.verify(changed.Proto()), want)
	}
	expired, foreign := *x.Deed, *x.Deed
	expired.Expires, foreign.Owner = time.Now(), stranger.Owner()
	for _, c := range []struct {
		deed *message.Deed
		want string
	}{
		{nil, "federation vouch"}, {new(expired.Signed(x.ca)), "deed ended"}, {new(foreign.Signed(x.ca)), "another owner's key"},
		{new(x.Deed.Signed(x.a)), "not signed by the federation's CA"}, {new(x.Deed.Signed(stranger.ca)), "not signed by the federation's CA"},
	} {
		changed := x.Application
		changed.Deed = c.deed
		testenv.WantError(t, x.verify(changed.Proto()), c.want)
	}
	altered := x.Proto()
	altered.Request = append(slices.Clone(altered.GetRequest()), 0x2a, 1, 'a') // one more PoP
	testenv.WantError(t, x.verify(altered), "changed after")
	testenv.WantError(t, x.verify(nil), "changed after")
}

func (x applicant) customer() message.Customer {
	return message.Customer{Application: x.Application, EnrolledBy: "a", Enrolled: time.Now(), Tunnels: []message.Tunnel{{
		PoP: "b", Endpoint: netip.MustParseAddrPort("[2001:db8::2]:51820"), PublicKey: x.b.PublicKey,
		PoPAddresses: []netip.Prefix{netip.MustParsePrefix("198.18.240.1/24")}, Addresses: []netip.Addr{netip.MustParseAddr("198.18.240.2")},
	}}}
}

func TestARegistryCrossesTheWireOnlyFromTheCoordinator(t *testing.T) {
	x := newApplicant(t)
	sent := message.Registry{Time: time.Now(), Customers: []message.Customer{x.customer()}}.Signed(x.a)
	got, err := message.OpenRegistry(x.b, sent.Seal.Proto())
	testenv.Equal(t, err, nil)
	testenv.Equal(t, got, sent)
	_, err = message.OpenRegistry(x.a, sent.Signed(x.b).Seal.Proto())
	testenv.WantError(t, err, "no coordinator")
}

func TestACustomerGetsNoMoreThanItAskedFor(t *testing.T) {
	x := newApplicant(t)
	for want, change := range map[string]func(*api.Customer){
		"do not lead to the PoPs":      func(c *api.Customer) { c.Tunnels[0].Pop = "a" },
		"either prefixes or addresses": func(c *api.Customer) { c.Addresses = []string{"198.18.200.1"} },
		"one a family":                 func(c *api.Customer) { c.Tunnels[0].Addresses = []string{"198.18.240.2", "198.18.240.3"} },
		"without a zone":               func(c *api.Customer) { c.Tunnels[0].Endpoint = "[2001:db8::2%x]:51820" },
	} {
		wire := x.customer().Proto()
		change(wire)
		_, err := message.ParseCustomer(wire)
		testenv.WantError(t, err, want)
	}
}

func TestATunnelOfferCrossesTheWire(t *testing.T) {
	x := newApplicant(t)
	tunnel := x.customer().Tunnels[0]
	sent := message.Enrolment{PoP: "b", Time: time.Now(), Tunnel: &message.TunnelOffer{
		Port: 51820, Addresses: tunnel.PoPAddresses,
		Configured: []message.ConfiguredCustomer{{Name: "legacy", AS: 65011, WireGuardKey: [32]byte{2}, Addresses: tunnel.Addresses, Prefixes: x.Prefixes}},
	}}.Signed(x.b)
	got, err := message.OpenEnrolment(x.a, sent.Seal.Proto())
	testenv.Equal(t, err, nil)
	testenv.Equal(t, got, sent)
}
