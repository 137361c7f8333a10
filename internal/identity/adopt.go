package identity

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"outrider/api"
	"outrider/internal/parse"
	"outrider/internal/textfile"
)

// How long before its end a certificate is reported. A new CA takes longer to arrange.
const (
	certificateNotice = 30 * 24 * time.Hour
	caNotice          = 365 * 24 * time.Hour
)

// Bulletin returns the newest bulletin, or nil. The caller must not change it.
func (id *Identity) Bulletin() *api.Signed {
	if e := id.edition.Load(); e != nil {
		return e.signed
	}
	return nil
}

// Serial returns the newest bulletin's number, or zero.
func (id *Identity) Serial() uint64 {
	if e := id.edition.Load(); e != nil {
		return e.GetSerial()
	}
	return 0
}

// Current returns the newest roster. The caller must not change its lists.
func (id *Identity) Current() Roster {
	if e := id.edition.Load(); e != nil {
		return e.roster
	}
	return id.Roster
}

// Changed returns a channel that is closed at the next change of the bulletin, the roster or the member's certificate.
func (id *Identity) Changed() <-chan struct{} {
	id.mu.Lock()
	defer id.mu.Unlock()
	if id.changed == nil {
		id.changed = make(chan struct{})
	}
	return id.changed
}

func (id *Identity) announce() {
	if id.changed != nil {
		close(id.changed)
		id.changed = nil
	}
}

// startFrom makes an edition the one that the member starts with.
func (id *Identity) startFrom(e *edition) {
	id.edition.Store(e)
	id.Roster = e.roster
	subject := SubjectOf(id.own.Load().cert)
	if m, listed := e.roster.Member(subject.Name); listed {
		id.Member = m
	}
	id.Subject = subject
	if keys := id.unseal(e); keys != nil {
		rotated := e.GetRotated().AsTime()
		if now := time.Now(); rotated.After(now) {
			rotated = now
		}
		id.ring = keyRing(nil).learn(keys, rotated, e.GetRevocationSerial() == e.GetRotationSerial())
	}
}

// Keep takes the bulletin in stateDir if that is newer, and stores later ones there. As that sets
// the fields Member and Roster, call it before sharing the identity. A second call does nothing.
func (id *Identity) Keep(stateDir string) error {
	id.mu.Lock()
	defer id.mu.Unlock()
	name := filepath.Join(stateDir, bulletinFile)
	if id.stored != "" || id.ca == nil {
		return nil
	}
	e, err := readEdition(name, id.ca)
	if err != nil && isAnotherFederations(name) {
		// A node that ran on its own has joined a federation.
		err = os.Rename(name, name+".former")
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; replace it with the federation's newest %s", err, bulletinFile)
	}
	id.stored = name
	switch {
	case e == nil || e.GetSerial() < id.Serial():
		id.store()
	case e.GetSerial() > id.Serial():
		id.startFrom(e)
		id.announce()
	}
	return nil
}

// isAnotherFederations tells a sound bulletin that our CA did not sign from a damaged one.
func isAnotherFederations(name string) bool {
	signed, err := ReadBulletin(name)
	if err != nil {
		return false
	}
	ca, err := x509.ParseCertificate(signed.GetCertificate())
	if err != nil || ca.CheckSignatureFrom(ca) != nil {
		return false
	}
	_, err = openBulletin(signed, ca)
	return err == nil
}

func (id *Identity) store() {
	e := id.edition.Load()
	if id.stored == "" || e.signed == nil {
		return
	}
	if id.unstored = os.MkdirAll(filepath.Dir(id.stored), 0o700); id.unstored == nil {
		id.unstored = textfile.Write(id.stored, e.file(), 0o644)
	}
	// A founder that loses its state_dir must still know that it is no longer alone, or it would start a second cluster.
	if id.Coordinator && len(e.roster.Coordinators()) > 1 {
		name := filepath.Join(id.dir, bulletinFile)
		if own, err := readEdition(name, id.ca); err != nil || own.GetSerial() < e.GetSerial() {
			_ = textfile.Write(name, e.file(), 0o644) // the directory may be read-only; docs/coordinators.md says what to do then
		}
	}
}

func (e *edition) file() []byte {
	return bulletinArmor.encode(fmt.Sprintf("Bulletin %d of the Outrider federation %s.", e.GetSerial(), e.roster.Fingerprint), e.signed)
}

