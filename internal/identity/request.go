package identity

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/parse"
	"outrider/internal/textfile"
)

// The files of a member's directory between its request and the answer.
const (
	requestFile          = "request.pem"
	nextKeyFile          = "next-key.pem"
	nextWireGuardKeyFile = "next-wireguard.key"
)

const endorsementContext = "outrider renewal\x00"

// Request is a member's wish for a certificate.
type Request struct {
	// Member is what it asks to be.
	Member
	key  ed25519.PublicKey
	wire *api.JoinRequest
}

// KeyFingerprint lets the CA's holder check with the member that the request is its own.
func (r Request) KeyFingerprint() Fingerprint { return sha256.Sum256(r.key) }

// RequestFile is where WriteRequest puts the request.
func RequestFile(dir string) string { return filepath.Join(dir, requestFile) }

// Present returns the member whose directory this is, even if its certificate has ended.
func Present(dir string) (m Member, found bool, err error) {
	cert, err := readPEM(filepath.Join(dir, certFile), x509.ParseCertificate)
	if errors.Is(err, fs.ErrNotExist) {
		return Member{}, false, nil
	} else if err != nil {
		return Member{}, false, err
	}
	roster, err := ReadRoster(filepath.Join(dir, rosterFile))
	m, _ = roster.Member(SubjectOf(cert).Name)
	m.Subject = SubjectOf(cert)
	return m, err == nil, err
}

// WriteRequest makes a new key in a member's directory, and a request to certify it. The keys in
// use stay until Join. A second request before then has the same key, so either's answer fits.
func WriteRequest(dir string, m Member, newWireGuardKey bool) (Request, error) {
	if _, err := os.Stat(filepath.Join(dir, caKeyFile)); err == nil {
		return Request{}, fmt.Errorf("%s is a federation's directory; give the member's own", dir)
	}
	alone := Roster{}
	if err := alone.enter(m, 0); err != nil {
		return Request{}, err
	}
	m = alone.Members[0]
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return Request{}, err
	}
	lock, err := lockDir(dir)
	if err != nil {
		return Request{}, err
	}
	defer lock.Close()
	cert, oldKey, err := readKeyPair(filepath.Join(dir, certFile), filepath.Join(dir, keyFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Request{}, err
	} else if cert != nil && SubjectOf(cert).Name != m.Name {
		return Request{}, fmt.Errorf("%s is %s's directory; give %s its own", dir, SubjectOf(cert).Name, m.Name)
	}
	if err := makeNextKeys(dir, newWireGuardKey); err != nil {
		return Request{}, err
	}
	key, wireGuard, err := readNextKeys(dir)
	if err != nil {
		return Request{}, err
	}
	m.PublicKey = wireGuard.PublicKey()
	r := Request{m, key.Public().(ed25519.PublicKey), &api.JoinRequest{Member: m.entry(), SealKey: sealKeyOf(key).PublicKey().Bytes()}}
	if cert != nil {
		r.wire.Endorsement = &api.Signed{Certificate: cert.Raw, Signature: ed25519.Sign(oldKey, r.endorsed())}
	}
	payload, err := proto.Marshal(r.wire)
	if err != nil {
		return Request{}, err
	}
	signed := &api.Signed{Payload: payload, Certificate: r.key, Signature: ed25519.Sign(key, contentOf(r.wire, payload))}
	summary := fmt.Sprintf("A request of %s for a certificate of an Outrider federation, for `outrider federation sign`.", m.Name)
	return r, textfile.Write(RequestFile(dir), requestArmor.encode(summary, signed), 0o644)
}

func (r Request) endorsed() []byte { return append([]byte(endorsementContext), r.key...) }

func makeNextKeys(dir string, newWireGuardKey bool) error {
	missing := func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return errors.Is(err, fs.ErrNotExist)
	}
	files := map[string][]byte{}
	if missing(nextKeyFile) {
		_, key, err := ed25519.GenerateKey(nil)
		if err != nil {
			return err
		}
		files[nextKeyFile] = keyPEM(key)
	}
	if missing(nextWireGuardKeyFile) && (newWireGuardKey || missing(wireGuardKeyFile)) {
		key, err := wgtypes.GeneratePrivateKey()
		if err != nil {
			return err
		}
		files[nextWireGuardKeyFile] = []byte(key.String() + "\n")
	}
	return writeFiles(dir, files)
}

// readNextKeys returns the keys that wait for an answer, or else those in use.
func readNextKeys(dir string) (ed25519.PrivateKey, wgtypes.Key, error) {
	either := func(next, present string) string {
		if _, err := os.Stat(filepath.Join(dir, next)); err == nil {
			return filepath.Join(dir, next)
		}
		return filepath.Join(dir, present)
	}
	name := either(nextKeyFile, keyFile)
	parsed, err := readPEM(name, x509.ParsePKCS8PrivateKey)
	if err != nil {
		return nil, wgtypes.Key{}, err
	}
	key, ok := parsed.(ed25519.PrivateKey)
	if !ok {
		return nil, wgtypes.Key{}, fmt.Errorf("%s is not an Ed25519 key", name)
	}
	wireGuard, err := readLine(either(nextWireGuardKeyFile, wireGuardKeyFile), parse.WireGuardKey)
	return key, wireGuard, err
}

