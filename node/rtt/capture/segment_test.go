package capture_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"outrider/internal/testenv"
	"outrider/node/rtt/capture"
	"outrider/node/rtt/rtttest"
)

// example returns an IP packet cut after its headers, and what it must decode to.
func example(src, dst string) ([]byte, capture.Segment) {
	from, to := netip.MustParseAddrPort(src), netip.MustParseAddrPort(dst)
	frame := rtttest.Segment{
		Src: from, Dst: to, Flags: capture.ACK | capture.FIN, Seq: 1, Ack: 2, Payload: 1000, Timestamped: true, TSval: 3, TSecr: 4,
	}.Frame(0)
	return frame.Data[14:], capture.Segment{
		Src: capture.AddrFrom(from.Addr()), Dst: capture.AddrFrom(to.Addr()), SrcPort: from.Port(), DstPort: to.Port(),
		Flags: capture.ACK | capture.FIN, Seq: 1, Ack: 2, Payload: 1000, Timestamped: true, TSval: 3, TSecr: 4, TTL: 64,
	}
}

func decode(link capture.LinkType, data []byte) (capture.Segment, capture.Content) {
	var s capture.Segment
	content := capture.Decode(&capture.Packet{Link: link, Data: data, Length: len(data) + 1000}, &s)
	return s, content
}

type framing struct {
	link   capture.LinkType
	header []byte
}

func framings(etherType []byte, ppp byte) map[string]framing {
	zeros := func(n int, then ...byte) []byte { return append(make([]byte, n), then...) }
	return map[string]framing{
		"Ethernet":      {capture.LinkEthernet, zeros(12, etherType...)},
		"three tags":    {capture.LinkEthernet, append(zeros(12, 0x91, 0, 0, 1, 0x88, 0xa8, 0, 2, 0x81, 0, 0, 3), etherType...)},
		"MPLS":          {capture.LinkEthernet, zeros(12, 0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64)},
		"PPPoE":         {capture.LinkEthernet, zeros(12, 0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, ppp)},
		"SLL":           {capture.LinkSLL, zeros(14, etherType...)},
		"SLL with VLAN": {capture.LinkSLL, append(zeros(14, 0x81, 0, 0, 1), etherType...)},
		"SLL2":          {capture.LinkSLL2, slices.Concat(etherType, zeros(18))},
		"NULL":          {capture.LinkNull, []byte{30, 0, 0, 0}},
		"LOOP":          {capture.LinkLoop, zeros(3, 2)},
		"raw":           {capture.LinkRaw, nil},
		"BSD raw":       {capture.LinkRawBSD, nil},
		"PPP":           {capture.LinkPPP, []byte{0xff, 3, 0, ppp}},
		"short PPP":     {capture.LinkPPP, []byte{ppp}},
		"Cisco HDLC":    {capture.LinkCiscoHDLC, zeros(2, etherType...)},
		"FDDI":          {capture.LinkFDDI, append(zeros(13, 0xaa, 0xaa, 3, 0, 0, 0), etherType...)},
	}
}

var (
	ip4, want4 = example("198.18.0.1:1000", "198.19.0.1:443")
	ip6, want6 = example("[2001:db8::1]:1000", "[2001:db8:1::1]:443")
	framings4  = framings([]byte{0x08, 0x00}, 0x21)
	framings6  = framings([]byte{0x86, 0xdd}, 0x57)
)

func TestLinkTypes(t *testing.T) {
	for name, f := range framings4 {
		got, _ := decode(f.link, slices.Concat(f.header, ip4))
		rtttest.Equal(t, name+", IPv4", got, want4)
		got, _ = decode(f.link, slices.Concat(framings6[name].header, ip6))
		rtttest.Equal(t, name+", IPv6", got, want6)
	}
	_, content := decode(127, ip4)
	rtttest.Equal(t, "radiotap", content, capture.UnknownLink)
}

func TestSnapLengths(t *testing.T) {
	for _, ip := range [][]byte{ip4, ip6} {
		for size := 1; size <= len(ip); size++ {
			got, content := decode(capture.LinkRaw, ip[:size])
			if flagsEnd := len(ip) - 32 + 14; size < flagsEnd {
				rtttest.Equal(t, "cut before the flags", content, capture.Cut)
			} else if content != capture.TCP || got.Payload != 1000 || got.Timestamped != (size == len(ip)) {
				t.Errorf("cut at %d: %+v", size, got)
			}
		}
	}
}

func TestOffloadedFrameTakesItsLengthFromTheWire(t *testing.T) {
	got, _ := decode(capture.LinkRaw, slices.Concat(ip4[:2], []byte{0, 0}, ip4[4:]))
	rtttest.Equal(t, "segment", got, want4)
}

