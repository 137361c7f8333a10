package testbed

import (
	"context"
	"math"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/packet/bmp"
)

func frameOf(t *testing.T, f flow, reply bool, seq, ack uint32) []byte {
	t.Helper()
	from, to := f.client.addr, f.server.addr
	tcp := &layers.TCP{SrcPort: 40000, DstPort: layers.TCPPort(f.port), Seq: seq, Ack: ack, ACK: true}
	if reply {
		from, to, tcp.SrcPort, tcp.DstPort = to, from, tcp.DstPort, tcp.SrcPort
	}
	return frameWith(t, from, to, tcp, make([]byte, 100))
}

func frameWith(t *testing.T, from, to netip.Addr, tcp *layers.TCP, payload []byte) []byte {
	t.Helper()
	ip := &layers.IPv4{Version: 4, Protocol: layers.IPProtocolTCP, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	mac := make(net.HardwareAddr, 6)
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true},
		&layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4}, ip, tcp, gopacket.Payload(payload)); err != nil {
		t.Fatal(err)
	}
	return buffer.Bytes()
}

func TestFiguresStartAtTheFirstDivertedReply(t *testing.T) {
	at := func(ms int64) time.Time { return time.UnixMilli(1e6 + ms) }
	ms := func(n int) *time.Duration { return new(time.Duration(n) * time.Millisecond) }
	const wraps = math.MaxUint32 - 49 // a segment from here ends at 50
	type sighting struct {
		ms       int64
		from, to string
		flow     flow
		reply    bool
		seq, ack uint32
	}
	for name, test := range map[string]struct {
		hijack    hijack
		sightings []sighting
	}{
		"outbound": {hijack{prefix: bank.v4, via: "isp-a"}, []sighting{
			{90, "isp-a", attacker, acmeShop, false, 1, 1}, // another prefix
			{100, "isp-a", attacker, acmeBank, false, wraps, 1},
			{110, "isp-a", "a", acmeBank, true, 1, wraps}, // answers what went the direct way
			{120, "isp-a", "a", acmeShop, true, 1, 5000},
			{140, "core", "isp-a", acmeBank, true, 101, 50}, // not at the PoP yet
			{150, "isp-a", "a", acmeBank, true, 101, 50},
			{160, "isp-a", "a", acmeBank, true, 201, 150},
			{500, "isp-a", attacker, acmeBank, false, 50, 1},
			{540, attacker, "core", acmeBank, false, 50, 1},
		}},
		"inbound": {hijack{prefix: acme.v4, via: "isp-b"}, []sighting{
			{100, "isp-b", attacker, acmeBank, true, wraps, 700},
			{110, "isp-a", "a", acmeBank, true, wraps - 100, 700}, // came the direct way
			{150, "isp-a", "a", acmeBank, true, wraps, 700},
			{500, "isp-b", attacker, acmeShop, true, 1, 1},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSniffer(standardTopology(), []flow{acmeBank, acmeShop}, &timeline{})
			read := s.follow(test.hijack)
			for _, seen := range test.sightings {
				s.on(hop{from: seen.from, to: seen.to})(frameOf(t, seen.flow, seen.reply, seen.seq, seen.ack), at(seen.ms))
			}
			a := &attack{diversion: read(), announced: at(0), exposed: 2}
			alarms := []Event{
				{Time: at(50), PoP: "a", Prefix: bank.v4.String()}, // before the attack
				{Time: at(200), PoP: "c", Prefix: bank.v4.String()},
				{Time: at(210), PoP: "a", Prefix: mail.v4.String()},
				{Time: at(350), PoP: "a", Prefix: bank.v4.String()},
				{Time: at(900), PoP: "a", Prefix: bank.v4.String()},
			}
			for i := range alarms {
				alarms[i].Kind = kindAlarm
			}
			want := Figures{Detect: ms(200), Mitigate: ms(400), ReplyToSafe: ms(350), AnnounceToSafe: ms(500), PacketsExposed: 2}
			if diff := cmp.Diff(want, measure(standardTopology(), a, true, alarms)); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestBlackholeIsTimedFromTheFirstStolenPacket(t *testing.T) {
	at := func(ms int64) time.Time { return time.UnixMilli(1e6 + ms) }
	ms := func(n int) *time.Duration { return new(time.Duration(n) * time.Millisecond) }
	s := newSniffer(standardTopology(), []flow{acmeBank}, &timeline{})
	read, stolen := s.follow(hijack{prefix: bank.v4, via: "isp-a"}), s.on(hop{from: "isp-a", to: attacker})
	probe := acmeBank
	probe.client.addr = linkAddresses(1, 4, 2)[0].Addr()
	stolen(frameOf(t, acmeBank, false, 1, 1), at(100))
	stolen(frameOf(t, acmeBank, false, 1, 1), at(500))
	stolen(frameOf(t, probe, false, 1, 1), at(600))
	s.on(hop{from: "isp-a", to: "a"})(frameOf(t, acmeBank, true, 1, 101), at(900))
	got := measure(standardTopology(), &attack{diversion: read(), announced: at(0)}, true, []Event{
		{Time: at(200), Kind: kindAlarm, PoP: "a", Prefix: news.v4.String(), Text: "probes to another prefix"},
		{Time: at(400), Kind: kindAlarm, PoP: "a", Prefix: bank.v4.String(), Text: "probes to bank"},
		{Time: at(950), Kind: kindAlarm, PoP: "a", Prefix: bank.v4.String(), Text: "the round trip rose"},
	})
	if diff := cmp.Diff(Figures{Detect: ms(300), ByProbes: true, Mitigate: ms(400), AnnounceToSafe: ms(500)}, got); diff != "" {
		t.Error(diff)
	}
}

func bmpUpdate(t *testing.T, prefix netip.Prefix, path ...uint32) []byte {
	t.Helper()
	update := bgp.NewBGPUpdateMessage(nil, []bgp.PathAttributeInterface{
		bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, path)}),
	}, []*bgp.IPAddrPrefix{bgp.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())})
	raw, err := bmp.NewBMPRouteMonitoring(*bmp.NewBMPPeerHeader(0, 0, 0, "198.19.0.1", path[0], "198.19.0.1", 1), update).Serialize()
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

func TestOrderIsTimedFromTheFirstBadUpdate(t *testing.T) {
	at := func(ms int64) time.Time { return time.UnixMilli(1e6 + ms) }
	s := newSniffer(standardTopology(), nil, &timeline{})
	read := s.follow(hijack{prefix: acme.v4, via: "edge"})
	const start = math.MaxUint32 - 9
	send := func(ms int64, to string, tcp *layers.TCP, payload []byte) {
		tcp.DstPort = bmpPort
		s.on(hop{from: "isp-a", to: to})(frameWith(t, acmeBank.client.addr, acmeBank.server.addr, tcp, payload), at(ms))
	}
	harmless := slices.Concat(bmpUpdate(t, acme.v4, 64601, 64512, 65010), bmpUpdate(t, bank.v4, 64611, 64666))
	bad := bmpUpdate(t, acme.v4, 64611, 64666, 65010)
	stream, cut := slices.Concat(harmless, bad, bad), uint32(len(harmless)+3)
	end := uint32(len(harmless) + len(bad))
	send(10, "a", &layers.TCP{SYN: true, Seq: start - 1}, nil)
	send(20, "a", &layers.TCP{Seq: start}, stream[:cut])
	send(30, "a", &layers.TCP{Seq: start}, stream[:cut])             // again
	send(40, "core", &layers.TCP{Seq: start + cut}, stream[cut:end]) // not at the PoP yet
	send(50, "a", &layers.TCP{Seq: start + cut}, stream[cut:end])
	send(60, "a", &layers.TCP{Seq: start + end}, stream[end:])

	got := measure(standardTopology(), &attack{diversion: read(), announced: at(0)}, false, []Event{
		{Time: at(-5), Kind: kindOrder, Prefix: acme.v4.String()}, // for an earlier attack
		{Time: at(51), Kind: kindAlarm, Prefix: acme.v4.String()},
		{Time: at(55), Kind: kindOrder, Prefix: bank.v4.String()},
		{Time: at(90), Kind: kindOrder, Prefix: acme.v4.String()},
		{Time: at(70), Kind: kindOrder, Prefix: acme.v4.String()},
	})
	if diff := cmp.Diff(Figures{Order: new(20 * time.Millisecond)}, got); diff != "" {
		t.Error(diff)
	}
}

func TestWorstFiguresHideNothing(t *testing.T) {
	got := worst([]Figures{
		{Detect: new(time.Second), Mitigate: new(time.Second), PacketsExposed: 3},
		{Mitigate: new(time.Minute), PacketsExposed: 4},
	})
	if diff := cmp.Diff(&Figures{Mitigate: new(time.Minute), PacketsExposed: 7}, got); diff != "" {
		t.Error(diff)
	}
}

func TestClaimsJoinTheTimelineInOrderOfTime(t *testing.T) {
	var shown []string
	events := &timeline{show: func(e Event) { shown = append(shown, e.Kind+" "+e.Text) }}
	events.add(Event{Time: time.Unix(2, 0), Kind: kindCheck, Text: "between"})
	var failure error
	output := &claims{timeline: events, shown: map[string]bool{}, fail: func(err error) { failure = err }}
	for _, piece := range []string{`{"time":2.5,"kind":"order","text":"last"}` + "\n" + `{"time":1.5,"ki`, `nd":"alarm","text":"first"}` + "\n"} {
		if _, err := output.Write([]byte(piece)); err != nil {
			t.Fatal(err)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	events.run(ended)
	if diff := cmp.Diff([]string{"alarm first", "ok between", "order last"}, shown); diff != "" {
		t.Error(diff)
	}
	if _, err := output.Write([]byte("not JSON\n")); err == nil || failure == nil {
		t.Error("a line that is not JSON was accepted")
	}
}
