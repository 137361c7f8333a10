package rtttest

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/node/rtt"
	"outrider/node/rtt/capture"
)

const exchange = openedWithTimestamps + `
	41 < A 1   1    100  ts=521/120 rtt=21
	50 > A 1   101  1200 ts=150/521
	72 < A 101 1201 0    ts=552/150 rtt=22`

// rewrite changes a frame's headers.
type rewrite func(frame []byte) []byte

func tagged(tags ...byte) rewrite {
	return func(frame []byte) []byte { return slices.Insert(frame, 12, tags...) }
}

func ipLength(frame []byte) []byte {
	if frame[ethernetSize]>>4 == 4 {
		return frame[ethernetSize+2:]
	}
	return frame[ethernetSize+4:]
}

func grown(frame []byte, at int, added []byte) []byte {
	length := ipLength(frame)
	binary.BigEndian.PutUint16(length, binary.BigEndian.Uint16(length)+uint16(len(added)))
	return slices.Insert(frame, at, added...)
}

// extended puts IPv6 extension headers, the first of the given kind, before TCP.
func extended(kind byte, headers ...[]byte) rewrite {
	return func(frame []byte) []byte {
		frame[ethernetSize+6] = kind
		return grown(frame, ethernetSize+40, slices.Concat(headers...))
	}
}

func set(offset int, values ...byte) rewrite {
	return func(frame []byte) []byte {
		copy(frame[ethernetSize+offset:], values)
		return frame
	}
}

func extension(size int, start ...byte) []byte {
	return append(start, make([]byte, size-len(start))...)
}

// headerCases returns the changes that an engine must read through, and those that it must ignore.
func headerCases(f family) (read, ignored map[string]rewrite) {
	read = map[string]rewrite{
		"VLAN": tagged(0x81, 0, 0, 7),
		"QinQ": tagged(0x88, 0xa8, 0, 7, 0x81, 0, 0, 8),
		"padding": func(frame []byte) []byte {
			return append(frame, make([]byte, 6)...)
		},
	}
	ignored = map[string]rewrite{"ARP": set(-2, 0x08, 0x06), "IP version 5": set(0, 0x55)}
	if f.inside.Is4() {
		read["IP options"] = func(frame []byte) []byte { return grown(set(0, 0x46)(frame), ethernetSize+20, []byte{1, 1, 1, 0}) }
		read["first fragment"] = set(6, 0x20, 0)
		ignored["later fragment"] = set(6, 0, 185)
		ignored["UDP"] = set(9, 17)
		ignored["short IP header"] = set(0, 0x44)
		ignored["short TCP header"] = set(20+12, 0x40)
		ignored["TCP header beyond the packet"] = set(2, 0, 45)
		return read, ignored
	}
	read["extension headers"] = extended(0, extension(8, 43), extension(24, 51, 2), extension(16, 60, 2), extension(8, 6))
	read["first fragment"] = extended(44, extension(8, 6, 0, 0, 1))
	ignored["later fragment"] = extended(44, extension(8, 6, 0, 5, 0xc8))
	ignored["UDP"] = set(6, 17)
	ignored["ESP"] = extended(50, extension(8, 6))
	ignored["short TCP header"] = set(40+12, 0x40)
	ignored["TCP header beyond the packet"] = set(4, 0, 25)
	return read, ignored
}

func testHeaders(t *testing.T, f family, engine Engine) {
	rewritten := func(t *testing.T, change rewrite) script {
		s := connection{family: f}.parse(t, exchange)
		for i, frame := range s.frames {
			s.frames[i].Data = change(frame.Data)
			s.frames[i].Length += len(s.frames[i].Data) - len(frame.Data)
		}
		return s
	}
	read, ignored := headerCases(f)
	for name, change := range read {
		t.Run(name, func(t *testing.T) { rewritten(t, change).check(t, f, engine) })
	}
	for name, change := range ignored {
		t.Run(name, func(t *testing.T) {
			Equal(t, "stats", engine(t, eachSample(), rewritten(t, change).frames).Stats, rtt.Stats{})
		})
	}

	t.Run("length left to the network card", func(t *testing.T) {
		s := connection{family: f}.parse(t, exchange)
		for i, frame := range s.frames {
			clear(ipLength(frame.Data)[:2])
			s.frames[i].Data = slices.Concat(frame.Data, make([]byte, frame.Length-len(frame.Data)))
		}
		s.check(t, f, engine)
	})
	t.Run("timestamps after other options", func(t *testing.T) {
		sack := func(s *Segment) { s.Options = []byte{1, 1, 5, 10, 8, 10, 8, 10, 8, 10, 8, 10} }
		connection{family: f, shape: sack}.parse(t, exchange).check(t, f, engine)
	})
	for name, options := range map[string][]byte{"an option of length 0": {5, 0, 1, 1}, "the end of options": {0, 1, 1, 1}} {
		t.Run("no timestamps after "+name, func(t *testing.T) {
			s := connection{family: f, shape: func(s *Segment) { s.Options = options }}.parse(t, exchange)
			s.samples = slices.Delete(s.samples, 1, 2)
			s.check(t, f, engine)
		})
	}
}

// testTTL gives every packet a TTL of its own. A window takes that of its last reply, not of its quickest.
func testTTL(t *testing.T, f family, engine Engine) {
	cfg := eachSample()
	cfg.MinSamples = 2
	var frames []Frame
	for i, ttl := range []uint8{50, 255, 117, 1} {
		at := time.Duration(i) * 100 * ms
		home, remote := netip.AddrPortFrom(f.inside, uint16(40000+i)), netip.AddrPortFrom(f.remote, 443)
		frames = append(frames,
			Segment{Src: home, Dst: remote, Flags: capture.SYN}.Frame(at),
			Segment{Src: remote, Dst: home, Flags: capture.SYN | capture.ACK, Ack: 1, TTL: ttl}.Frame(at+time.Duration(20+i)*ms))
	}
	var ttls []uint8
	for _, w := range engine(t, cfg, frames).Windows {
		ttls = append(ttls, w.TTL)
	}
	Equal(t, "TTLs", ttls, []uint8{255, 1})
}
