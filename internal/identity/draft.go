package identity

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/textfile"
)

// draft is the CA's next bulletin.
type draft struct {
	Roster
	ca   *Authority
	next *api.Bulletin
	// last is the bulletin before it, and after write the one that it became.
	last       *edition
	gossipKeys [][]byte
}

// BulletinFile is where a federation's directory, or a member's, has its bulletin.
func BulletinFile(dir string) string { return filepath.Join(dir, bulletinFile) }

// amend changes the federation in dir and writes its next bulletin.
func amend(dir string, change func(*draft) error) error {
	lock, err := lockDir(dir)
	if err != nil {
		return explainMissing(dir, err)
	}
	defer lock.Close()
	d, err := openDraft(dir)
	if err != nil {
		return err
	}
	if err := change(d); err != nil {
		return err
	}
	return d.write(dir)
}

func openDraft(dir string) (*draft, error) {
	ca, err := LoadAuthority(dir)
	if err != nil {
		return nil, err
	}
	d := &draft{Roster: ca.Roster, ca: ca}
	if d.last, err = readEdition(BulletinFile(dir), ca.cert); errors.Is(err, fs.ErrNotExist) {
		return d, d.first(dir)
	} else if err != nil {
		return nil, err
	}
	d.next = proto.CloneOf(d.last.Bulletin)
	d.next.Serial++
	if d.gossipKeys = unsealKeys(d.next.GetAuthorityGossipKeys(), sealKeyOf(ca.key)); d.gossipKeys == nil {
		return nil, fmt.Errorf("%s holds no gossip key for the CA", BulletinFile(dir))
	}
	// Whoever was taken out of federation.yaml by hand must not come back with its name.
	d.revoke(func(c *api.IssuedCertificate) bool {
		_, listed := d.Member(ids.PoP(c.GetMember()))
		return !listed
	})
	return d, nil
}

// first starts the bulletins of a federation that was made without one, and so kept no record of its certificates.
func (d *draft) first(dir string) error {
	key, err := readLine(filepath.Join(dir, gossipKeyFile), parseGossipKey)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is missing, and with it all revocations; copy the newest back from a member's state_dir", BulletinFile(dir))
	} else if err != nil {
		return err
	}
	d.last, d.next, d.gossipKeys = &edition{}, &api.Bulletin{Serial: 1}, [][]byte{key}
	for _, m := range d.Members {
		d.next.Certificates = append(d.next.Certificates,
			&api.IssuedCertificate{Member: string(m.Name), Expires: timestamppb.New(d.ca.Expires()), SealKey: m.PublicKey[:]})
	}
	return nil
}

func (d *draft) certify(s Subject, key ed25519.PublicKey, sealKey []byte) (*x509.Certificate, error) {
	cert, err := issue(memberTemplate(s, d.next.GetSerial()), d.ca.cert, key, d.ca.key)
	if err != nil {
		return nil, err
	}
	d.next.Certificates = append(d.next.Certificates,
		&api.IssuedCertificate{Member: string(s.Name), Number: d.next.GetSerial(), Expires: timestamppb.New(cert.NotAfter), SealKey: sealKey, Key: key})
	return cert, nil
}

// revoke revokes the certificates that match, and takes the gossip key away from them.
func (d *draft) revoke(match func(*api.IssuedCertificate) bool) {
	for _, c := range d.next.GetCertificates() {
		if !c.GetRevoked() && match(c) {
			c.Revoked, d.next.RevocationSerial = true, d.next.GetSerial()
			d.rotate()
		}
	}
}

func (d *draft) rotate() {
	if d.next.GetRotationSerial() == d.next.GetSerial() {
		return
	}
	key := make([]byte, gossipKeySize)
	_, _ = rand.Read(key) // never fails
	d.gossipKeys = append([][]byte{key}, d.gossipKeys[:min(1, len(d.gossipKeys))]...)
	d.next.RotationSerial, d.next.Rotated = d.next.GetSerial(), timestamppb.Now()
}

func (d *draft) sign() (_ *edition, err error) {
	d.writeInto(d.next)
	// The year's margin is for wrong clocks, the CA's too.
	longAgo := time.Now().AddDate(-1, 0, 0)
	d.next.Certificates = slices.DeleteFunc(d.next.Certificates, func(c *api.IssuedCertificate) bool { return c.GetExpires().AsTime().Before(longAgo) })
	for _, c := range d.next.GetCertificates() {
		if c.GossipKeys = nil; !c.GetRevoked() {
			if c.GossipKeys, err = sealKeys(d.gossipKeys, c.GetSealKey()); err != nil {
				return nil, fmt.Errorf("the gossip key cannot be sealed to %s: %w", c.GetMember(), err)
			}
		}
	}
	if d.next.AuthorityGossipKeys, err = sealKeys(d.gossipKeys, sealKeyOf(d.ca.key).PublicKey().Bytes()); err != nil {
		return nil, err
	}
	signed := new(api.Signed)
	if signed.Payload, err = proto.Marshal(d.next); err != nil {
		return nil, err
	}
	signed.Certificate, signed.Signature = d.ca.Sign(contentOf(d.next, signed.GetPayload()))
	return openBulletin(signed, d.ca.cert)
}

func (d *draft) write(dir string) (err error) {
	if d.last, err = d.sign(); err != nil {
		return err
	}
	// The bulletin goes first, so that no serial is used twice. If the roster then fails, the command can run again.
	if err := d.last.writeTo(dir); err != nil {
		return err
	}
	// Without this file, a lost bulletin cannot be taken for a federation that never had one.
	if err := os.Remove(filepath.Join(dir, gossipKeyFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, m := range d.Members {
		// A member's directory may have been moved to its host.
		if err := d.last.writeTo(MemberDir(dir, m.Name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("the change is made, but %s's directory lacks it; copy %s and %s there: %w", m.Name, bulletinFile, rosterFile, err)
		}
	}
	return nil
}

func (e *edition) writeTo(dir string) error {
	if err := textfile.Write(BulletinFile(dir), e.file(), 0o644); err != nil {
		return err
	}
	return textfile.Write(filepath.Join(dir, rosterFile), e.roster.marshal(), 0o644)
}
