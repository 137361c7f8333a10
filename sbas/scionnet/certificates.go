package scionnet

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"os"

	"github.com/scionproto/scion/pkg/scrypto/cppki"
)

// credential is a certificate and its key.
type credential struct {
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// profile is what SCION requires of a kind of certificate.
func profile(kind cppki.CertType) x509.Certificate {
	stamping := []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping}
	return map[cppki.CertType]x509.Certificate{
		cppki.Sensitive: {ExtKeyUsage: stamping, UnknownExtKeyUsage: []asn1.ObjectIdentifier{cppki.OIDExtKeyUsageSensitive}},
		cppki.Regular:   {ExtKeyUsage: stamping, UnknownExtKeyUsage: []asn1.ObjectIdentifier{cppki.OIDExtKeyUsageRegular}},
		cppki.Root: {
			KeyUsage: x509.KeyUsageCertSign, BasicConstraintsValid: true, IsCA: true, MaxPathLen: 1,
			ExtKeyUsage: stamping, UnknownExtKeyUsage: []asn1.ObjectIdentifier{cppki.OIDExtKeyUsageRoot},
		},
		cppki.CA: {KeyUsage: x509.KeyUsageCertSign, BasicConstraintsValid: true, IsCA: true, MaxPathLenZero: true},
		cppki.AS: {KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: append(stamping, x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth)},
	}[kind]
}

// newCredential makes a key and has issuer certify it. Without an issuer it certifies itself.
func newCredential(kind cppki.CertType, ia string, validity cppki.Validity, issuer *credential) (c credential, err error) {
	if c.key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return c, err
	}
	template := profile(kind)
	template.NotBefore, template.NotAfter = validity.NotBefore, validity.NotAfter
	template.Subject = pkix.Name{CommonName: ia + " " + kind.String(), ExtraNames: []pkix.AttributeTypeAndValue{{Type: cppki.OIDNameIA, Value: ia}}}
	if template.SubjectKeyId, err = cppki.SubjectKeyID(c.key.Public()); err != nil {
		return c, err
	}
	if issuer == nil {
		issuer = &credential{&template, c.key}
	}
	der, err := x509.CreateCertificate(rand.Reader, &template, issuer.certificate, c.key.Public(), issuer.key)
	if err != nil {
		return c, fmt.Errorf("making the %s certificate of %s: %w", kind, ia, err)
	}
	c.certificate, err = x509.ParseCertificate(der)
	return c, err
}

func (c credential) certificatePEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.certificate.Raw})
}

func (c credential) keyPEM() []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(c.key) // fails only for an unknown curve
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
}

// readCredentials fills each of into from a file of certificates, each followed by its key.
func readCredentials(name string, into ...*credential) error {
	rest, err := os.ReadFile(name)
	if err != nil {
		return err
	}
	for _, c := range into {
		var certificate, key *pem.Block
		certificate, rest = pem.Decode(rest)
		if key, rest = pem.Decode(rest); certificate == nil || key == nil {
			return fmt.Errorf("%s is cut short", name)
		}
		parsed, keyErr := x509.ParsePKCS8PrivateKey(key.Bytes)
		c.key, _ = parsed.(*ecdsa.PrivateKey)
		if c.certificate, err = x509.ParseCertificate(certificate.Bytes); err != nil || keyErr != nil {
			return fmt.Errorf("%s: %w", name, errors.Join(err, keyErr))
		}
		if c.key == nil || !c.key.PublicKey.Equal(c.certificate.PublicKey) {
			return fmt.Errorf("%s holds a key that is not its certificate's", name)
		}
	}
	return nil
}
