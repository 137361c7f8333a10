package identity

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"
)

// Authority is a federation's CA with its key.
type Authority struct {
	Roster Roster

	cert *x509.Certificate
	key  ed25519.PrivateKey
}

// LoadAuthority reads a federation's directory, as Init made it.
func LoadAuthority(dir string) (*Authority, error) {
	roster, err := ReadRoster(filepath.Join(dir, rosterFile))
	if err != nil {
		return nil, explainMissing(dir, err)
	}
	cert, key, err := readKeyPair(filepath.Join(dir, caFile), filepath.Join(dir, caKeyFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; give the directory that `outrider federation init` made, not a member's", err)
	} else if err != nil {
		return nil, err
	}
	roster.Fingerprint = sha256.Sum256(cert.Raw)
	return &Authority{Roster: roster, cert: cert, key: key}, nil
}

// Sign signs content with the CA's key.
func (a *Authority) Sign(content []byte) (certificate, signature []byte) {
	return a.cert.Raw, ed25519.Sign(a.key, content)
}

// Expires is when members stop trusting what the CA signed.
func (a *Authority) Expires() time.Time { return a.cert.NotAfter }

func explainMissing(dir string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s holds no federation; make one with `outrider federation init`", dir)
	}
	return err
}
