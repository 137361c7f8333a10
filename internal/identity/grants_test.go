package identity_test

import (
	"crypto/sha256"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/testenv"
)

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestGrantsAndPoolsReachEveryMember(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	b := pop("b", "192.0.2.2")
	b.BackboneIP, b.Prefixes = netip.MustParseAddrPort("[2001:db8::2]:31000"), prefixes("198.18.1.0/24")
	testenv.Equal(t, identity.Add(dir, b), nil)
	testenv.Equal(t, identity.AddPool(dir, netip.MustParsePrefix("2001:db8:9::/48")), nil)
	testenv.Equal(t, must(identity.Grant(dir, "b", prefixes("2001:db8:1::/48", "198.18.1.0/24"))), prefixes("198.18.1.0/24", "2001:db8:1::/48"))
	must(identity.Revoke(dir, "b", prefixes("198.18.1.0/24")))

	roster := must(identity.Load(identity.MemberDir(dir, "a"))).Roster
	got, _ := roster.Member("b")
	testenv.Equal(t, got.BackboneIP, b.BackboneIP)
	testenv.Equal(t, got.Prefixes, prefixes("2001:db8:1::/48"))
	testenv.Equal(t, roster.Pools, prefixes("2001:db8:9::/48"))
	testenv.Equal(t, must(identity.ReadRoster(filepath.Join(dir, "federation.yaml"))), roster)
}

func TestTheFingerprintIsTheCAsAlsoWhereTheRosterHasNone(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	certificate, _ := must(identity.LoadAuthority(dir)).Sign(nil)
	want := identity.Fingerprint(sha256.Sum256(certificate))
	for _, holder := range []string{dir, identity.MemberDir(dir, "a")} {
		roster := filepath.Join(holder, "federation.yaml")
		testenv.Equal(t, must(identity.ReadRoster(roster)).Fingerprint, want)
		rewrite(t, roster, roster, strings.NewReplacer("fingerprint:", "#"))
	}
	testenv.Equal(t, must(identity.Load(identity.MemberDir(dir, "a"))).Roster.Fingerprint, want)
	testenv.Equal(t, identity.Add(dir, pop("b", "192.0.2.2")), nil)
	testenv.Equal(t, must(identity.ReadRoster(filepath.Join(dir, "federation.yaml"))).Fingerprint, want)
	_, err := identity.LoadAuthority(identity.MemberDir(dir, "a"))
	testenv.WantError(t, err, "ca-key.pem", "not a member's")
}

func TestAGrantOrPoolThatClashesChangesNothing(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	b := pop("b", "192.0.2.2")
	b.BackboneIP, b.Prefixes = netip.MustParseAddrPort("198.18.2.1:31000"), prefixes("198.18.1.0/24")
	testenv.Equal(t, identity.Add(dir, b), nil)
	testenv.Equal(t, identity.AddPool(dir, netip.MustParsePrefix("2001:db8:9::/48")), nil)
	before := must(identity.LoadAuthority(dir)).Roster
	for pool, want := range map[string]string{
		"2001:db8:8::/48": "one pool a family", "100.64.0.0/10": "internal prefix", "192.0.2.0/24": "would loop", "198.18.2.0/24": "would loop",
		"198.18.1.128/25": "b's prefix 198.18.1.0/24 overlaps", "198.18.3.0/31": "too small", "224.0.0.0/24": "cannot be a pool",
	} {
		testenv.WantError(t, identity.AddPool(dir, netip.MustParsePrefix(pool)), want)
	}
	for grant, want := range map[string]string{"2001:db8::/32": "overlaps the pool", "0.0.0.0/0": "internal prefix"} {
		_, err := identity.Grant(dir, "a", prefixes(grant))
		testenv.WantError(t, err, want)
	}
	_, err := identity.Grant(dir, "z", nil)
	testenv.WantError(t, err, "no member named z")
	_, err = identity.Revoke(dir, "b", prefixes("198.18.1.0/24", "198.18.1.0/25"))
	testenv.WantError(t, err, "no grant of exactly 198.18.1.0/25")
	testenv.WantError(t, identity.Add(dir, pop("c", "2001:db8:9::1")), "lies in the pool")
	c := pop("c", "192.0.2.3")
	c.BackboneIP = b.BackboneIP
	testenv.WantError(t, identity.Add(dir, c), "already has the backbone address")
	testenv.Equal(t, must(identity.LoadAuthority(dir)).Roster, before)
	testenv.WantError(t, identity.Init(t.TempDir(), identity.Roster{Pools: prefixes("198.18.3.0/24")}), "--as")
}
