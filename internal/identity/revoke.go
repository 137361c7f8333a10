package identity

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"slices"
	"time"

	"outrider/api"
	"outrider/internal/ids"
)

// Remove takes a member off the roster, revokes all its certificates and replaces the gossip key.
func Remove(dir string, name ids.PoP) error {
	return amend(dir, func(d *draft) error {
		if _, listed := d.Member(name); !listed {
			return fmt.Errorf("the federation has no member named %s", name)
		}
		d.Members = slices.DeleteFunc(d.Members, func(m Member) bool { return m.Name == name })
		d.revoke(func(c *api.IssuedCertificate) bool { return c.GetMember() == string(name) })
		return nil
	})
}

// RevokeCertificate revokes one of a member's certificates, with any other of the same key, and replaces the gossip key.
func RevokeCertificate(dir string, name ids.PoP, number uint64) error {
	return amend(dir, func(d *draft) error {
		all := d.next.GetCertificates()
		i := slices.IndexFunc(all, func(c *api.IssuedCertificate) bool { return c.GetMember() == string(name) && c.GetNumber() == number })
		if i < 0 {
			return fmt.Errorf("%s has no certificate %d; `outrider federation list` shows their numbers", name, number)
		} else if all[i].GetRevoked() {
			return fmt.Errorf("%s's certificate %d is revoked already", name, number)
		}
		d.revoke(func(c *api.IssuedCertificate) bool {
			return c == all[i] || len(c.GetKey()) > 0 && bytes.Equal(c.GetKey(), all[i].GetKey())
		})
		return nil
	})
}

// RevokeDeeds revokes every deed of a customer's owner key, for good.
func RevokeDeeds(dir string, owner ed25519.PublicKey) error {
	return amend(dir, func(d *draft) error {
		if !d.last.revokedOwners[string(owner)] {
			d.next.RevokedOwners = append(d.next.RevokedOwners, owner)
		}
		return nil
	})
}

// RotateGossip replaces the gossip key.
func RotateGossip(dir string) error {
	return amend(dir, func(d *draft) error {
		d.rotate()
		return nil
	})
}

// Ledger is what a CA has issued and revoked.
type Ledger struct {
	Roster Roster
	// Serial is that of the newest bulletin.
	Serial        uint64
	Certificates  []Certificate
	RevokedOwners []ed25519.PublicKey
}

// Certificate is the CA's record of one.
type Certificate struct {
	Member ids.PoP
	// Number is zero for one from before the first bulletin. Its end is not known, so Expires is the CA's.
	Number  uint64
	Expires time.Time
	Revoked bool
}

// ReadLedger reads a federation's directory.
func ReadLedger(dir string) (Ledger, error) {
	d, err := openDraft(dir)
	if err != nil {
		return Ledger{}, err
	}
	l := Ledger{Roster: d.Roster, Serial: d.last.GetSerial()}
	b := d.last.Bulletin
	if b == nil {
		b = d.next
	}
	for _, c := range b.GetCertificates() {
		l.Certificates = append(l.Certificates, Certificate{ids.PoP(c.GetMember()), c.GetNumber(), c.GetExpires().AsTime(), c.GetRevoked()})
	}
	for _, owner := range b.GetRevokedOwners() {
		l.RevokedOwners = append(l.RevokedOwners, owner)
	}
	return l, nil
}
