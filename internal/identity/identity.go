// Package identity holds who a member of a federation is: its keys, its
// certificate and the roster of the other members.
package identity

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/api"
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
	// Member is this member's entry in Roster.
	Member
	Roster       Roster
	GossipKey    []byte
	WireGuardKey wgtypes.Key

	cert  *x509.Certificate
	key   ed25519.PrivateKey
	roots *x509.CertPool

	mu      sync.Mutex
	trusted map[string]*x509.Certificate // by DER; only those that the CA issued
}

// Load reads a member's directory, as `federation add` made it.
func Load(dir string) (*Identity, error) {
	id, err := load(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("identity: %w; `outrider federation add` makes this directory as DIR/members/NAME", err)
	} else if err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	return id, nil
}

func load(dir string) (*Identity, error) {
	id := &Identity{roots: x509.NewCertPool(), trusted: map[string]*x509.Certificate{}}
	var err error
	if id.cert, id.key, err = readKeyPair(filepath.Join(dir, certFile), filepath.Join(dir, keyFile)); err != nil {
		return nil, err
	}
	ca, err := readPEM(filepath.Join(dir, caFile), x509.ParseCertificate)
	if err != nil {
		return nil, err
	}
	id.roots.AddCert(ca)
	if _, err := id.trust(id.cert.Raw); err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, certFile), err)
	}
	if id.GossipKey, err = readLine(filepath.Join(dir, gossipKeyFile), parseGossipKey); err != nil {
		return nil, err
	}
	if id.WireGuardKey, err = readLine(filepath.Join(dir, wireGuardKeyFile), parse.WireGuardKey); err != nil {
		return nil, err
	}
	if id.Roster, err = ReadRoster(filepath.Join(dir, rosterFile)); err != nil {
		return nil, err
	}
	id.Roster.Fingerprint = sha256.Sum256(ca.Raw)
	subject := SubjectOf(id.cert)
	id.Member, _ = id.Roster.Member(subject.Name)
	if id.Subject != subject || id.PublicKey != id.WireGuardKey.PublicKey() {
		return nil, fmt.Errorf("%s has no member %s with this directory's operator, roles and WireGuard key; copy it again from the federation's directory",
			filepath.Join(dir, rosterFile), subject.Name)
	}
	return id, nil
}

// Sign signs content with the member's key.
func (id *Identity) Sign(content []byte) (certificate, signature []byte) {
	return id.cert.Raw, ed25519.Sign(id.key, content)
}

// Verify checks that a member of the federation signed content.
func (id *Identity) Verify(content, certificate, signature []byte) (Subject, error) {
	cert, err := id.trust(certificate)
	if err != nil {
		return Subject{}, err
	}
	key, ok := cert.PublicKey.(ed25519.PublicKey)
	if !ok || !ed25519.Verify(key, content, signature) {
		return Subject{}, fmt.Errorf("the signature is not %s's", cert.Subject.CommonName)
	}
	return SubjectOf(cert), nil
}

func (id *Identity) trust(der []byte) (*x509.Certificate, error) {
	id.mu.Lock()
	defer id.mu.Unlock()
	if cert := id.trusted[string(der)]; cert != nil && time.Now().Before(cert.NotAfter) {
		return cert, nil
	}
	cert, err := x509.ParseCertificate(der)
	if err == nil {
		_, err = cert.Verify(x509.VerifyOptions{Roots: id.roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	}
	if err != nil {
		return nil, fmt.Errorf("not a valid certificate of this federation: %w", err)
	}
	id.trusted[string(der)] = cert
	return cert, nil
}

// TLS returns the settings for either end of a connection to the coordinator.
// Each end accepts only members, and a client accepts only a coordinator.
func (id *Identity) TLS() *tls.Config {
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{id.cert.Raw}, PrivateKey: id.key, Leaf: id.cert}},
		RootCAs:      id.roots,
		ServerName:   api.CoordinatorName,
		ClientCAs:    id.roots,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}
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
