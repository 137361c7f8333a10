package scionnet

import (
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/scionproto/scion/pkg/addr"
	"github.com/scionproto/scion/pkg/scrypto/cms/protocol"
	"github.com/scionproto/scion/pkg/scrypto/cppki"

	"outrider/internal/textfile"
)

const (
	// SCION sets no ceiling on this.
	defaultLifetime = 3653 * 24 * time.Hour
	// Certificates start this early, for hosts whose clocks are behind.
	backdating = 24 * time.Hour

	authorityFile = "keys.pem"
)

// authority is the network's one voter and issuer. No AS holds its keys, so none can speak for another.
type authority struct {
	sensitive, regular, root credential
	// trcs holds the trust root and its updates, in order.
	trcs []cppki.SignedTRC
}

func (a *authority) credentials() []*credential {
	return []*credential{&a.sensitive, &a.regular, &a.root}
}

func (a *authority) validity() cppki.Validity {
	return cppki.Validity{NotBefore: a.root.certificate.NotBefore, NotAfter: a.root.certificate.NotAfter}
}

func newAuthority(ia string, lifetime time.Duration) (a *authority, err error) {
	now := time.Now().UTC().Truncate(time.Second)
	a = new(authority)
	for kind, into := range map[cppki.CertType]*credential{cppki.Sensitive: &a.sensitive, cppki.Regular: &a.regular, cppki.Root: &a.root} {
		if *into, err = newCredential(kind, ia, cppki.Validity{NotBefore: now.Add(-backdating), NotAfter: now.Add(lifetime)}, nil); err != nil {
			return nil, err
		}
	}
	return a, nil
}

func trcFile(dir string, isd addr.ISD, serial int) string {
	return filepath.Join(dir, fmt.Sprintf("ISD%d-B1-S%d.trc", isd, serial))
}

func readAuthority(dir string, isd addr.ISD) (*authority, error) {
	a := new(authority)
	if err := readCredentials(filepath.Join(dir, authorityFile), a.credentials()...); err != nil {
		return nil, err
	}
	if ia, err := cppki.ExtractIA(a.root.certificate.Subject); err != nil || ia.ISD() != isd {
		return nil, fmt.Errorf("the network in %s is ISD %d, not %d", dir, ia.ISD(), isd)
	}
	if end := a.validity().NotAfter; time.Now().After(end) {
		return nil, fmt.Errorf("the network in %s expired on %s", dir, end.Format(time.DateOnly))
	}
	for {
		name := trcFile(dir, isd, len(a.trcs)+1)
		der, err := os.ReadFile(name)
		if errors.Is(err, fs.ErrNotExist) && len(a.trcs) > 0 {
			return a, nil
		}
		if err != nil {
			return nil, err
		}
		trc, err := cppki.DecodeSignedTRC(der)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		a.trcs = append(a.trcs, trc)
	}
}

// write puts the keys last: they mark the directory as whole.
func (a *authority) write(dir string) error {
	var text []byte
	for _, c := range a.credentials() {
		text = slices.Concat(text, c.certificatePEM(), c.keyPEM())
	}
	if err := a.writeTRCs(dir); err != nil {
		return err
	}
	return writeFile(filepath.Join(dir, authorityFile), text, 0o600)
}

func (a *authority) writeTRCs(dir string) error {
	for i, signed := range a.trcs {
		if err := writeFile(trcFile(dir, signed.TRC.ID.ISD, i+1), signed.Raw, 0o644); err != nil {
			return err
		}
	}
	return nil
}

// admit makes the trust root list exactly these ASes. A change is an update,
// which services that hold an earlier version fetch and accept by themselves.
func (a *authority) admit(ases []AS) error {
	trc := cppki.TRC{
		Version: 1, ID: cppki.TRCID{ISD: addr.MustParseIA(ases[0].IA).ISD(), Base: 1, Serial: 1},
		Validity: a.validity(), Quorum: 1, Description: "A private Outrider backbone",
		Certificates: []*x509.Certificate{a.sensitive.certificate, a.regular.certificate, a.root.certificate},
	}
	for _, as := range ases {
		trc.CoreASes = append(trc.CoreASes, addr.MustParseIA(as.IA).AS())
	}
	slices.Sort(trc.CoreASes)
	trc.AuthoritativeASes = trc.CoreASes
	signers := []credential{a.sensitive, a.regular}
	var previous *cppki.TRC
	if len(a.trcs) > 0 {
		if previous = &a.trcs[len(a.trcs)-1].TRC; slices.Equal(previous.CoreASes, trc.CoreASes) {
			return nil
		}
		trc.ID.Serial, trc.Votes, signers = previous.ID.Serial+1, []int{0}, signers[:1]
	}
	signed, err := sign(trc, signers)
	if err == nil {
		err = signed.Verify(previous)
	}
	if err != nil {
		return fmt.Errorf("making the trust root: %w", err)
	}
	a.trcs = append(a.trcs, signed)
	return nil
}

func sign(trc cppki.TRC, signers []credential) (none cppki.SignedTRC, err error) {
	payload, err := trc.Encode()
	if err != nil {
		return none, err
	}
	content, err := protocol.NewDataEncapsulatedContentInfo(payload)
	if err != nil {
		return none, err
	}
	envelope, err := protocol.NewSignedData(content)
	if err != nil {
		return none, err
	}
	for _, signer := range signers {
		if err := envelope.AddSignerInfo([]*x509.Certificate{signer.certificate}, signer.key); err != nil {
			return none, err
		}
	}
	envelope.Certificates = nil // SCION wants them in the payload only
	der, err := envelope.ContentInfoDER()
	if err != nil {
		return none, err
	}
	return cppki.DecodeSignedTRC(der)
}

// certify gives an AS the trust root, and a key and certificate unless it has them.
func (a *authority) certify(home, ia string) error {
	if err := a.writeTRCs(filepath.Join(home, "certs")); err != nil {
		return err
	}
	chainFile, keyFile := filepath.Join(home, "crypto", "as", "chain.pem"), filepath.Join(home, "crypto", "as", "cp-as.key")
	if chain, err := cppki.ReadPEMCerts(chainFile); err == nil && exists(keyFile) {
		holder, err := cppki.ExtractIA(chain[0].Subject)
		if err == nil && holder.String() == ia && cppki.VerifyChain(chain, cppki.VerifyOptions{TRC: []*cppki.TRC{&a.trcs[0].TRC}}) == nil {
			return nil
		}
	}
	ca, err := newCredential(cppki.CA, ia, a.validity(), &a.root)
	if err != nil {
		return err
	}
	own, err := newCredential(cppki.AS, ia, a.validity(), &ca)
	if err != nil {
		return err
	}
	if err := writeFile(keyFile, own.keyPEM(), 0o600); err != nil {
		return err
	}
	return writeFile(chainFile, append(own.certificatePEM(), ca.certificatePEM()...), 0o644)
}

// writeForwardingKeys writes the secrets with which an AS's router checks hop fields, unless it has them.
func writeForwardingKeys(home string) error {
	for _, name := range []string{"master0.key", "master1.key"} {
		name = filepath.Join(home, "keys", name)
		if exists(name) {
			continue
		}
		key := make([]byte, 16)
		_, _ = rand.Read(key) // never fails
		if err := writeFile(name, base64.StdEncoding.AppendEncode(nil, key), 0o600); err != nil {
			return err
		}
	}
	return nil
}

func exists(name string) bool {
	_, err := os.Stat(name)
	return err == nil
}

func writeFile(name string, content []byte, perm fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	return textfile.Write(name, content, perm)
}
