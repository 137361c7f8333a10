package message

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/parse"
)

// Protection says when all PoPs attract a prefix.
type Protection string

// The protections.
const (
	// OnDemand leaves announcing to the prefix's own PoPs until an order comes.
	OnDemand Protection = "on-demand"
	Always   Protection = "always"
)

// ParseProtection reads a protection in any case.
func ParseProtection(text string) (Protection, error) {
	switch protection := Protection(strings.ToLower(text)); protection {
	case OnDemand, Always:
		return protection, nil
	default:
		return "", fmt.Errorf("%q is not a protection; use always or on-demand", text)
	}
}

// The most that one request may name.
const (
	MaxCustomerPoPs     = 8
	MaxCustomerPrefixes = 100
)

// Request is what a customer wants.
type Request struct {
	Name       string
	Time       time.Time
	Federation identity.Fingerprint
	// WireGuardKey is the customer's public key.
	WireGuardKey wgtypes.Key
	// PoPs may redistribute its routes: the primary, then the backups.
	PoPs []ids.PoP
	// AS is zero, and Prefixes empty, for a customer that wants addresses from the pool.
	AS         ids.ASN
	Prefixes   []netip.Prefix
	Protection Protection
	Mode       Mode
}

// FromPool says whether the customer brings no prefix.
func (r Request) FromPool() bool { return len(r.Prefixes) == 0 }

// Check finds what is wrong with a request in any federation.
func (r Request) Check() error {
	switch {
	case len(r.PoPs) == 0 || len(r.PoPs) > MaxCustomerPoPs:
		return fmt.Errorf("it must name from 1 to %d PoPs", MaxCustomerPoPs)
	case len(r.Prefixes) > MaxCustomerPrefixes:
		return fmt.Errorf("it names more than %d prefixes", MaxCustomerPrefixes)
	case repeats(r.PoPs) || repeats(r.Prefixes):
		return errors.New("it names a PoP or a prefix twice")
	case r.FromPool() != (r.AS == 0):
		return errors.New("it needs both an AS and prefixes, or neither for an address from the pool")
	case r.WireGuardKey == wgtypes.Key{}:
		return errors.New("it has no WireGuard key")
	}
	return nil
}

func repeats[T comparable](values []T) bool {
	for i, value := range values {
		if slices.Contains(values[:i], value) {
			return true
		}
	}
	return false
}

// Deed is the CA's word that the holder of a key owns some prefixes.
type Deed struct {
	Owner    ed25519.PublicKey
	AS       ids.ASN
	Prefixes []netip.Prefix
	Expires  time.Time
	Seal     Seal
}

// Signed returns the deed with the CA's seal.
func (d Deed) Signed(ca Signer) Deed {
	d.Seal = seal(ca, &api.Deed{
		OwnerKey: d.Owner, OriginAs: uint32(d.AS), Prefixes: Map(d.Prefixes, netip.Prefix.String), Expires: timestamppb.New(d.Expires),
	})
	return d
}

// Application is a request with its proofs.
type Application struct {
	Request
	// Seal has the owner's public key in place of a certificate.
	Seal Seal
	// Deed is nil until the CA has vouched.
	Deed *Deed
}

type ownerSigner ed25519.PrivateKey

func (key ownerSigner) Sign(content []byte) (certificate, signature []byte) {
	private := ed25519.PrivateKey(key)
	return private.Public().(ed25519.PublicKey), ed25519.Sign(private, content)
}

// Sign makes an application of the request.
func (r Request) Sign(owner ed25519.PrivateKey) Application {
	return Application{Request: r, Seal: seal(ownerSigner(owner), &api.CustomerRequest{
		Name: r.Name, Time: timestamppb.New(r.Time), Federation: r.Federation[:], WireguardKey: r.WireGuardKey.String(),
		Pops: Map(r.PoPs, func(pop ids.PoP) string { return string(pop) }), OriginAs: uint32(r.AS),
		Prefixes: Map(r.Prefixes, netip.Prefix.String), Protection: string(r.Protection), Mitigation: string(r.Mode),
	})}
}

