package identity

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/scionproto/scion/pkg/snet"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/parse"
	"outrider/internal/yamlfile"
)

// The ports that a member listens on unless the roster says otherwise.
const (
	DefaultGossipPort = 7946
	DefaultAPIPort    = 7947
	DefaultRaftPort   = 7948
)

const (
	rosterVersion = 1
	// maxMembers is what fits the internal /24, and the kernel tables set aside for shifts.
	maxMembers = 250
)

// Roster lists a federation's members. It holds no secret.
type Roster struct {
	// AS is the one AS that the PoPs form; zero for a federation that only detects.
	AS ids.ASN
	// Internal4 and Internal6 number the PoPs on the backbone and are never announced.
	Internal4, Internal6 netip.Prefix
	// Pools are the federation's own prefixes, at most one a family, from which customers get single addresses.
	Pools []netip.Prefix
	// Fingerprint is the SHA-256 of the CA's certificate.
	Fingerprint Fingerprint
	Members     []Member
}

// Fingerprint names a federation.
type Fingerprint [sha256.Size]byte

func (f Fingerprint) String() string { return hex.EncodeToString(f[:]) }

// ParseFingerprint reads what String writes.
func ParseFingerprint(text string) (Fingerprint, error) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != sha256.Size {
		return Fingerprint{}, fmt.Errorf("%q is not a fingerprint of %d hexadecimal digits", text, hex.EncodedLen(sha256.Size))
	}
	return Fingerprint(raw), nil
}

// Member is one entry of the roster.
type Member struct {
	Subject
	// Index is the member's number, from 1. It picks the internal addresses.
	Index                         int
	Address                       netip.Addr
	GossipPort, APIPort, RaftPort uint16
	// SCION is the address of the PoP's backbone socket, or empty.
	SCION string
	// BackboneIP is its socket on an IP backbone, or zero.
	BackboneIP netip.AddrPort
	// Prefixes are those that it may redistribute from its config file.
	Prefixes  []netip.Prefix
	PublicKey wgtypes.Key
}

// GossipAddr is where the member's node gossips.
func (m Member) GossipAddr() netip.AddrPort { return netip.AddrPortFrom(m.Address, m.GossipPort) }

// APIAddr is where the member's coordinator listens.
func (m Member) APIAddr() netip.AddrPort { return netip.AddrPortFrom(m.Address, m.APIPort) }

// RaftAddr is where the member's coordinator meets the others.
func (m Member) RaftAddr() netip.AddrPort { return netip.AddrPortFrom(m.Address, m.RaftPort) }

// backs says whether the member is all that a certificate claims.
func (m Member) backs(s Subject) bool {
	return s.Name == m.Name && s.Operator == m.Operator && (m.PoP || !s.PoP) && (m.Coordinator || !s.Coordinator)
}

func (r Roster) find(match func(Member) bool) (Member, bool) {
	if i := slices.IndexFunc(r.Members, match); i >= 0 {
		return r.Members[i], true
	}
	return Member{}, false
}

// Member finds a member by name.
func (r Roster) Member(name ids.PoP) (Member, bool) {
	return r.find(func(m Member) bool { return m.Name == name })
}

// Coordinators returns the members that coordinate.
func (r Roster) Coordinators() []Member {
	return slices.DeleteFunc(slices.Clone(r.Members), func(m Member) bool { return !m.Coordinator })
}

// PoPs returns the members that run a node.
func (r Roster) PoPs() []Member {
	return slices.DeleteFunc(slices.Clone(r.Members), func(m Member) bool { return !m.PoP })
}

// InternalAddrs returns a member's addresses on the backbone.
func (r Roster) InternalAddrs(m Member) (v4, v6 netip.Addr) {
	v4, v6 = r.Internal4.Addr(), r.Internal6.Addr()
	for range m.Index {
		v4, v6 = v4.Next(), v6.Next()
	}
	return v4, v6
}