// Adopt takes a bulletin if the CA signed it and it is newer than the present one. It counts even
// if it cannot be stored; Warnings then says so, and tries again.
func (id *Identity) Adopt(signed *api.Signed) (news bool, err error) {
	if present := id.Bulletin(); present != nil && string(present.GetSignature()) == string(signed.GetSignature()) &&
		string(present.GetPayload()) == string(signed.GetPayload()) {
		return false, nil
	}
	e, err := openBulletin(signed, id.ca)
	if err != nil {
		return false, err
	}
	id.mu.Lock()
	defer id.mu.Unlock()
	if e.GetSerial() <= id.Serial() {
		return false, nil
	}
	id.advance(e)
	return true, nil
}

func (id *Identity) advance(e *edition) {
	urgent := e.GetRevocationSerial() > id.Serial() || e.GetRevocationSerial() == e.GetRotationSerial()
	id.ring = id.ring.learn(id.unseal(e), time.Now(), urgent)
	id.edition.Store(e)
	id.store()
	id.announce()
}

// Reload takes a renewed certificate and a newer bulletin from the member's directory.
// After an error, all is as it was.
func (id *Identity) Reload() error {
	if id.dir == "" {
		return nil
	}
	id.mu.Lock()
	defer id.mu.Unlock()
	if err := id.reload(); err != nil {
		return fmt.Errorf("identity: %w", err)
	}
	return nil
}

func (id *Identity) reload() error {
	certName := filepath.Join(id.dir, certFile)
	cert, key, err := readKeyPair(certName, filepath.Join(id.dir, keyFile))
	if err != nil {
		return err
	}
	if _, err := id.trusted.check(cert.Raw, id.roots); err != nil {
		return fmt.Errorf("%s: %w", certName, err)
	}
	if name := SubjectOf(cert).Name; name != id.Name {
		return fmt.Errorf("%s is %s's, and this is %s", certName, name, id.Name)
	}
	wireGuard, err := readLine(filepath.Join(id.dir, wireGuardKeyFile), parse.WireGuardKey)
	if err != nil {
		return err
	}
	e, err := id.readDirectory(cert, wireGuard)
	if err != nil {
		return err
	}
	present := id.edition.Load()
	news := e.GetSerial() > present.GetSerial() || present.signed == nil && string(e.roster.marshal()) != string(present.roster.marshal())
	if !news {
		e = present
	}
	renewed := !cert.Equal(id.own.Load().cert)
	if renewed {
		if err := e.accepts(cert); err != nil {
			return fmt.Errorf("%s: %w", certName, err)
		}
		id.own.Store(&keyPair{cert, key})
	}
	if news || renewed {
		id.advance(e)
	}
	return nil
}

// Warnings returns what the member's operator must see to.
func (id *Identity) Warnings(now time.Time) (warnings []string) {
	own, e := id.own.Load(), id.edition.Load()
	if own == nil {
		return nil
	}
	add := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	if err := e.accepts(own.cert); err != nil {
		add("the other members refuse this one: %v", err)
	} else if m, _ := e.roster.Member(id.Name); m.Subject != id.Subject || m.PublicKey != id.WireGuardKey.PublicKey() ||
		m.GossipAddr() != id.GossipAddr() || m.APIPort != id.APIPort || m.RaftPort != id.RaftPort || m.SCION != id.SCION || m.BackboneIP != id.BackboneIP {
		add("the roster gives this member another operator, role, address or WireGuard key; run `outrider federation join` if you have not, and restart it")
	}
	if end := own.cert.NotAfter; end.Sub(now) < certificateNotice {
		add("this member's certificate is valid until %s; renew it with `outrider federation request`", end.Format(time.DateOnly))
	}
	if end := id.ca.NotAfter; end.Sub(now) < caNotice {
		add("the federation's CA is valid until %s; the members need a new federation by then", end.Format(time.DateOnly))
	}
	id.mu.Lock()
	defer id.mu.Unlock()
	if id.rosterIgnored {
		add("%s differs from %s beside it, and only that counts; publish the federation's newest bulletin", filepath.Join(id.dir, rosterFile), bulletinFile)
	}
	if id.unstored != nil {
		id.store()
	}
	if id.unstored != nil {
		add("bulletin %d is in force, but a restart would forget it: %v", id.Serial(), id.unstored)
	}
	return warnings
}

func writtenAfter(name, other string) bool {
	a, errA := os.Stat(name)
	b, errB := os.Stat(other)
	return errA == nil && errB == nil && a.ModTime().After(b.ModTime())
}
