package testbed

import (
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/scionproto/scion/pkg/slayers"

	"outrider/sbas/scionnet"
	"outrider/testbed/traffic"
)

// segment is the outline of a TCP packet of one of the scenario's flows.
type segment struct {
	flow     flow
	reply    bool   // from the server
	end, ack uint32 // end is the sequence number after its payload
}

func (s segment) destination() netip.Addr {
	if s.reply {
		return s.flow.client.addr
	}
	return s.flow.server.addr
}

// reflects reports whether a reply that reached a PoP owes its delay to the
// diversion that began with first: it is that packet or a later one, or acknowledges it.
func (s segment) reflects(first segment) bool {
	atLeast := func(a, b uint32) bool { return int32(a-b) >= 0 }
	if first.reply {
		return atLeast(s.end, first.end) && atLeast(s.ack, first.ack)
	}
	return atLeast(s.ack, first.end)
}

// decoder is for one goroutine.
type decoder struct {
	flows   map[uint16]flow
	parser  *gopacket.DecodingLayerParser
	decoded []gopacket.LayerType
	ip4     layers.IPv4
	ip6     layers.IPv6
	tcp     layers.TCP
	udp     layers.UDP
	scion   slayers.SCION
}

func newDecoder(flows ...flow) *decoder {
	d := &decoder{flows: map[uint16]flow{}}
	d.parser = gopacket.NewDecodingLayerParser(layers.LayerTypeEthernet, new(layers.Ethernet), &d.ip4, &d.ip6, &d.tcp, &d.udp)
	d.parser.IgnoreUnsupported = true
	d.scion.RecyclePaths()
	for _, f := range flows {
		d.flows[f.port] = f
	}
	return d
}

func (d *decoder) parse(frame []byte, transport gopacket.LayerType) bool {
	return d.parser.DecodeLayers(frame, &d.decoded) == nil && slices.Contains(d.decoded, transport)
}

// backbonePayload returns how many bytes a SCION packet brings to a PoP's backbone socket.
// SCION's own beacons and path requests, which come in bursts, bring none.
func (d *decoder) backbonePayload(frame []byte) int {
	var inner layers.UDP
	if !d.parse(frame, layers.LayerTypeUDP) ||
		d.scion.DecodeFromBytes(d.udp.Payload, gopacket.NilDecodeFeedback) != nil || d.scion.NextHdr != slayers.L4UDP ||
		inner.DecodeFromBytes(d.scion.Payload, gopacket.NilDecodeFeedback) != nil || inner.DstPort != scionnet.BackbonePort {
		return 0
	}
	return len(inner.Payload)
}

// holdsWholeRecords knows a flow's packet by its size: records, then the IPv4 or IPv6 and
// TCP headers padded to 16 bytes, then WireGuard's 32.
func holdsWholeRecords(size int) bool {
	overhead := size % traffic.RecordSize
	return overhead == 64+32 || overhead == 80+32
}

// probe reports whether the parsed packet is from or to a PoP's own address.
func (d *decoder) probe() bool {
	ends := [2]net.IP{d.ip4.SrcIP, d.ip4.DstIP}
	if slices.Contains(d.decoded, layers.LayerTypeIPv6) {
		ends = [2]net.IP{d.ip6.SrcIP, d.ip6.DstIP}
	}
	return slices.ContainsFunc(ends[:], func(ip net.IP) bool {
		addr, _ := netip.AddrFromSlice(ip)
		return infrastructure4.Contains(addr) || infrastructure6.Contains(addr)
	})
}

// decode ignores SYNs and resets, which carry no data, and the PoPs' probes of a flow's port.
func (d *decoder) decode(frame []byte) (s segment, ok bool) {
	if !d.parse(frame, layers.LayerTypeTCP) || d.tcp.SYN || d.tcp.RST || d.probe() {
		return s, false
	}
	if s.flow, ok = d.flows[uint16(d.tcp.DstPort)]; !ok {
		s.flow, ok = d.flows[uint16(d.tcp.SrcPort)]
		s.reply = true
	}
	s.end, s.ack = d.tcp.Seq+uint32(len(d.tcp.Payload)), d.tcp.Ack
	return s, ok
}

// crossing is one direction of a flow, in the clear, on one hop.
type crossing struct {
	hop
	flow  flow
	reply bool
}

