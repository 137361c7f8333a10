package probe

import (
	"crypto/rand"
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

var wire = binary.BigEndian

const (
	flagSYN = 0x02
	flagRST = 0x04
	flagACK = 0x10

	icmpEchoReply, icmpUnreachable, icmpEcho, icmpExpired     = 0, 3, 8, 11
	icmpTimestamp, icmpTimestampReply                         = 13, 14
	icmp6Unreachable, icmp6Expired, icmp6Echo, icmp6EchoReply = 1, 3, 128, 129

	// shortHeader is the length of an ICMP or UDP header, and the least that a router quotes of any.
	shortHeader = 8
	tcpHeader   = 20
	secretBytes = 16
)

// synOffer has MSS, SACK, a timestamp and a window scale, since a host shows only the options that it is offered.
var synOffer = []byte{2, 4, 0x05, 0xb4, 4, 2, 8, 10, 0, 0, 0, 1, 0, 0, 0, 0, 1, 3, 3, 7}

// packet is an IP packet of either family.
type packet struct {
	from, to      netip.Addr
	protocol, ttl uint8
	id            uint16 // IPv4 only
	payload       []byte
}

// marshal leaves IPv4's header checksum to the kernel. IPv6's flow label stays zero, since routers balance by it.
func (p packet) marshal() []byte {
	var b []byte
	if p.to.Is4() {
		b = wire.AppendUint16([]byte{0x45, 0}, uint16(20+len(p.payload)))
		b = append(wire.AppendUint16(b, p.id), 0, 0, p.ttl, p.protocol, 0, 0)
	} else {
		b = append(wire.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(p.payload))), p.protocol, p.ttl)
	}
	return append(append(append(b, p.from.AsSlice()...), p.to.AsSlice()...), p.payload...)
}

// parseIP takes a packet that may be cut short. Without a whole header it returns the zero one.
func parseIP(b []byte) packet {
	switch {
	case len(b) >= 20 && b[0]>>4 == 4 && b[0]&15 >= 5 && int(b[0]&15)*4 <= len(b):
		return packet{
			from: netip.AddrFrom4([4]byte(b[12:])), to: netip.AddrFrom4([4]byte(b[16:])),
			protocol: b[9], ttl: b[8], id: wire.Uint16(b[4:]), payload: b[int(b[0]&15)*4:],
		}
	case len(b) >= 40 && b[0]>>4 == 6:
		return packet{from: netip.AddrFrom16([16]byte(b[8:])), to: netip.AddrFrom16([16]byte(b[24:])), protocol: b[6], ttl: b[7], payload: b[40:]}
	}
	return packet{}
}

// sum adds up parts of even length in ones' complement.
func sum(parts ...[]byte) uint16 {
	var total uint32
	for _, part := range parts {
		for i := 0; i+1 < len(part); i += 2 {
			total += uint32(wire.Uint16(part[i:]))
		}
	}
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return uint16(total)
}

// with returns the packet with a payload, whose checksum it fills in at an offset.
func (p packet) with(protocol uint8, payload []byte, checksumAt int) packet {
	p.protocol, p.payload = protocol, payload
	checksum := ^sum(payload)
	if protocol != unix.IPPROTO_ICMP {
		checksum = ^sum(payload, p.from.AsSlice(), p.to.AsSlice(), []byte{0, protocol, 0, uint8(len(payload))})
	}
	if checksum == 0 && protocol == unix.IPPROTO_UDP {
		checksum = 0xffff
	}
	wire.PutUint16(payload[checksumAt:], checksum)
	return p
}

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // never fails
	return b
}

// echo has a random sequence number and body. Its last word evens them out, since some routers balance by the checksum.
func (p packet) echo(id uint16) packet {
	protocol, kind := uint8(unix.IPPROTO_ICMP), byte(icmpEcho)
	if p.to.Is6() {
		protocol, kind = unix.IPPROTO_ICMPV6, icmp6Echo
	}
	secret := random(2 + secretBytes)
	b := append(wire.AppendUint16([]byte{kind, 0, 0, 0}, id), secret...)
	return p.with(protocol, wire.AppendUint16(b, ^sum(secret)), 2)
}

// timestamp has a random sequence number and time of origin.
func (p packet) timestamp(id uint16) packet {
	b := append(wire.AppendUint16([]byte{icmpTimestamp, 0, 0, 0}, id), random(6)...)
	return p.with(unix.IPPROTO_ICMP, append(b, make([]byte, 8)...), 2)
}

// datagram has a random body, and so a random checksum.
func (p packet) datagram(from, to uint16) packet {
	b := append(wire.AppendUint16(wire.AppendUint16(nil, from), to), 0, shortHeader+secretBytes, 0, 0)
	return p.with(unix.IPPROTO_UDP, append(b, random(secretBytes)...), 6)
}

func (p packet) segment(from, to uint16, sequence uint32, flags byte, options []byte) packet {
	b := wire.AppendUint32(wire.AppendUint16(wire.AppendUint16(nil, from), to), sequence)
	b = append(b, 0, 0, 0, 0, byte(tcpHeader+len(options))/4<<4, flags, 0xfa, 0xf0, 0, 0, 0, 0)
	return p.with(unix.IPPROTO_TCP, append(b, options...), 16)
}

// syn has a random sequence number.
func (p packet) syn(from, to uint16) packet {
	return p.segment(from, to, wire.Uint32(random(4)), flagSYN, synOffer)
}