func TestAnyDeviceTellsArrivingFromLeaving(t *testing.T) {
	for name, at := range map[string]int{"SLL": 1, "SLL2": 10} {
		frame := slices.Concat(framings4[name].header, ip4)
		arriving, _ := decode(framings4[name].link, frame)
		frame[at] = 4
		if leaving, _ := decode(framings4[name].link, frame); arriving.Tap == leaving.Tap {
			t.Errorf("%s: both have tap %d", name, leaving.Tap)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for name, framing := range framings4 {
		f.Add(uint16(framing.link), slices.Concat(framing.header, ip4))
		f.Add(uint16(framing.link), slices.Concat(framings6[name].header, ip6))
	}
	f.Fuzz(func(t *testing.T, link uint16, data []byte) {
		s, content := decode(capture.LinkType(link), data)
		if content == capture.TCP && (int(s.Payload) > max(1<<16, len(data)+1000) || s.Src.Is4() != s.Dst.Is4()) {
			t.Errorf("%+v", s)
		}
	})
}

// The library that the hand-written reader and decoder stand in for must agree on real captures.
func TestAgreesWithGopacket(t *testing.T) {
	files, err := filepath.Glob(filepath.Join(testenv.Data(t, "pcap"), "*"))
	must(t, err)
	compared := 0
	for _, name := range files {
		file, err := os.ReadFile(name)
		must(t, err)
		packets, err := readAll(bytes.NewReader(file))
		must(t, err)
		peer := openWithGopacket(t, name, file)
		for i, p := range packets {
			data, info, err := peer.ReadPacketData()
			if err != nil || info.Timestamp.UnixNano() != p.Time || !bytes.Equal(data, p.Data) {
				t.Fatalf("%s, packet %d: %+v, but gopacket has %+v, %v", name, i, p, info, err)
			}
			if want, ok := decodeWithGopacket(p); ok {
				var got capture.Segment
				capture.Decode(&p, &got)
				if want.Tap = got.Tap; got != want {
					t.Fatalf("%s, packet %d: %+v, but gopacket has %+v", name, i, got, want)
				}
				compared++
			}
		}
		if _, _, err := peer.ReadPacketData(); err == nil {
			t.Errorf("%s: gopacket finds more than %d packets", name, len(packets))
		}
	}
	if compared < 10000 {
		t.Errorf("compared only %d segments", compared)
	}
}

func openWithGopacket(t *testing.T, name string, file []byte) gopacket.PacketDataSource {
	if strings.HasSuffix(name, ".gz") {
		inflated, err := gzip.NewReader(bytes.NewReader(file))
		must(t, err)
		file, err = io.ReadAll(inflated)
		must(t, err)
	}
	if file[0] == 0x0a {
		r, err := pcapgo.NewNgReader(bytes.NewReader(file), pcapgo.NgReaderOptions{WantMixedLinkType: true})
		must(t, err)
		return r
	}
	r, err := pcapgo.NewReader(bytes.NewReader(file))
	must(t, err)
	return r
}

func decodeWithGopacket(p capture.Packet) (capture.Segment, bool) {
	packet := gopacket.NewPacket(p.Data, layers.LinkType(p.Link), gopacket.Default)
	tcp, ok := packet.TransportLayer().(*layers.TCP)
	if !ok || len(tcp.Contents) < 20 || packet.ErrorLayer() != nil {
		return capture.Segment{}, false
	}
	s := capture.Segment{SrcPort: uint16(tcp.SrcPort), DstPort: uint16(tcp.DstPort), Seq: tcp.Seq, Ack: tcp.Ack, ZeroWindow: tcp.Window == 0}
	for flag, set := range map[capture.Flags]bool{capture.FIN: tcp.FIN, capture.SYN: tcp.SYN, capture.RST: tcp.RST, capture.ACK: tcp.ACK} {
		if set {
			s.Flags |= flag
		}
	}
	for _, option := range tcp.Options {
		if option.OptionType == layers.TCPOptionKindTimestamps {
			s.Timestamped, s.TSval, s.TSecr = true, binary.BigEndian.Uint32(option.OptionData), binary.BigEndian.Uint32(option.OptionData[4:])
		}
	}
	switch ip := packet.NetworkLayer().(type) {
	case *layers.IPv4:
		if binary.BigEndian.Uint16(ip.Contents[2:]) == 0 { // gopacket takes the captured length for it
			return s, false
		}
		s.IPID, s.TTL, s.Payload = ip.Id, ip.TTL, uint32(int(ip.Length)-len(ip.Contents)-len(tcp.Contents))
	case *layers.IPv6:
		s.TTL, s.Payload = ip.HopLimit, uint32(int(ip.Length)-len(tcp.Contents))
	}
	src, dst := packet.NetworkLayer().NetworkFlow().Endpoints()
	from, _ := netip.AddrFromSlice(src.Raw())
	to, _ := netip.AddrFromSlice(dst.Raw())
	s.Src, s.Dst = capture.AddrFrom(from), capture.AddrFrom(to)
	return s, true
}