// diversion is what the links showed of one hijack.
type diversion struct {
	hijack
	first, last time.Time // packets at the attacker
	firstReply  time.Time // the first one delayed by it to reach a PoP
	reported    time.Time // the first update with it to reach a PoP from the collector
	began       map[flow]segment
}

// sniffer watches every link from the delay lines.
type sniffer struct {
	topology topology
	timeline *timeline
	decoder  *decoder // the carrier's thread has it to itself

	mu            sync.Mutex
	feed          feedTap
	packets       map[crossing]int
	backboneBytes map[hop]int
	// backboneRecordBytes leaves out most of the PoPs' own gossip and calls, which cross the backbone too.
	backboneRecordBytes int
	diversions          []*diversion
}

func newSniffer(t topology, flows []flow, events *timeline) *sniffer {
	return &sniffer{
		topology: t, timeline: events, decoder: newDecoder(flows...),
		packets: map[crossing]int{}, backboneBytes: map[hop]int{},
	}
}

// on returns the observer of one hop.
func (s *sniffer) on(way hop) func([]byte, time.Time) {
	toPoP := s.topology.isPoP(way.to)
	return func(frame []byte, at time.Time) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if way.backbone {
			// It is encrypted, but keep-alives and probes are too small to hold a record.
			if size := s.decoder.backbonePayload(frame); size > traffic.RecordSize {
				s.backboneBytes[way] += size
				if holdsWholeRecords(size) {
					s.backboneRecordBytes += size
				}
			}
			return
		}
		seen, ok := s.decoder.decode(frame)
		if !ok {
			if toPoP && slices.Contains(s.decoder.decoded, layers.LayerTypeTCP) && s.decoder.tcp.DstPort == bmpPort {
				s.reported(s.feed.attackersPrefixes(&s.decoder.tcp), way.to, at)
			}
			return
		}
		s.packets[crossing{way, seen.flow, seen.reply}]++
		for _, d := range s.diversions {
			if way == (hop{from: d.via, to: attacker}) && d.prefix.Contains(seen.destination()) {
				s.attracted(d, seen, at)
			} else if toPoP && seen.reply && d.firstReply.IsZero() {
				s.replied(d, seen, way.to, at)
			}
		}
	}
}

func (s *sniffer) attracted(d *diversion, seen segment, at time.Time) {
	if d.first.IsZero() {
		d.first = at
		s.timeline.add(Event{Time: at, Source: SourceTestbed, Kind: kindSeen, Text: "the first packet of " + seen.flow.String() + " reaches the attacker"})
	}
	d.last = at
	if _, ok := d.began[seen.flow]; !ok {
		d.began[seen.flow] = seen
	}
}

func (s *sniffer) replied(d *diversion, seen segment, pop string, at time.Time) {
	if first, ok := d.began[seen.flow]; ok && seen.reflects(first) {
		d.firstReply = at
		s.timeline.add(Event{Time: at, Source: SourceTestbed, Kind: kindSeen, Text: "the first diverted reply reaches PoP " + pop})
	}
}

func (s *sniffer) reported(prefixes []netip.Prefix, pop string, at time.Time) {
	for _, d := range s.diversions {
		if d.reported.IsZero() && slices.Contains(prefixes, d.prefix) {
			d.reported = at
			s.timeline.add(Event{Time: at, Source: SourceTestbed, Kind: kindSeen, Text: "the collector's first update with the attacker's route reaches PoP " + pop})
		}
	}
}

// follow starts to watch for a hijack's effects, in place of its earlier announcement, and returns a way to read them.
func (s *sniffer) follow(h hijack) func() diversion {
	d := &diversion{hijack: h, began: map[flow]segment{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.diversions = append(slices.DeleteFunc(s.diversions, func(earlier *diversion) bool { return earlier.hijack == h }), d)
	return func() diversion {
		s.mu.Lock()
		defer s.mu.Unlock()
		copied := *d
		copied.began = maps.Clone(d.began)
		return copied
	}
}

func (s *sniffer) counters() (packets map[crossing]int, backboneBytes map[hop]int, backboneRecordBytes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.packets), maps.Clone(s.backboneBytes), s.backboneRecordBytes
}