// Owner returns the key that signed the request.
func (a Application) Owner() ed25519.PublicKey { return a.Seal.Certificate }

// Proto returns the wire form.
func (a Application) Proto() *api.Application {
	wire := &api.Application{Request: a.Seal.Payload, OwnerKey: a.Owner(), Signature: a.Seal.Signature}
	if a.Deed != nil {
		wire.Deed, wire.CaCertificate, wire.DeedSignature = a.Deed.Seal.Payload, a.Deed.Seal.Certificate, a.Deed.Seal.Signature
	}
	return wire
}

// ParseApplication decodes an application and checks its owner's signature. Who that is, only Verify tells.
func ParseApplication(wire *api.Application) (Application, error) {
	var request api.CustomerRequest
	if len(wire.GetOwnerKey()) != ed25519.PublicKeySize ||
		!ed25519.Verify(wire.GetOwnerKey(), signedContent(&request, wire.GetRequest()), wire.GetSignature()) {
		return Application{}, errors.New("request: it was changed after the customer signed it")
	}
	var d decoder
	d.fail(proto.Unmarshal(wire.GetRequest(), &request))
	a := Application{
		Request: Request{
			Name: decoded(&d, parse.Name[string])(request.GetName()), Time: d.time(request.GetTime()),
			WireGuardKey: decoded(&d, parse.WireGuardKey)(request.GetWireguardKey()),
			PoPs:         Map(request.GetPops(), decoded(&d, parse.Name[ids.PoP])),
			AS:           ids.ASN(request.GetOriginAs()), Prefixes: Map(request.GetPrefixes(), d.prefix),
			Protection: decoded(&d, ParseProtection)(request.GetProtection()), Mode: decoded(&d, ParseMode)(request.GetMitigation()),
		},
		Seal: Seal{Payload: wire.GetRequest(), Certificate: wire.GetOwnerKey(), Signature: wire.GetSignature()},
	}
	copy(a.Federation[:], request.GetFederation())
	d.fail(a.Check())
	if len(wire.GetDeed()) > 0 {
		var deed api.Deed
		d.fail(proto.Unmarshal(wire.GetDeed(), &deed))
		a.Deed = &Deed{
			Owner: deed.GetOwnerKey(), AS: ids.ASN(deed.GetOriginAs()), Prefixes: Map(deed.GetPrefixes(), d.prefix), Expires: d.time(deed.GetExpires()),
			Seal: Seal{Payload: wire.GetDeed(), Certificate: wire.GetCaCertificate(), Signature: wire.GetDeedSignature()},
		}
	}
	return a, d.result("request")
}

// Verify checks that the application is for this federation, and comes from the owner of all that it names.
func (a Application) Verify(v Verifier, federation identity.Fingerprint, now time.Time) error {
	switch {
	case a.Federation != federation:
		return errors.New("it was made for another federation")
	case a.FromPool():
		return nil
	case a.Deed == nil:
		return errors.New("the federation's CA has not vouched for its prefixes; run `outrider federation vouch` on it")
	}
	if signer, err := open(v, a.Deed.Seal.Proto(), new(api.Deed)); err != nil || !signer.Authority {
		return errors.New("its deed is not signed by the federation's CA")
	}
	return a.Deed.Covers(a, now)
}

// Covers says why the deed does not back an application, whoever signed it.
func (d Deed) Covers(a Application, now time.Time) error {
	switch {
	case !bytes.Equal(d.Owner, a.Owner()):
		return errors.New("its deed is for another owner's key")
	case d.AS != a.AS:
		return fmt.Errorf("its deed is for %s, not %s", d.AS, a.AS)
	case !now.Before(d.Expires):
		return fmt.Errorf("its deed ended on %s; the CA must vouch again", d.Expires.Format(time.DateOnly))
	}
	for _, prefix := range a.Prefixes {
		if !slices.ContainsFunc(d.Prefixes, func(owned netip.Prefix) bool { return Covers(owned, prefix) }) {
			return fmt.Errorf("its deed does not cover %s", prefix)
		}
	}
	return nil
}
