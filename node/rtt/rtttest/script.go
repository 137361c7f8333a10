package rtttest

import (
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"outrider/node/rtt"
	"outrider/node/rtt/capture"
)

// script is one connection's segments and what they must give. Its text has a segment a line:
//
//	milliseconds  direction  flags  sequence  ACK  payload  notes...
//
// The direction is > for outbound or <. Flags are S, A, F and R. The notes are
// ts=VALUE/ECHO, win=0, copy (the previous line's IP ID), and the expectations
// rtt=MILLISECONDS and again (counted as a retransmission).
type script struct {
	frames      []Frame
	samples     []rtt.Window
	retransmits uint64
}

// connection turns a script's numbers into those on the wire.
type connection struct {
	family
	base  uint32         // added to every sequence number and timestamp
	shape func(*Segment) // optional
}

var flagLetters = map[rune]capture.Flags{'S': capture.SYN, 'A': capture.ACK, 'F': capture.FIN, 'R': capture.RST}

func (c connection) parse(t *testing.T, text string) script {
	number := func(field string) float64 {
		n, err := strconv.ParseFloat(field, 64)
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	onWire := func(field string) uint32 { return c.base + uint32(int64(number(field))) }
	millis := func(field string) time.Duration { return time.Duration(number(field)*1e3+0.5) * time.Microsecond }
	home, remote := netip.AddrPortFrom(c.inside, 40000), netip.AddrPortFrom(c.remote, 443)

	var s script
	var ipID uint16
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) == 0 {
			continue
		}
		at := millis(fields[0])
		seg := Segment{Src: home, Dst: remote, Seq: onWire(fields[3]), Ack: onWire(fields[4]), Payload: int(number(fields[5]))}
		if fields[1] == "<" {
			seg.Src, seg.Dst = remote, home
		}
		for _, letter := range fields[2] {
			seg.Flags |= flagLetters[letter]
		}
		ipID++
		for _, note := range fields[6:] {
			switch name, value, _ := strings.Cut(note, "="); name {
			case "ts":
				own, echo, _ := strings.Cut(value, "/")
				seg.Timestamped, seg.TSval, seg.TSecr = true, onWire(own), onWire(echo)
			case "win":
				seg.ZeroWindow = true
			case "copy":
				ipID--
			case "again":
				s.retransmits++
			case "rtt":
				when := Epoch.Add(at)
				s.samples = append(s.samples, rtt.Window{Pair: c.pair(), Start: when, End: when, Min: millis(value), Samples: 1, Peer: remote, TTL: usualTTL})
			default:
				t.Fatalf("unknown note in %q", line)
			}
		}
		seg.IPID = ipID
		if c.shape != nil {
			c.shape(&seg)
		}
		s.frames = append(s.frames, seg.Frame(at))
	}
	return s
}

func (s script) check(t *testing.T, f family, engine Engine) {
	t.Helper()
	got := engine(t, eachSample(), s.frames)
	Equal(t, "samples", got.Windows, s.samples)
	Equal(t, "retransmits of the pair", got.Retransmits(f.pair()), s.retransmits)
	samples := uint64(len(s.samples))
	Equal(t, "stats", got.Stats, rtt.Stats{Packets: uint64(len(s.frames)), Samples: samples, Windows: samples, Retransmits: s.retransmits})
}

func testSampling(t *testing.T, f family, engine Engine) {
	for name, text := range samplingCases {
		// The later bases make timestamps and sequence numbers wrap, and change sign, within the scripts.
		for _, base := range []uint32{1 << 20, 1<<32 - 125, 1<<31 - 125} {
			t.Run(name, func(t *testing.T) { connection{family: f, base: base}.parse(t, text).check(t, f, engine) })
		}
	}
}
