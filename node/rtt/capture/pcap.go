package capture

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

// byteOrder is true for big-endian. Unlike binary.ByteOrder its methods inline.
type byteOrder bool

func (big byteOrder) u16(b []byte) uint16 {
	if big {
		return binary.BigEndian.Uint16(b)
	}
	return binary.LittleEndian.Uint16(b)
}

func (big byteOrder) u32(b []byte) uint32 {
	if big {
		return binary.BigEndian.Uint32(b)
	}
	return binary.LittleEndian.Uint32(b)
}

func (big byteOrder) u64(b []byte) uint64 {
	if big {
		return binary.BigEndian.Uint64(b)
	}
	return binary.LittleEndian.Uint64(b)
}

// pcap reads the classic format:
//
//	file:   | magic | version | zone | accuracy | snap length | link type |
//	record: | seconds | fraction | captured length | wire length | data ...
type pcap struct {
	in         *buffer
	order      byteOrder
	tick       int64 // nanoseconds in one unit of the fraction
	headerSize int   // of a record
	link       LinkType
}

func pcapVariant(head []byte) (*pcap, bool) {
	magic, order := binary.LittleEndian.Uint32(head), byteOrder(false)
	if head[0] == 0xa1 {
		magic, order = bits.ReverseBytes32(magic), true
	}
	switch magic {
	case 0xa1b2c3d4:
		return &pcap{order: order, tick: 1000, headerSize: 16}, true
	case 0xa1b23c4d:
		return &pcap{order: order, tick: 1, headerSize: 16}, true
	case 0xa1b2cd34: // a patched tcpdump that some routers still ship
		return &pcap{order: order, tick: 1000, headerSize: 24}, true
	}
	return nil, false
}

func (f *pcap) readHeader(in *buffer) error {
	header, err := in.peek(24)
	if err != nil {
		return fmt.Errorf("no whole pcap header: %w", in.endError(err))
	}
	f.in = in
	f.link = LinkType(f.order.u32(header[20:]) & 0xffff) // the upper bits describe the checksum
	in.skip(len(header))
	return nil
}

func (f *pcap) next(p *Packet) error {
	header, err := f.in.peek(f.headerSize)
	if err != nil {
		return f.in.endError(err)
	}
	seconds, fraction := int64(f.order.u32(header)), int64(f.order.u32(header[4:]))*f.tick
	captured, wire := f.order.u32(header[8:]), f.order.u32(header[12:])
	switch {
	case captured > maxRecord || wire > maxRecord:
		return fmt.Errorf("%w: a packet claims %d bytes, and the limit is %d MiB", ErrCorrupt, max(captured, wire), maxRecord>>20)
	case fraction > 2e9: // some writers round up to a whole second or just past it
		return fmt.Errorf("%w: a packet's time is not valid", ErrCorrupt)
	case seconds == 0 && captured == 0 && wire == 0:
		return fmt.Errorf("%w: zeros stand where a packet should", ErrCorrupt)
	}
	record, err := f.in.peek(f.headerSize + int(captured))
	if err != nil {
		return f.in.endError(err)
	}
	f.in.skip(len(record))
	p.Time, p.Link, p.Interface = seconds*1e9+fraction, f.link, 0
	p.Length, p.Data = int(max(wire, captured)), record[f.headerSize:]
	return nil
}