func (r Roster) checkInternal() error {
	if !r.Internal4.Addr().Is4() || r.Internal4.Bits() > 24 || !r.Internal6.Addr().Is6() || r.Internal6.Bits() > 120 {
		return fmt.Errorf("the internal prefixes must be an IPv4 /24 and an IPv6 /120, or larger; they are %s and %s", r.Internal4, r.Internal6)
	}
	return nil
}

// admit says why a member cannot join those already listed.
func (r Roster) admit(m Member) error {
	switch {
	case !m.PoP && !m.Coordinator:
		return errors.New("a member needs the role pop, coordinator or both")
	case m.Index > maxMembers:
		return fmt.Errorf("a federation holds at most %d members", maxMembers)
	case m.Address.IsUnspecified() || m.Address.IsMulticast():
		return fmt.Errorf("other members cannot reach %s; give the member's own address", m.Address)
	case r.Internal4.Contains(m.Address) || r.Internal6.Contains(m.Address):
		return fmt.Errorf("%s lies in an internal prefix; give the member's public address", m.Address)
	}
	if err := r.checkRouting(m); err != nil {
		return err
	}
	for _, other := range r.Members {
		switch {
		case other.Name == m.Name:
			return fmt.Errorf("the federation already has a member named %s", m.Name)
		case other.Index == m.Index:
			return fmt.Errorf("%s already has index %d", other.Name, m.Index)
		case other.Coordinator && m.Coordinator && (other.APIAddr() == m.APIAddr() || other.RaftAddr() == m.RaftAddr()):
			return fmt.Errorf("%s already coordinates on %s and %s; give another --api-port and --raft-port", other.Name, other.APIAddr(), other.RaftAddr())
		case other.PoP && m.PoP && other.GossipAddr() == m.GossipAddr():
			return fmt.Errorf("%s already gossips on %s", other.Name, m.GossipAddr())
		case m.SCION != "" && other.SCION == m.SCION:
			return fmt.Errorf("%s already has the SCION address %s", other.Name, m.SCION)
		case m.BackboneIP.IsValid() && other.BackboneIP == m.BackboneIP:
			return fmt.Errorf("%s already has the backbone address %s", other.Name, m.BackboneIP)
		}
	}
	return nil
}

// ParseSCION checks the address of a backbone socket.
func ParseSCION(text string) (string, error) {
	addr, err := snet.ParseUDPAddr(text)
	if err != nil || addr.Host.Port == 0 {
		return "", fmt.Errorf("%q is not a SCION address with a port; write it like 1-ff00:0:110,192.0.2.1:31000", text)
	}
	return text, nil
}

// ParseBackboneIP checks the address of a socket on an IP backbone.
func ParseBackboneIP(text string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddrPort(text)
	ip := addr.Addr().Unmap()
	if err != nil || addr.Port() == 0 || ip.IsUnspecified() || ip.IsMulticast() || ip.Zone() != "" {
		return netip.AddrPort{}, fmt.Errorf("%q is not a host's IP address with a port; write it like 192.0.2.1:31000 or [2001:db8::1]:31000", text)
	}
	return netip.AddrPortFrom(ip, addr.Port()), nil
}

// ReadRoster reads a federation.yaml.
func ReadRoster(name string) (Roster, error) {
	file, err := yamlfile.Open(name)
	if err != nil {
		return Roster{}, err
	}
	top := file.Root().Mapping("version", "as", "internal4", "internal6", "pools", "fingerprint", "members")
	if version := yamlfile.Required(top.Get("version"), parse.Count); version > rosterVersion {
		return Roster{}, fmt.Errorf("%s has format %d, and this Outrider reads up to %d; upgrade it", name, version, rosterVersion)
	}
	r := Roster{
		AS:          yamlfile.Optional(top.Get("as"), ids.ParseASN, 0),
		Internal4:   yamlfile.Required(top.Get("internal4"), parse.Prefix),
		Internal6:   yamlfile.Required(top.Get("internal6"), parse.Prefix),
		Fingerprint: yamlfile.Optional(top.Get("fingerprint"), ParseFingerprint, Fingerprint{}),
	}
	if err := r.checkInternal(); err != nil && file.Err() == nil {
		top.Get("internal4").Errorf("%w", err)
	}
	for _, pool := range yamlfile.Each(top.Get("pools"), parse.Prefix) {
		if err := r.addPool(pool); err != nil && file.Err() == nil {
			top.Get("pools").Errorf("%w", err)
		}
	}
	for _, entry := range top.Get("members").List() {
		m := readMember(entry)
		if err := r.admit(m); err != nil {
			entry.Errorf("%w", err)
		}
		r.Members = append(r.Members, m)
	}
	return r, file.Err()
}

