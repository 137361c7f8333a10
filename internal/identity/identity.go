// Package identity holds who a member of a federation is: its keys, its
// certificate and the roster of the other members.
package identity

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/parse"
	"outrider/internal/textfile"
)

// The files of a federation's directory and of a member's.
const (
	caFile           = "ca.pem"
	caKeyFile        = "ca-key.pem"
	certFile         = "cert.pem"
	keyFile          = "key.pem"
	gossipKeyFile    = "gossip.key"
	wireGuardKeyFile = "wireguard.key"
	wireGuardPubFile = "wireguard.pub"
	rosterFile       = "federation.yaml"
	bulletinFile     = "bulletin.pem"
)

const (
	rolePoP         = "pop"
	roleCoordinator = "coordinator"
	gossipKeySize   = 32
)

// Subject is what a certificate says of its holder.
type Subject struct {
	Name             ids.PoP
	Operator         ids.Operator
	PoP, Coordinator bool
	// Authority is set for the CA itself.
	Authority bool
}

// SubjectOf reads a certificate: the name is its common name, the operator its
// organisation, and the roles are its organisational units.
func SubjectOf(cert *x509.Certificate) Subject {
	s := Subject{
		Name:        ids.PoP(cert.Subject.CommonName),
		PoP:         slices.Contains(cert.Subject.OrganizationalUnit, rolePoP),
		Coordinator: slices.Contains(cert.Subject.OrganizationalUnit, roleCoordinator),
		Authority:   cert.IsCA,
	}
	if len(cert.Subject.Organization) > 0 {
		s.Operator = ids.Operator(cert.Subject.Organization[0])
	}
	return s
}

// Identity is one member's credentials. It is safe for concurrent use.
type Identity struct {
	// Member is this member's entry in Roster, with the roles of its certificate.
	Member
	// Roster is as it was at the start; see Current.
	Roster       Roster
	WireGuardKey wgtypes.Key

	dir   string
	ca    *x509.Certificate
	roots *x509.CertPool

	// Signing and checking read these without a lock, so that they never wait for the disk.
	own     atomic.Pointer[keyPair]
	edition atomic.Pointer[edition]
	trusted certificateCache

	mu      sync.Mutex // orders changes, and guards the rest
	ring    keyRing
	changed chan struct{}
	// stored is the file that keeps the bulletin, and unstored why it lacks the newest.
	stored   string
	unstored error
	// rosterIgnored says that the directory's federation.yaml holds changes that its bulletin lacks.
	rosterIgnored bool
}

type keyPair struct {
	cert *x509.Certificate
	key  ed25519.PrivateKey
}

// Load reads a member's directory, as `federation add` or `federation join` made it.
func Load(dir string) (*Identity, error) {
	id, err := load(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("identity: %w; `outrider federation add` makes this directory as DIR/members/NAME, or `federation request` and `join` do", err)
	} else if err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	return id, nil
}

func load(dir string) (*Identity, error) {
	cert, key, err := readKeyPair(filepath.Join(dir, certFile), filepath.Join(dir, keyFile))
	if err != nil {
		return nil, err
	}
	id := &Identity{dir: dir}
	if id.ca, err = readPEM(filepath.Join(dir, caFile), x509.ParseCertificate); err != nil {
		return nil, err
	}
	id.roots = poolOf(id.ca)
	if _, err := id.trusted.check(cert.Raw, id.roots); err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, certFile), err)
	}
	id.own.Store(&keyPair{cert, key})
	if id.WireGuardKey, err = readLine(filepath.Join(dir, wireGuardKeyFile), parse.WireGuardKey); err != nil {
		return nil, err
	}
	e, err := id.readDirectory(cert, id.WireGuardKey)
	if err != nil {
		return nil, err
	}
	if e.signed == nil {
		key, err := readLine(filepath.Join(dir, gossipKeyFile), parseGossipKey)
		if err != nil {
			return nil, fmt.Errorf("%s has no %s, and %w", dir, bulletinFile, err)
		}
		id.ring = keyRing{{key: key}}
	}
	if id.startFrom(e); len(id.ring) == 0 {
		return nil, fmt.Errorf("%s has no gossip key for this certificate, which is revoked or newer; copy the newest bulletin, or renew with `outrider federation request`",
			filepath.Join(dir, bulletinFile))
	}
	return id, nil
}

// readDirectory returns the bulletin in the member's directory, or else its bare roster.
func (id *Identity) readDirectory(cert *x509.Certificate, wireGuard wgtypes.Key) (*edition, error) {
	rosterName, bulletinName := filepath.Join(id.dir, rosterFile), filepath.Join(id.dir, bulletinFile)
	roster, err := ReadRoster(rosterName)
	if err != nil {
		return nil, err
	}
	roster.Fingerprint = sha256.Sum256(id.ca.Raw)
	subject := SubjectOf(cert)
	if m, _ := roster.Member(subject.Name); !m.backs(subject) || m.PublicKey != wireGuard.PublicKey() {
		return nil, fmt.Errorf("%s has no member %s with this directory's operator, roles and WireGuard key; copy it again from the federation's directory",
			rosterName, subject.Name)
	}
	e, err := readEdition(bulletinName, id.ca)
	if errors.Is(err, fs.ErrNotExist) {
		return &edition{roster: roster}, nil
	} else if err != nil {
		return nil, err
	}
	id.rosterIgnored = !bytes.Equal(roster.marshal(), e.roster.marshal()) && writtenAfter(rosterName, bulletinName)
	return e, nil
}

func readLine[T any](name string, parse func(string) (T, error)) (T, error) {
	var value T
	text, err := textfile.Read(name)
	if err != nil {
		return value, err
	}
	if value, err = parse(string(bytes.TrimSpace(text))); err != nil {
		return value, fmt.Errorf("%s: %w", name, err)
	}
	return value, nil
}

func readPEM[T any](name string, parseDER func([]byte) (T, error)) (T, error) {
	return readLine(name, func(text string) (T, error) {
		block, _ := pem.Decode([]byte(text))
		if block == nil {
			var zero T
			return zero, errors.New("not a PEM file")
		}
		return parseDER(block.Bytes)
	})
}

func readKeyPair(certName, keyName string) (*x509.Certificate, ed25519.PrivateKey, error) {
	cert, err := readPEM(certName, x509.ParseCertificate)
	if err != nil {
		return nil, nil, err
	}
	parsed, err := readPEM(keyName, x509.ParsePKCS8PrivateKey)
	if err != nil {
		return nil, nil, err
	}
	key, ok := parsed.(ed25519.PrivateKey)
	if !ok || !key.Public().(ed25519.PublicKey).Equal(cert.PublicKey) {
		return nil, nil, fmt.Errorf("%s is not the Ed25519 key of %s", keyName, certName)
	}
	return cert, key, nil
}

func parseGossipKey(text string) ([]byte, error) {
	key, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(key) != gossipKeySize {
		return nil, fmt.Errorf("not %d bytes in base64", gossipKeySize)
	}
	return key, nil
}
