package identity

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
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

// Init makes a federation with no members in dir: its CA, roster and first bulletin.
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
	for _, name := range []string{caKeyFile, caFile, gossipKeyFile, rosterFile, bulletinFile} {
		if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
			return fmt.Errorf("%s already holds a federation's %s; choose another directory", dir, name)
		}
	}
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject:  pkix.Name{CommonName: "Outrider federation CA"},
		NotAfter: time.Now().AddDate(caYears, 0, 0), KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
	}
	cert, err := issue(template, template, public, key)
	if err != nil {
		return err
	}
	roster.Fingerprint = sha256.Sum256(cert.Raw)
	if err := writeFiles(dir, map[string][]byte{caFile: certificatePEM(cert), caKeyFile: keyPEM(key)}); err != nil {
		return err
	}
	first := &draft{Roster: roster, ca: &Authority{cert: cert, key: key}, next: &api.Bulletin{Serial: 1}}
	first.rotate()
	return first.write(dir)
}

// Add makes a member's keys and certificate in MemberDir, and gives every
// member's directory the new bulletin. It sets the member's index and public key.
func Add(dir string, m Member) error {
	return amend(dir, func(d *draft) error {
		public, key, err := ed25519.GenerateKey(nil)
		if err != nil {
			return err
		}
		wireGuard, err := wgtypes.GeneratePrivateKey()
		if err != nil {
			return err
		}
		m.PublicKey, m.Index = wireGuard.PublicKey(), d.freeIndex()
		if err := d.enter(m, len(d.Members)); err != nil {
			return err
		}
		cert, err := d.certify(m.Subject, public, sealKeyOf(key).PublicKey().Bytes())
		if err != nil {
			return err
		}
		if err := os.MkdirAll(MemberDir(dir, m.Name), 0o700); err != nil {
			return err
		}
		return writeCredentials(MemberDir(dir, m.Name), d.ca.cert, keyPair{cert, key}, wireGuard)
	})
}

// freeIndex leaves a removed member's internal addresses unused while it can.
func (r Roster) freeIndex() int {
	var taken []int
	index := 1
	for _, m := range r.Members {
		taken, index = append(taken, m.Index), max(index, m.Index+1)
	}
	if index > maxMembers {
		for index = 1; slices.Contains(taken, index); {
			index++
		}
	}
	return index
}

// enter puts a member on the roster, at the given place in the list.
func (r *Roster) enter(m Member, place int) error {
	m.GossipPort, m.APIPort, m.RaftPort = cmp.Or(m.GossipPort, DefaultGossipPort), cmp.Or(m.APIPort, DefaultAPIPort), cmp.Or(m.RaftPort, DefaultRaftPort)
	m.Prefixes = union(nil, m.Prefixes)
	if m.Coordinator && (m.RaftPort == m.APIPort || m.PoP && (m.GossipPort == m.APIPort || m.GossipPort == m.RaftPort)) {
		return fmt.Errorf("%s needs a port each for gossip, the API and Raft, not %d, %d and %d", m.Name, m.GossipPort, m.APIPort, m.RaftPort)
	}
	if err := r.admit(m); err != nil {
		return err
	}
	if other, taken := r.find(func(other Member) bool { return other.PublicKey == m.PublicKey }); taken {
		return fmt.Errorf("%s already has that WireGuard key", other.Name)
	}
	r.Members = slices.Insert(r.Members, place, m)
	return nil
}

func writeCredentials(dir string, ca *x509.Certificate, own keyPair, wireGuard wgtypes.Key) error {
	return writeFiles(dir, map[string][]byte{
		caFile: certificatePEM(ca), certFile: certificatePEM(own.cert), keyFile: keyPEM(own.key),
		wireGuardKeyFile: []byte(wireGuard.String() + "\n"), wireGuardPubFile: []byte(wireGuard.PublicKey().String() + "\n"),
	})
}

func memberTemplate(s Subject, number uint64) *x509.Certificate {
	template := &x509.Certificate{
		Subject:  pkix.Name{CommonName: string(s.Name), Organization: []string{string(s.Operator)}, SerialNumber: strconv.FormatUint(number, 10)},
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

// numberOf returns the serial of the bulletin that brought a certificate, or zero if it is older than any.
func numberOf(cert *x509.Certificate) uint64 {
	number, _ := strconv.ParseUint(cert.Subject.SerialNumber, 10, 64)
	return number
}

func issue(template, ca *x509.Certificate, public ed25519.PublicKey, caKey ed25519.PrivateKey) (*x509.Certificate, error) {
	template.NotBefore = time.Now().Add(-backdating)
	if template.NotAfter.After(ca.NotAfter) {
		template.NotAfter = ca.NotAfter
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca, public, caKey)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

func certificatePEM(cert *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})
}

func keyPEM(key ed25519.PrivateKey) []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(key) // fails only for a kind of key that it does not know
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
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