// ReadRequest reads a request, and checks that its sender holds the key in it.
func ReadRequest(name string) (Request, error) {
	var signed api.Signed
	if err := requestArmor.read(name, &signed); err != nil {
		return Request{}, err
	}
	r := Request{key: signed.GetCertificate(), wire: new(api.JoinRequest)}
	if len(signed.GetPayload()) > MaxBulletinSize/16 {
		return Request{}, fmt.Errorf("%s: the request is over %d bytes; ask for fewer prefixes", name, MaxBulletinSize/16)
	}
	if len(r.key) != ed25519.PublicKeySize || !ed25519.Verify(r.key, contentOf(r.wire, signed.GetPayload()), signed.GetSignature()) {
		return Request{}, fmt.Errorf("%s: the request was changed after the member signed it", name)
	}
	f := fields{err: proto.Unmarshal(signed.GetPayload(), r.wire)}
	if r.Member = f.member(r.wire.GetMember()); f.err != nil {
		return Request{}, fmt.Errorf("%s: %w", name, f.err)
	}
	return r, nil
}

// Standing is what the CA knows of a request's sender.
type Standing struct {
	Roster Roster
	// Endorsed says that a valid certificate of the member with the request's name signed it too.
	Endorsed bool
}

// Answer certifies a request's key as the member that grant returns, and writes the file for Join.
// A member with that name is replaced, and its certificates stay valid.
func Answer(dir string, r Request, output string, grant func(Standing) (Member, error)) error {
	var cert *x509.Certificate
	var done *draft
	err := amend(dir, func(d *draft) error {
		done = d
		if slices.ContainsFunc(d.next.GetCertificates(), func(c *api.IssuedCertificate) bool {
			return (bytes.Equal(c.GetKey(), r.key) || bytes.Equal(c.GetSealKey(), r.wire.GetSealKey())) && (c.GetRevoked() || c.GetMember() != string(r.Name))
		}) {
			return fmt.Errorf("the request's key is revoked, or another member's; %s must delete %s if it has one, and make a new request", r.Name, nextKeyFile)
		}
		m, err := grant(Standing{Roster: d.Roster, Endorsed: d.endorses(r)})
		if err != nil {
			return err
		}
		m.Name, m.PublicKey, m.Index = r.Name, r.PublicKey, d.freeIndex()
		place := len(d.Members)
		if i := slices.IndexFunc(d.Members, func(other Member) bool { return other.Name == m.Name }); i >= 0 {
			place, m.Index = i, d.Members[i].Index
			d.Members = slices.Delete(slices.Clone(d.Members), i, i+1)
		}
		if err := d.enter(m, place); err != nil {
			return err
		}
		cert, err = d.certify(m.Subject, r.key, r.wire.GetSealKey())
		return err
	})
	if err != nil {
		return err
	}
	summary := fmt.Sprintf("The certificate of %s in the Outrider federation %s, for `outrider federation join`.", r.Name, done.Fingerprint)
	if err := textfile.Write(output, answerArmor.encode(summary, &api.JoinAnswer{Certificate: cert.Raw, Bulletin: done.last.signed}), 0o644); err != nil {
		return fmt.Errorf("%s is on the roster, but its answer is not written; sign the request again: %w", r.Name, err)
	}
	return nil
}

// endorses also holds for a request whose key is certified already, so that a lost answer can be made again.
func (d *draft) endorses(r Request) bool {
	if slices.ContainsFunc(d.next.GetCertificates(), func(c *api.IssuedCertificate) bool {
		return bytes.Equal(c.GetKey(), r.key) && c.GetMember() == string(r.Name) && !c.GetRevoked()
	}) {
		return true
	}
	e := r.wire.GetEndorsement()
	cert, err := checkCertificate(e.GetCertificate(), poolOf(d.ca.cert))
	return err == nil && SubjectOf(cert).Name == r.Name && d.last.accepts(cert) == nil && signedBy(cert, r.endorsed(), e.GetSignature())
}

// Join installs the CA's answer in the directory that made the request. It refuses
// any federation but the directory's own, and want unless that is zero.
func Join(dir, answerFile string, want Fingerprint) (*Identity, error) {
	var answer api.JoinAnswer
	if err := answerArmor.read(answerFile, &answer); err != nil {
		return nil, err
	}
	lock, err := lockDir(dir)
	if err == nil {
		defer lock.Close()
		err = install(dir, &answer, want)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; give the directory in which `outrider federation request` ran", err)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", answerFile, err)
	}
	return Load(dir)
}

func install(dir string, answer *api.JoinAnswer, want Fingerprint) error {
	key, wireGuard, err := readNextKeys(dir)
	if err != nil {
		return err
	}
	ca, err := readPEM(filepath.Join(dir, caFile), x509.ParseCertificate)
	if errors.Is(err, fs.ErrNotExist) {
		ca, err = x509.ParseCertificate(answer.GetBulletin().GetCertificate())
	}
	if err != nil {
		return err
	}
	e, err := openBulletin(answer.GetBulletin(), ca)
	if err != nil {
		return err
	}
	if want != (Fingerprint{}) && want != e.roster.Fingerprint {
		return fmt.Errorf("it comes from the federation %s, not %s", e.roster.Fingerprint, want)
	}
	if held, err := readEdition(BulletinFile(dir), ca); err == nil && held.GetSerial() > e.GetSerial() {
		e = held
	}
	cert, err := checkCertificate(answer.GetCertificate(), poolOf(ca))
	if err != nil {
		return err
	}
	if name := SubjectOf(cert).Name; !key.Public().(ed25519.PublicKey).Equal(cert.PublicKey) || e.members[name].PublicKey != wireGuard.PublicKey() {
		return fmt.Errorf("it answers a request of %s, but not the newest made in %s", name, dir)
	}
	if err := e.accepts(cert); err != nil {
		return err
	}
	if err := errors.Join(e.writeTo(dir), writeCredentials(dir, ca, keyPair{cert, key}, wireGuard)); err != nil {
		return err
	}
	// These go last, so that the command can run again after a failure.
	for _, name := range []string{nextKeyFile, nextWireGuardKeyFile, requestFile, gossipKeyFile} {
		if err := os.Remove(filepath.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
