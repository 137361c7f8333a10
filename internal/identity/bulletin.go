package identity

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/parse"
)

// MaxBulletinSize bounds a bulletin's payload. That of 250 members takes a tenth of it.
const MaxBulletinSize = 1 << 20

// edition is a checked bulletin, or only a roster where there is none. It never changes.
type edition struct {
	signed *api.Signed
	*api.Bulletin
	roster        Roster
	members       map[ids.PoP]Member
	revoked       map[certificateID]bool
	revokedOwners map[string]bool
}

type certificateID struct {
	member ids.PoP
	number uint64
}

// contentOf is what a signature covers; see api.Signed.
func contentOf(kind proto.Message, payload []byte) []byte {
	return append([]byte(string(proto.MessageName(kind))+"\x00"), payload...)
}

// ReadBulletin reads a bulletin.pem, also from inside a quoted mail. Adopt checks who signed it.
func ReadBulletin(name string) (*api.Signed, error) {
	signed := new(api.Signed)
	if err := bulletinArmor.read(name, signed); err != nil {
		return nil, err
	}
	return signed, nil
}

func readEdition(name string, ca *x509.Certificate) (*edition, error) {
	signed, err := ReadBulletin(name)
	if err != nil {
		return nil, err
	}
	e, err := openBulletin(signed, ca)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return e, nil
}

func openBulletin(signed *api.Signed, ca *x509.Certificate) (*edition, error) {
	b := new(api.Bulletin)
	switch {
	case len(signed.GetPayload()) > MaxBulletinSize:
		return nil, fmt.Errorf("the bulletin is over %d bytes", MaxBulletinSize)
	case !bytes.Equal(signed.GetCertificate(), ca.Raw):
		return nil, errors.New("the bulletin is not signed by this federation's CA")
	case !signedBy(ca, contentOf(b, signed.GetPayload()), signed.GetSignature()):
		return nil, errors.New("the bulletin was changed after the CA signed it")
	}
	if err := proto.Unmarshal(signed.GetPayload(), b); err != nil {
		return nil, fmt.Errorf("bulletin: %w", err)
	}
	roster, err := rosterOf(b)
	if err != nil {
		return nil, fmt.Errorf("bulletin %d: %w", b.GetSerial(), err)
	}
	roster.Fingerprint = sha256.Sum256(ca.Raw)
	e := &edition{
		// A copy of the signed parts alone: anyone may have added unknown fields.
		signed:   &api.Signed{Payload: bytes.Clone(signed.GetPayload()), Certificate: ca.Raw, Signature: bytes.Clone(signed.GetSignature())},
		Bulletin: b, roster: roster, members: map[ids.PoP]Member{}, revoked: map[certificateID]bool{}, revokedOwners: map[string]bool{},
	}
	for _, m := range roster.Members {
		e.members[m.Name] = m
	}
	for _, c := range b.GetCertificates() {
		if c.GetRevoked() {
			e.revoked[certificateID{ids.PoP(c.GetMember()), c.GetNumber()}] = true
		}
	}
	for _, owner := range b.GetRevokedOwners() {
		e.revokedOwners[string(owner)] = true
	}
	return e, nil
}

// accepts says why a certificate that the CA issued no longer counts. One that
// is newer than the bulletin does, so that a renewal need not wait for it.
func (e *edition) accepts(cert *x509.Certificate) error {
	if e.signed == nil || cert.IsCA {
		return nil
	}
	s, number := SubjectOf(cert), numberOf(cert)
	switch m, listed := e.members[s.Name]; {
	case e.revoked[certificateID{s.Name, number}]:
		return fmt.Errorf("%s's certificate %d is %w", s.Name, number, ErrRevoked)
	case !listed:
		return fmt.Errorf("%s is not on the roster of bulletin %d: it is %w, or a newer bulletin is not published yet", s.Name, e.GetSerial(), ErrRevoked)
	case !m.backs(s):
		return fmt.Errorf("%s's certificate %d names an operator or role that bulletin %d does not: it is %w, or a newer bulletin is not published yet",
			s.Name, number, e.GetSerial(), ErrRevoked)
	}
	return nil
}

// fields reads the parts of a message, and keeps the first fault.
type fields struct{ err error }

func field[T any](f *fields, text string, parse func(string) (T, error)) T {
	value, err := parse(text)
	if f.err == nil {
		f.err = err
	}
	return value
}

func (f *fields) port(number uint32) uint16 {
	return field(f, strconv.FormatUint(uint64(number), 10), parse.Port)
}

func (f *fields) prefixes(texts []string) (prefixes []netip.Prefix) {
	for _, text := range texts {
		prefixes = append(prefixes, field(f, text, parse.Prefix))
	}
	return prefixes
}

func (f *fields) member(entry *api.RosterEntry) Member {
	m := Member{
		Subject: Subject{
			Name: field(f, entry.GetName(), parse.Name[ids.PoP]), Operator: field(f, entry.GetOperator(), parse.Name[ids.Operator]),
			PoP: entry.GetPop(), Coordinator: entry.GetCoordinator(),
		},
		Index: int(entry.GetIndex()), Address: field(f, entry.GetAddress(), parse.Addr),
		GossipPort: f.port(entry.GetGossipPort()), APIPort: f.port(entry.GetApiPort()), RaftPort: f.port(entry.GetRaftPort()),
		Prefixes:  f.prefixes(entry.GetPrefixes()),
		PublicKey: field(f, string(entry.GetWireguardKey()), func(raw string) (wgtypes.Key, error) { return wgtypes.NewKey([]byte(raw)) }),
	}
	if entry.GetScion() != "" {
		m.SCION = field(f, entry.GetScion(), ParseSCION)
	}
	if entry.GetBackboneIp() != "" {
		m.BackboneIP = field(f, entry.GetBackboneIp(), ParseBackboneIP)
	}
	return m
}

func rosterOf(b *api.Bulletin) (Roster, error) {
	var f fields
	r := Roster{
		AS: ids.ASN(b.GetFederationAs()), Pools: f.prefixes(b.GetPools()),
		Internal4: field(&f, b.GetInternal4(), parse.Prefix), Internal6: field(&f, b.GetInternal6(), parse.Prefix),
	}
	for _, entry := range b.GetMembers() {
		r.Members = append(r.Members, f.member(entry))
	}
	return r, f.err
}

func (m Member) entry() *api.RosterEntry {
	entry := &api.RosterEntry{
		Name: string(m.Name), Operator: string(m.Operator), Pop: m.PoP, Coordinator: m.Coordinator, Index: uint32(m.Index),
		Address: m.Address.String(), GossipPort: uint32(m.GossipPort), ApiPort: uint32(m.APIPort), RaftPort: uint32(m.RaftPort),
		Scion: m.SCION, Prefixes: prefixTexts(m.Prefixes), WireguardKey: m.PublicKey[:],
	}
	if m.BackboneIP.IsValid() {
		entry.BackboneIp = m.BackboneIP.String()
	}
	return entry
}

func (r Roster) writeInto(b *api.Bulletin) {
	b.FederationAs, b.Internal4, b.Internal6 = uint32(r.AS), r.Internal4.String(), r.Internal6.String()
	b.Pools, b.Members = prefixTexts(r.Pools), nil
	for _, m := range r.Members {
		b.Members = append(b.Members, m.entry())
	}
}

func prefixTexts(prefixes []netip.Prefix) (texts []string) {
	for _, prefix := range prefixes {
		texts = append(texts, prefix.String())
	}
	return texts
}
