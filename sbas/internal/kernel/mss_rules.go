package kernel

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"
)

const (
	tcpHeaderSize, tcpFlagsOffset, tcpSYN = 20, 13, 0x02
	tcpOptionMSS, tcpOptionAuthentication = 2, 29

	// A netlink attribute holds 64 KiB, and the kernel takes a transaction in one datagram.
	elementsPerMessage = 512
	transactionBuffer  = 16 << 20
)

// header is the layout of a family's IP header, and its ICMP.
type header struct {
	family                    Family
	size                      int
	source, destination, bits uint32
	addressType               nftables.SetDatatype
	icmp                      byte
	icmpErrors                []byte
	// sourceChecksum is the offset of the checksum that covers the source: IPv4's, or
	// ICMPv6's, which in the kernel's own errors follows no extension header.
	sourceChecksum uint32
}

var headers = []header{
	{IPv4, 20, 12, 16, 32, nftables.TypeIPAddr, unix.IPPROTO_ICMP, []byte{3, 11, 12}, 10},
	{IPv6, 40, 8, 24, 128, nftables.TypeIP6Addr, unix.IPPROTO_ICMPV6, []byte{1, 2, 3, 4}, 42},
}

// match is a part of a rule. All work in register 1.
type match = []expr.Any

type ruleset struct {
	conn  *nftables.Conn
	table *nftables.Table
}

func enlargeBuffers(conn *netlink.Conn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) {
		// The usual sizes do for all but the largest federations.
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, transactionBuffer)
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, transactionBuffer)
	})
}

// add hooks in before and after routing, which takes in the host's own connections too.
func (r ruleset) add(state ClampState) error {
	_, in := r.hook("in", nftables.ChainHookPrerouting, expr.MetaKeyIIFNAME)
	leaving, out := r.hook("out", nftables.ChainHookPostrouting, expr.MetaKeyOIFNAME)
	least := slices.Min(slices.Collect(maps.Values(state.MTUs)))
	for _, h := range headers {
		for _, device := range slices.Sorted(maps.Keys(state.MTUs)) {
			r.rule(in, isDevice(expr.MetaKeyIIFNAME, device), h.is(), h.clampTo(state.MTUs[device]))
			r.rule(out, isDevice(expr.MetaKeyOIFNAME, device), h.is(), h.clampTo(state.MTUs[device]))
		}
		homes, err := r.set(h, state.Homes)
		if err != nil {
			return err
		}
		r.rule(in, h.is(), h.address(h.destination), homes, h.clampTo(least))
		r.rule(out, h.is(), h.address(h.source), homes, h.clampTo(least))
		for _, source := range state.ErrorSources {
			if FamilyOf(source.Internal) != h.family {
				continue
			}
			for _, kind := range h.icmpErrors {
				r.rule(leaving, isMeta(expr.MetaKeyL4PROTO, h.icmp), h.is(), transportByte(0), equals(kind),
					h.address(h.source), equals(source.Internal.AsSlice()...), h.setSource(source.Public))
			}
		}
	}
	return nil
}

// hook makes a base chain, and a chain that only SYNs enter.
func (r ruleset) hook(name string, hook *nftables.ChainHook, device expr.MetaKey) (base, syns *nftables.Chain) {
	base = r.conn.AddChain(&nftables.Chain{Name: name, Table: r.table, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityMangle})
	syns = r.conn.AddChain(&nftables.Chain{Name: name + "-syn", Table: r.table})
	r.rule(base, isMeta(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP), transportByte(tcpFlagsOffset),
		match{&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{tcpSYN}, Xor: []byte{0}}}, equals(tcpSYN),
		match{&expr.Verdict{Kind: expr.VerdictJump, Chain: syns.Name}})
	leave := match{&expr.Verdict{Kind: expr.VerdictReturn}}
	r.rule(syns, isDevice(device, "lo"), leave)
	// TCP-AO signs the options, which TCP-MD5 does not.
	r.rule(syns, match{&expr.Exthdr{Op: expr.ExthdrOpTcpopt, Type: tcpOptionAuthentication, Len: 1, Flags: unix.NFT_EXTHDR_F_PRESENT, DestRegister: 1}}, equals(1), leave)
	return base, syns
}

func (r ruleset) rule(chain *nftables.Chain, parts ...match) {
	r.conn.AddRule(&nftables.Rule{Table: r.table, Chain: chain, Exprs: slices.Concat(parts...)})
}

// set makes a set of the family's prefixes, and returns the test for it.
func (r ruleset) set(h header, prefixes []netip.Prefix) (match, error) {
	var builder netipx.IPSetBuilder
	for _, prefix := range prefixes {
		if FamilyOf(prefix.Addr()) == h.family {
			builder.AddPrefix(prefix)
		}
	}
	merged, err := builder.IPSet()
	if err != nil {
		return nil, err
	}
	var elements []nftables.SetElement
	for _, span := range merged.Ranges() {
		elements = append(elements, nftables.SetElement{Key: span.From().AsSlice()})
		if end := span.To().Next(); end.IsValid() {
			elements = append(elements, nftables.SetElement{Key: end.AsSlice(), IntervalEnd: true})
		}
	}
	set := &nftables.Set{Table: r.table, Name: "homes-" + h.family.String(), KeyType: h.addressType, Interval: true}
	if err := r.conn.AddSet(set, nil); err != nil {
		return nil, err
	}
	for chunk := range slices.Chunk(elements, elementsPerMessage) {
		if err := r.conn.SetAddElements(set, chunk); err != nil {
			return nil, err
		}
	}
	return match{&expr.Lookup{SourceRegister: 1, SetName: set.Name, SetID: set.ID}}, nil
}

func equals(value ...byte) match { return match{&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value}} }

func isMeta(key expr.MetaKey, value ...byte) match {
	return append(match{&expr.Meta{Key: key, Register: 1}}, equals(value...)...)
}

func isDevice(key expr.MetaKey, name string) match {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return isMeta(key, padded...)
}

func transportByte(offset uint32) match {
	return match{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: 1}}
}

// is relies on netfilter numbering the two families as sockets do.
func (h header) is() match { return isMeta(expr.MetaKeyNFPROTO, byte(h.family)) }

func (h header) address(offset uint32) match {
	return match{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: h.bits / 8}}
}

// clampTo only ever lowers an MSS: the kernel refuses to raise one.
func (h header) clampTo(mtu int) match {
	return match{
		&expr.Immediate{Register: 1, Data: binary.BigEndian.AppendUint16(nil, uint16(mtu-h.size-tcpHeaderSize))},
		&expr.Exthdr{Op: expr.ExthdrOpTcpopt, Type: tcpOptionMSS, Offset: 2, Len: 2, SourceRegister: 1},
	}
}

// setSource needs no connection tracking.
func (h header) setSource(source netip.Addr) match {
	return match{&expr.Immediate{Register: 1, Data: source.AsSlice()}, &expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: h.source, Len: h.bits / 8,
		CsumType: expr.CsumTypeInet, CsumOffset: h.sourceChecksum,
	}}
}
