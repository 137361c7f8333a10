package identity

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"sync"
	"time"

	"outrider/api"
)

// ErrRevoked says that the CA has revoked a certificate, or that its holder is not on the roster.
var ErrRevoked = errors.New("revoked")

const (
	// maxCertificateSize is four times that of a real one.
	maxCertificateSize = 2 << 10
	maxCached          = 4 * maxMembers
)

// Sign signs content with the member's key.
func (id *Identity) Sign(content []byte) (certificate, signature []byte) {
	own := id.own.Load()
	return own.cert.Raw, ed25519.Sign(own.key, content)
}

// Verify checks that a present member of the federation, or its CA, signed content.
func (id *Identity) Verify(content, certificate, signature []byte) (Subject, error) {
	cert, err := id.trusted.check(certificate, id.roots)
	if err != nil {
		return Subject{}, err
	}
	if !signedBy(cert, content, signature) {
		return Subject{}, fmt.Errorf("the signature is not %s's", cert.Subject.CommonName)
	}
	if err := id.edition.Load().accepts(cert); err != nil {
		return Subject{}, err
	}
	return SubjectOf(cert), nil
}

func signedBy(cert *x509.Certificate, content, signature []byte) bool {
	key, ok := cert.PublicKey.(ed25519.PublicKey)
	return ok && ed25519.Verify(key, content, signature)
}

// CheckPeer says why the other end of a connection is no member, or no longer one.
func (id *Identity) CheckPeer(peer *x509.Certificate) error {
	if peer == nil {
		return errors.New("the peer has no certificate")
	}
	_, err := id.CheckCertificate(peer.Raw)
	return err
}

// CheckCertificate says which present member a certificate is of. It does not show that the sender holds the key.
func (id *Identity) CheckCertificate(der []byte) (Subject, error) {
	cert, err := id.trusted.check(der, id.roots)
	if err != nil {
		return Subject{}, err
	} else if cert.IsCA {
		return Subject{}, errors.New("the CA's certificate is no member's")
	}
	if err := id.edition.Load().accepts(cert); err != nil {
		return Subject{}, err
	}
	return SubjectOf(cert), nil
}

// DeedRevoked says whether the CA has taken back its word for a customer's owner key.
func (id *Identity) DeedRevoked(owner ed25519.PublicKey) bool {
	e := id.edition.Load()
	return e != nil && e.revokedOwners[string(owner)]
}

// TLS returns the settings for either end of a connection to a coordinator, also from another.
// Each end accepts only present members, and a client accepts only a coordinator.
func (id *Identity) TLS() *tls.Config {
	present := func() *tls.Certificate {
		own := id.own.Load()
		return &tls.Certificate{Certificate: [][]byte{own.cert.Raw}, PrivateKey: own.key, Leaf: own.cert}
	}
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return present(), nil },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return present(), nil },
		RootCAs:              id.roots,
		ServerName:           api.CoordinatorName,
		ClientCAs:            id.roots,
		ClientAuth:           tls.RequireAndVerifyClientCert,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 {
				return errors.New("the peer has no certificate")
			}
			return id.CheckPeer(state.PeerCertificates[0])
		},
	}
}

func poolOf(ca *x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(ca)
	return pool
}

// certificateCache saves checking the CA's signature on every message. It knows nothing of revocation.
type certificateCache struct {
	mu    sync.Mutex
	byDER map[string]*x509.Certificate
}

func (c *certificateCache) check(der []byte, roots *x509.CertPool) (*x509.Certificate, error) {
	c.mu.Lock()
	cert := c.byDER[string(der)]
	c.mu.Unlock()
	if cert != nil && time.Now().Before(cert.NotAfter) {
		return cert, nil
	}
	cert, err := checkCertificate(der, roots)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byDER == nil || len(c.byDER) >= maxCached {
		c.byDER = map[string]*x509.Certificate{}
	}
	c.byDER[string(der)] = cert
	return cert, nil
}

func checkCertificate(der []byte, roots *x509.CertPool) (*x509.Certificate, error) {
	if len(der) > maxCertificateSize {
		return nil, fmt.Errorf("not a valid certificate of this federation: it is over %d bytes", maxCertificateSize)
	}
	// The certificate points into what it was parsed from, and the caller may reuse that.
	cert, err := x509.ParseCertificate(append([]byte(nil), der...))
	if err == nil {
		_, err = cert.Verify(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	}
	if err != nil {
		return nil, fmt.Errorf("not a valid certificate of this federation: %w", err)
	}
	return cert, nil
}