func readMember(entry yamlfile.Node) Member {
	m := entry.Mapping("name", "operator", "pop", "coordinator", "index", "address", "gossip_port", "api_port", "raft_port", "scion",
		"backbone_ip", "prefixes", "public_key")
	return Member{
		Subject: Subject{
			Name:        yamlfile.Required(m.Get("name"), parse.Name[ids.PoP]),
			Operator:    yamlfile.Required(m.Get("operator"), parse.Name[ids.Operator]),
			PoP:         yamlfile.Required(m.Get("pop"), parse.Bool),
			Coordinator: yamlfile.Required(m.Get("coordinator"), parse.Bool),
		},
		Index:      yamlfile.Required(m.Get("index"), parse.Count),
		Address:    yamlfile.Required(m.Get("address"), parse.Addr),
		GossipPort: yamlfile.Optional(m.Get("gossip_port"), parse.Port, DefaultGossipPort),
		APIPort:    yamlfile.Optional(m.Get("api_port"), parse.Port, DefaultAPIPort),
		RaftPort:   yamlfile.Optional(m.Get("raft_port"), parse.Port, DefaultRaftPort),
		SCION:      yamlfile.Optional(m.Get("scion"), ParseSCION, ""),
		BackboneIP: yamlfile.Optional(m.Get("backbone_ip"), ParseBackboneIP, netip.AddrPort{}),
		Prefixes:   yamlfile.Each(m.Get("prefixes"), parse.Prefix),
		PublicKey:  yamlfile.Required(m.Get("public_key"), parse.WireGuardKey),
	}
}

func (r Roster) marshal() []byte {
	var b bytes.Buffer
	fmt.Fprintf(&b, "# Written by `outrider federation`. Where there is a bulletin.pem, members read the roster from that.\nversion: %d\n", rosterVersion)
	if r.AS != 0 {
		fmt.Fprintf(&b, "as: %d\n", r.AS)
	}
	if r.Fingerprint != (Fingerprint{}) {
		fmt.Fprintf(&b, "fingerprint: %q\n", r.Fingerprint)
	}
	fmt.Fprintf(&b, "internal4: %s\ninternal6: %q\n", r.Internal4, r.Internal6)
	writePrefixes(&b, "", "pools", r.Pools)
	b.WriteString("members:\n")
	for _, m := range r.Members {
		fmt.Fprintf(&b, "  - name: %q\n    operator: %q\n    pop: %t\n    coordinator: %t\n    index: %d\n", m.Name, m.Operator, m.PoP, m.Coordinator, m.Index)
		fmt.Fprintf(&b, "    address: %q\n    gossip_port: %d\n    api_port: %d\n    public_key: %q\n", m.Address, m.GossipPort, m.APIPort, m.PublicKey)
		if m.RaftPort != DefaultRaftPort {
			fmt.Fprintf(&b, "    raft_port: %d\n", m.RaftPort)
		}
		if m.SCION != "" {
			fmt.Fprintf(&b, "    scion: %q\n", m.SCION)
		}
		if m.BackboneIP.IsValid() {
			fmt.Fprintf(&b, "    backbone_ip: %q\n", m.BackboneIP)
		}
		writePrefixes(&b, "    ", "prefixes", m.Prefixes)
	}
	return b.Bytes()
}

func writePrefixes(b *bytes.Buffer, indent, key string, prefixes []netip.Prefix) {
	if len(prefixes) > 0 {
		fmt.Fprintf(b, "%s%s:\n", indent, key)
	}
	for _, prefix := range prefixes {
		fmt.Fprintf(b, "%s  - %q\n", indent, prefix)
	}
}
