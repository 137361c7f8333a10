// Package rtttest holds what tests of the RTT engines share: the conformance
// suite that every engine passes, a simulated TCP path, and synthetic captures.
package rtttest

import (
	"cmp"
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"outrider/node/rtt/capture"
)

// Epoch is when the suite's traffic starts.
var Epoch = time.Unix(1_700_000_000, 0)

const ethernetSize, usualTTL = 14, 64

// Frame is an Ethernet frame, cut after the TCP header.
type Frame struct {
	At     time.Duration // since the start
	Data   []byte
	Length int           // on the wire
	RTT    time.Duration // in a simulated reply, the true round trip of the path that it took
}

// Segment describes a TCP segment.
type Segment struct {
	Src, Dst     netip.AddrPort
	Flags        capture.Flags
	Seq, Ack     uint32
	Payload      int
	Timestamped  bool
	TSval, TSecr uint32
	IPID         uint16
	TTL          uint8 // or hop limit; 0 stands for 64
	ZeroWindow   bool
	Options      []byte // before the timestamps; whole words
}

// Frame encodes s, without checksums.
func (s Segment) Frame(at time.Duration) Frame {
	be := binary.BigEndian
	tcp := make([]byte, 20, 60)
	tcp = append(tcp, s.Options...)
	if s.Timestamped {
		tcp = be.AppendUint32(be.AppendUint32(append(tcp, 1, 1, 8, 10), s.TSval), s.TSecr)
	}
	be.PutUint16(tcp, s.Src.Port())
	be.PutUint16(tcp[2:], s.Dst.Port())
	be.PutUint32(tcp[4:], s.Seq)
	be.PutUint32(tcp[8:], s.Ack)
	tcp[12], tcp[13] = byte(len(tcp)/4<<4), byte(s.Flags)
	if !s.ZeroWindow {
		be.PutUint16(tcp[14:], 0xffff)
	}

	head := []byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2}
	if s.Src.Addr().Is4() {
		head = be.AppendUint16(append(head, 0x08, 0x00, 0x45, 0), uint16(20+len(tcp)+s.Payload))
		head = append(be.AppendUint16(head, s.IPID), 0x40, 0, cmp.Or(s.TTL, usualTTL), 6, 0, 0)
	} else {
		head = append(be.AppendUint16(append(head, 0x86, 0xdd, 0x60, 0, 0, 0), uint16(len(tcp)+s.Payload)), 6, cmp.Or(s.TTL, usualTTL))
	}
	data := slices.Concat(head, s.Src.Addr().AsSlice(), s.Dst.Addr().AsSlice(), tcp)
	return Frame{At: at, Data: data, Length: len(data) + s.Payload}
}

// WriteFrames writes frames as a nanosecond pcap that begins at start.
func WriteFrames(w io.Writer, start time.Time, frames []Frame) error {
	pcap := pcapgo.NewWriterNanos(w)
	if err := pcap.WriteFileHeader(65535, layers.LinkTypeEthernet); err != nil {
		return err
	}
	for _, f := range frames {
		info := gopacket.CaptureInfo{Timestamp: start.Add(f.At), CaptureLength: len(f.Data), Length: f.Length}
		if err := pcap.WritePacket(info, f.Data); err != nil {
			return err
		}
	}
	return nil
}

// WritePcap writes the traffic of flows as a pcap that begins at start.
func WritePcap(w io.Writer, start time.Time, flows ...Flow) error {
	return WriteFrames(w, start, Simulate(flows...))
}
