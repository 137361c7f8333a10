package identity

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/textfile"
)

const (
	caYears     = 20
	memberYears = 10
	// backdating lets a member whose clock is behind use its certificate at once.
	backdating = 24 * time.Hour
)

// The internal prefixes of a federation that names none.
var (
	DefaultInternal4 = netip.MustParsePrefix("100.127.255.0/24")
	DefaultInternal6 = netip.MustParsePrefix("fd6f:7574:7269::/64")
)

// MemberDir is where Add puts a member's identity.
func MemberDir(dir string, name ids.PoP) string { return filepath.Join(dir, "members", string(name)) }

// Init makes a federation with no members in dir: its CA, gossip key and roster.
// It never overwrites one.
func Init(dir string, roster Roster) error {
	roster.Internal4 = cmp.Or(roster.Internal4, DefaultInternal4)
	roster.Internal6 = cmp.Or(roster.Internal6, DefaultInternal6)
	if err := roster.checkInternal(); err != nil {
		return err
	}
	pools := roster.Pools
	roster.Pools = nil
	for _, pool := range pools {
		if err := roster.addPool(pool); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	lock, err := lockDir(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	for _, name := range []string{caKeyFile, caFile, gossipKeyFile, rosterFile} {
		if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
			return fmt.Errorf("%s already holds a federation's %s; choose another directory", dir, name)
		}
	}
	cert, key, err := issue(&x509.Certificate{
		Subject:  pkix.Name{CommonName: "Outrider federation CA"},
		NotAfter: time.Now().AddDate(caYears, 0, 0), KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
	}, nil, nil)
	if err != nil {
		return err
	}
	block, _ := pem.Decode(cert)
	roster.Fingerprint = sha256.Sum256(block.Bytes)
	gossipKey := make([]byte, gossipKeySize)
	_, _ = rand.Read(gossipKey) // never fails
	return writeFiles(dir, map[string][]byte{
		caFile: cert, caKeyFile: key, rosterFile: roster.marshal(),
		gossipKeyFile: []byte(base64.StdEncoding.EncodeToString(gossipKey) + "\n"),
	})
}

// Add makes a member's keys and certificate in MemberDir, and gives every
// member's directory the new roster. It sets the member's index and public key.
func Add(dir string, m Member) error {
	return amend(dir, func(roster *Roster) (err error) {
		m.Index = 1
		for _, other := range roster.Members {
			m.Index = max(m.Index, other.Index+1)
		}
		m.GossipPort, m.APIPort = cmp.Or(m.GossipPort, DefaultGossipPort), cmp.Or(m.APIPort, DefaultAPIPort)
		m.Prefixes = union(nil, m.Prefixes)
		if err := roster.admit(m); err != nil {
			return err
		}
		m.PublicKey, err = writeCredentials(dir, m)
		roster.Members = append(roster.Members, m)
		return err
	})
}

// amend changes the roster of the federation in dir, and every member's copy.
func amend(dir string, change func(*Roster) error) error {
	lock, err := lockDir(dir)
	if err != nil {
		return explainMissing(dir, err)
	}
	defer lock.Close()
	ca, err := LoadAuthority(dir)
	if err != nil {
		return err
	}
	roster := ca.Roster
	if err := change(&roster); err != nil {
		return err
	}
	files := map[string][]byte{rosterFile: roster.marshal()}
	for _, member := range roster.Members {
		// A member's directory may have been moved to its host.
		if err := writeFiles(MemberDir(dir, member.Name), files); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	// This write is what makes the change; after a failure above, the command can simply run again.
	return writeFiles(dir, files)
}

func writeCredentials(dir string, m Member) (wireGuardPublic wgtypes.Key, err error) {
	ca, caKey, err := readKeyPair(filepath.Join(dir, caFile), filepath.Join(dir, caKeyFile))
	if err != nil {
		return wgtypes.Key{}, err
	}
	files := map[string][]byte{}
	if files[certFile], files[keyFile], err = issue(memberTemplate(m.Subject), ca, caKey); err != nil {
		return wgtypes.Key{}, err
	}
	for _, shared := range []string{caFile, gossipKeyFile} {
		if files[shared], err = textfile.Read(filepath.Join(dir, shared)); err != nil {
			return wgtypes.Key{}, err
		}
	}
	key, err := wgtypes.GeneratePrivateKey()
	if err != nil {
		return wgtypes.Key{}, err
	}
	files[wireGuardKeyFile] = []byte(key.String() + "\n")
	files[wireGuardPubFile] = []byte(key.PublicKey().String() + "\n")
	if err := os.MkdirAll(MemberDir(dir, m.Name), 0o700); err != nil {
		return wgtypes.Key{}, err
	}
	return key.PublicKey(), writeFiles(MemberDir(dir, m.Name), files)
}

func memberTemplate(s Subject) *x509.Certificate {
	template := &x509.Certificate{
		Subject:  pkix.Name{CommonName: string(s.Name), Organization: []string{string(s.Operator)}},
		NotAfter: time.Now().AddDate(memberYears, 0, 0), KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if s.PoP {
		template.Subject.OrganizationalUnit = append(template.Subject.OrganizationalUnit, rolePoP)
	}
	if s.Coordinator {
		template.Subject.OrganizationalUnit = append(template.Subject.OrganizationalUnit, roleCoordinator)
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
		template.DNSNames = []string{api.CoordinatorName}
	}
	return template
}

// issue makes a key and its certificate, self-signed where ca is nil.
func issue(template, ca *x509.Certificate, caKey ed25519.PrivateKey) (certPEM, keyPEM []byte, err error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, nil, err
	}
	if ca == nil {
		ca, caKey = template, private
	}
	template.NotBefore = time.Now().Add(-backdating)
	certDER, err := x509.CreateCertificate(rand.Reader, template, ca, public, caKey)
	if err != nil {
		return nil, nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), err
}

func writeFiles(dir string, files map[string][]byte) error {
	for name, content := range files {
		perm := fs.FileMode(0o644)
		if strings.Contains(name, "key") {
			perm = 0o600
		}
		if err := textfile.Write(filepath.Join(dir, name), content, perm); err != nil {
			return err
		}
	}
	return nil
}

// lockDir keeps two commands from changing one federation at once. Closing the file unlocks.
func lockDir(dir string) (*os.File, error) {
	file, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
