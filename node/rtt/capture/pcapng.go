package capture

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
)

const (
	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockOldPacket = 2
	blockSimple    = 3
	blockPacket    = 6

	optionResolution = 9
	optionOffset     = 14

	maxInterfaces = 1 << 16
)

// NoTime is the Time of a packet stored without one.
const NoTime = math.MinInt64

// pcapng reads blocks:
//
//	| type | total length | body ... | total length |
type pcapng struct {
	in         *buffer
	order      byteOrder
	interfaces []pcapngInterface // of the current section
}

type pcapngInterface struct {
	link      LinkType
	perSecond uint64 // clock ticks
	offset    int64  // seconds
}

func newPcapng(in *buffer) (*pcapng, error) {
	f := &pcapng{in: in}
	if _, _, err := f.block(); err != nil {
		return nil, fmt.Errorf("no whole pcapng header: %w", err)
	}
	return f, nil
}

func (f *pcapng) next(p *Packet) error {
	for {
		kind, body, err := f.block()
		if err != nil {
			return err
		}
		switch kind {
		case blockPacket, blockOldPacket:
			return f.packet(kind, body, p)
		case blockSimple:
			return f.simplePacket(body, p)
		case blockInterface:
			if err := f.addInterface(body); err != nil {
				return err
			}
		}
	}
}

// block reads one block. A section header also sets the byte order and forgets the interfaces.
func (f *pcapng) block() (kind uint32, body []byte, err error) {
	header, err := f.in.peek(12)
	if err != nil {
		return 0, nil, f.in.endError(err)
	}
	kind = f.order.u32(header)
	if kind == blockSection {
		magic := binary.BigEndian.Uint32(header[8:])
		if magic != 0x1a2b3c4d && magic != 0x4d3c2b1a {
			return 0, nil, fmt.Errorf("%w: a section has no byte-order mark", ErrCorrupt)
		}
		f.order, f.interfaces = magic == 0x1a2b3c4d, f.interfaces[:0]
	}
	size := f.order.u32(header[4:])
	if size < 12 || size > maxRecord || size%4 != 0 {
		return 0, nil, fmt.Errorf("%w: a block claims %d bytes; it must be a multiple of 4, up to %d MiB", ErrCorrupt, size, maxRecord>>20)
	}
	block, err := f.in.peek(int(size))
	if err != nil {
		return 0, nil, f.in.endError(err)
	}
	if f.order.u32(block[size-4:]) != size {
		return 0, nil, fmt.Errorf("%w: a block's two lengths differ", ErrCorrupt)
	}
	f.in.skip(len(block))
	return kind, block[8 : size-4], nil
}

// addInterface reads | link type, reserved | snap length | options ...
func (f *pcapng) addInterface(body []byte) error {
	if len(body) < 8 || len(f.interfaces) == maxInterfaces {
		return fmt.Errorf("%w: an interface description is too short or one too many", ErrCorrupt)
	}
	added := pcapngInterface{link: LinkType(f.order.u16(body)), perSecond: 1e6}
	for options := body[8:]; len(options) >= 4; {
		code, size := f.order.u16(options), int(f.order.u16(options[2:]))
		value := options[4:]
		if code == 0 || size > len(value) {
			break
		}
		switch {
		case code == optionResolution && size == 1:
			added.perSecond = ticksPerSecond(value[0])
		case code == optionOffset && size == 8:
			added.offset = int64(f.order.u64(value))
		}
		options = value[(size+3)&^3:] // a body is whole words, so the padding is there
	}
	if added.perSecond == 0 {
		return fmt.Errorf("%w: an interface's clock resolution is out of range", ErrCorrupt)
	}
	f.interfaces = append(f.interfaces, added)
	return nil
}

// ticksPerSecond decodes a power of two (top bit set) or of ten. It returns 0 on overflow.
func ticksPerSecond(resolution byte) uint64 {
	if resolution&0x80 != 0 {
		return 1 << (resolution & 0x7f)
	}
	if resolution > 19 {
		return 0
	}
	ticks := uint64(1)
	for range resolution {
		ticks *= 10
	}
	return ticks
}

// packet reads | interface | time high | time low | captured length | wire length | data ...
func (f *pcapng) packet(kind uint32, body []byte, p *Packet) error {
	if len(body) < 20 || uint64(f.order.u32(body[12:])) > uint64(len(body)-20) {
		return fmt.Errorf("%w: a packet is longer than its block", ErrCorrupt)
	}
	id := f.order.u32(body)
	if kind == blockOldPacket {
		id = uint32(f.order.u16(body))
	}
	if id >= uint32(len(f.interfaces)) {
		return fmt.Errorf("%w: a packet names interface %d, which is not described", ErrCorrupt, id)
	}
	from := &f.interfaces[id]
	at, ok := from.unixNano(uint64(f.order.u32(body[4:]))<<32 | uint64(f.order.u32(body[8:])))
	if !ok {
		return fmt.Errorf("%w: a packet's time is not valid", ErrCorrupt)
	}
	captured, wire := f.order.u32(body[12:]), min(f.order.u32(body[16:]), maxRecord)
	p.Time, p.Link, p.Interface = at, from.link, int(id)
	p.Length, p.Data = int(max(wire, captured)), body[20:20+captured]
	return nil
}

// simplePacket reads | wire length | data ...
func (f *pcapng) simplePacket(body []byte, p *Packet) error {
	if len(body) < 4 || len(f.interfaces) == 0 {
		return fmt.Errorf("%w: a packet has no length or no interface", ErrCorrupt)
	}
	wire := int(min(f.order.u32(body), maxRecord))
	*p = Packet{Time: NoTime, Link: f.interfaces[0].link, Length: wire, Data: body[4:min(len(body), 4+wire)]}
	return nil
}

// unixNano accepts the times that classic pcap can hold.
func (i *pcapngInterface) unixNano(ticks uint64) (int64, bool) {
	whole := ticks / i.perSecond
	seconds := int64(whole) + i.offset
	if whole > math.MaxUint32 || seconds < 0 || seconds > math.MaxUint32 {
		return 0, false
	}
	high, low := bits.Mul64(ticks%i.perSecond, 1e9)
	nanos, _ := bits.Div64(high, low, i.perSecond)
	return seconds*1e9 + int64(nanos), true
}
