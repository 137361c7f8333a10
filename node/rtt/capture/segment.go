package capture

import (
	"encoding/binary"
	"net/netip"
)

// Addr is an IPv6 address, or an IPv4 address mapped into one. Unlike
// netip.Addr it holds no pointer, so tables of them hash fast and need no scanning.
type Addr struct{ Hi, Lo uint64 }

const mapped4 = 0xffff << 32

// AddrFrom converts from netip.
func AddrFrom(addr netip.Addr) Addr {
	b := addr.As16()
	return addr6(b[:])
}

func addr4(b []byte) Addr { return Addr{Lo: mapped4 | uint64(binary.BigEndian.Uint32(b))} }
func addr6(b []byte) Addr { return Addr{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])} }

// Is4 reports whether a is an IPv4 address.
func (a Addr) Is4() bool { return a.Hi == 0 && a.Lo>>32 == mapped4>>32 }

// Netip converts to netip.
func (a Addr) Netip() netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], a.Hi)
	binary.BigEndian.PutUint64(b[8:], a.Lo)
	return netip.AddrFrom16(b).Unmap()
}

// Flags are TCP's.
type Flags uint8

// The flags that bear on timing.
const (
	FIN Flags = 0x01
	SYN Flags = 0x02
	RST Flags = 0x04
	ACK Flags = 0x10
)

// Segment is what timing needs of a TCP segment.
type Segment struct {
	Src, Dst         Addr
	SrcPort, DstPort uint16
	Seq, Ack         uint32
	Payload          uint32 // bytes on the wire, captured or not
	TSval, TSecr     uint32
	Tap              uint32 // differs between the interfaces that a capture tells apart
	IPID             uint16 // 0 in IPv6
	TTL              uint8  // or hop limit
	Flags            Flags
	Timestamped      bool
	ZeroWindow       bool
}

// Content says what Decode found.
type Content uint8

// The results of Decode.
const (
	TCP         Content = iota
	Other               // not TCP, malformed, or a fragment other than the first
	Cut                 // captured too short to show the TCP header
	UnknownLink         // of a link type that is not read
)

const (
	protoHopByHop    = 0
	protoTCP         = 6
	protoRouting     = 43
	protoFragment    = 44
	protoAuth        = 51
	protoDestination = 60

	tcpThroughFlags = 14
	tcpHeaderSize   = 20
)

// Decode fills s if p holds TCP. A first fragment reads as a shorter segment.
func Decode(p *Packet, s *Segment) Content {
	ip, known := network(p.Link, p.Data)
	if !known {
		return UnknownLink
	}
	s.Tap = tap(p)
	uncaptured := p.Length - len(p.Data)
	content := Other
	switch {
	case len(ip) == 0:
	case ip[0]>>4 == 4:
		content = s.decodeIPv4(ip, len(ip)+uncaptured)
	case ip[0]>>4 == 6:
		content = s.decodeIPv6(ip, len(ip)+uncaptured)
	}
	if content == Cut && uncaptured == 0 {
		return Other
	}
	return content
}

// decodeIPv4 reads
//
//	0: | version, header words | TOS | total length | ID | flags, offset |
//	8: | TTL | protocol | checksum | source | destination | options ...
func (s *Segment) decodeIPv4(ip []byte, wire int) Content {
	if len(ip) < 20 {
		return Cut
	}
	header := int(ip[0]&0x0f) * 4
	if header < 20 || binary.BigEndian.Uint16(ip[6:])&0x1fff != 0 {
		return Other
	}
	total := int(binary.BigEndian.Uint16(ip[2:]))
	if total == 0 { // left for the network card to fill in as it segments
		total = wire
	}
	s.Src, s.Dst, s.IPID, s.TTL = addr4(ip[12:]), addr4(ip[16:]), binary.BigEndian.Uint16(ip[4:]), ip[8]
	if ip[9] != protoTCP {
		return Other
	}
	return s.decodeTCP(from(ip, header), total-header)
}

// decodeIPv6 reads
//
//	| version, class, label | payload length | next header | hops | source | destination |
//	| next header | length | ... for each extension header
func (s *Segment) decodeIPv6(ip []byte, wire int) Content {
	if len(ip) < 40 {
		return Cut
	}
	total := 40 + int(binary.BigEndian.Uint16(ip[4:]))
	if total == 40 { // a jumbogram, or segmentation offload
		total = wire
	}
	s.Src, s.Dst, s.IPID, s.TTL = addr6(ip[8:]), addr6(ip[24:]), 0, ip[7]
	if s.Src.Is4() || s.Dst.Is4() { // never routed, and would pass for IPv4
		return Other
	}
	next, offset := ip[6], 40
	for next != protoTCP {
		if next != protoHopByHop && next != protoRouting && next != protoDestination && next != protoFragment && next != protoAuth {
			return Other
		}
		extension := from(ip, offset)
		switch {
		case len(extension) < 4:
			return Cut
		case next == protoAuth:
			offset += (int(extension[1]) + 2) * 4
		case next != protoFragment:
			offset += (int(extension[1]) + 1) * 8
		case binary.BigEndian.Uint16(extension[2:])>>3 != 0:
			return Other
		default:
			offset += 8
		}
		next = extension[0]
	}
	return s.decodeTCP(from(ip, offset), total-offset)
}

// decodeTCP reads
//
//	0:  | source port | destination port | sequence | acknowledgement |
//	12: | header words | flags | window | checksum | urgent | options ...
func (s *Segment) decodeTCP(tcp []byte, size int) Content {
	if len(tcp) < tcpThroughFlags {
		return Cut
	}
	header := int(tcp[12]>>4) * 4
	if header < tcpHeaderSize || header > size {
		return Other
	}
	s.SrcPort, s.DstPort = binary.BigEndian.Uint16(tcp), binary.BigEndian.Uint16(tcp[2:])
	s.Seq, s.Ack = binary.BigEndian.Uint32(tcp[4:]), binary.BigEndian.Uint32(tcp[8:])
	s.Flags, s.Payload = Flags(tcp[13])&(FIN|SYN|RST|ACK), uint32(size-header)
	s.ZeroWindow = len(tcp) >= 16 && tcp[14]|tcp[15] == 0
	s.TSval, s.TSecr, s.Timestamped = timestamps(from(tcp[:min(header, len(tcp))], tcpHeaderSize))
	return TCP
}

func timestamps(options []byte) (value, echo uint32, found bool) {
	const end, nop, timestamp, timestampSize = 0, 1, 8, 10
	for len(options) >= timestampSize && options[0] != end {
		switch {
		case options[0] == nop:
			options = options[1:]
		case options[0] == timestamp && options[1] == timestampSize:
			return binary.BigEndian.Uint32(options[2:]), binary.BigEndian.Uint32(options[6:]), true
		case options[1] < 2:
			return 0, 0, false
		default:
			options = from(options, int(options[1]))
		}
	}
	return 0, 0, false
}
