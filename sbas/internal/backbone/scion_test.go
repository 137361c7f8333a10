package backbone

import (
	"log/slog"
	"net/netip"
	"slices"
	"testing"

	"github.com/scionproto/scion/pkg/addr"
	"github.com/scionproto/scion/pkg/snet"
	snetpath "github.com/scionproto/scion/pkg/snet/path"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

var (
	near = Address{addr.MustParseIA("1-ff00:0:110"), netip.MustParseAddrPort("198.19.200.1:30100")}
	far  = Address{addr.MustParseIA("1-ff00:0:120"), netip.MustParseAddrPort("198.19.200.2:30100")}

	nearKey, farKey = wgtypes.Key{1: 1}, wgtypes.Key{1: 2}
	transport       = append([]byte{4, 0, 0, 0}, make([]byte, 28)...)
)

// newReceiver has one link with one path, in its first round, and no socket or device.
func newReceiver(tb testing.TB) (*scionBackbone, *link) {
	tb.Helper()
	b := &scionBackbone{local: near, bySource: map[source]*link{}}
	l, err := b.linkTo(Config{PrivateKey: nearKey, Logger: slog.Default()}, Peer{PublicKey: farKey.PublicKey(), Address: far.String()})
	if err != nil {
		tb.Fatal(err)
	}
	b.links, l.bind.sessions = []*link{l}, []uint32{0}
	l.offer([]offer{direct})
	l.paths.nextRound()
	return b, l
}

func datagram(tb testing.TB, from, to Address, payload snet.Payload) []byte {
	tb.Helper()
	packet := snet.Packet{PacketInfo: snet.PacketInfo{Source: from.scion(), Destination: to.scion(), Path: snetpath.Empty{}, Payload: payload}}
	if err := packet.Serialize(); err != nil {
		tb.Fatal(err)
	}
	return packet.Bytes
}

func udp(payload []byte) snet.Payload {
	return snet.UDPPayload{SrcPort: far.Host.Port(), DstPort: near.Host.Port(), Payload: payload}
}

func TestTakesOnlyWhatAPeerSent(t *testing.T) {
	b, l := newReceiver(t)
	farSend, _, err := probeKeys(farKey, nearKey.PublicKey())
	if err != nil {
		t.Fatal(err)
	}
	reply := probe{Kind: probeReply, Path: 1, Round: 1, Asker: l.instance}
	stale := reply
	stale.Asker++
	altered := farSend.seal(reply)
	altered[1] ^= 1
	for name, bad := range map[string][]byte{
		"empty":            nil,
		"cut short":        datagram(t, far, near, udp(transport))[:30],
		"short payload":    datagram(t, far, near, udp(transport[:31])),
		"not WireGuard":    datagram(t, far, near, udp(make([]byte, 100))),
		"no such session":  datagram(t, far, near, udp(append([]byte{4, 0, 0, 0, 1}, make([]byte, 27)...))),
		"forged handshake": datagram(t, far, near, udp(append([]byte{1}, make([]byte, 147)...))),
		"unknown source":   datagram(t, Address{near.IA, far.Host}, near, udp(transport)),
		"another's":        datagram(t, far, far, udp(transport)),
		"altered probe":    datagram(t, far, near, udp(altered)),
		"reflected probe":  datagram(t, far, near, udp(l.sendKey.seal(reply))),
		"an earlier run's": datagram(t, far, near, udp(farSend.seal(stale))),
	} {
		if b.receive(bad, far.Host) || len(l.bind.inbox) > 0 || l.status().Paths > 0 {
			t.Fatalf("%s was taken", name)
		}
	}
	if !b.receive(datagram(t, far, near, udp(transport)), far.Host) || !slices.Equal(*<-l.bind.inbox, transport) {
		t.Error("a WireGuard message was not delivered")
	}
	if !b.receive(datagram(t, far, near, udp(farSend.seal(reply))), far.Host) || l.status().Paths != 1 {
		t.Error("a genuine reply was not counted")
	}
	if !b.receive(datagram(t, far, near, snet.SCMPExternalInterfaceDown{Interface: 2}), far.Host) || !l.paths.candidates[0].isRevoked() {
		t.Error("a router's error did not mark the path")
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(datagram(f, far, near, udp(transport)))
	f.Add(datagram(f, far, near, snet.SCMPExternalInterfaceDown{Interface: 2}))
	b, l := newReceiver(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		if b.receive(input, far.Host); l.status().Paths > 0 {
			t.Fatal("an unsigned datagram made a path look alive")
		}
	})
}

func TestParseAddress(t *testing.T) {
	for text, valid := range map[string]bool{
		"1-ff00:0:110,198.19.200.1:30100": true, "1-ff00:0:110,[2001:db8::1]:30100": true,
		"": false, "1-ff00:0:110,198.19.200.1": false, "1-0,198.19.200.1:1": false, "1-ff00:0:110,0.0.0.0:1": false, "198.19.200.1:30100": false,
	} {
		if got, err := ParseAddress(text); (err == nil) != valid || valid && got.String() != text {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
}

func TestABarredPeersLinkCarriesNothing(t *testing.T) {
	b, l := newReceiver(t)
	farSend, _, err := probeKeys(farKey, nearKey.PublicKey())
	if err != nil {
		t.Fatal(err)
	}
	l.transmit = func(Address, way, []byte) error { return nil }
	b.receive(datagram(t, far, near, udp(farSend.seal(probe{Kind: probeReply, Path: 1, Round: 1, Asker: l.instance}))), far.Host)
	l.paths.nextRound()
	for _, barred := range []bool{false, true} {
		l.barred = func() bool { return barred }
		up, sends, takes := l.status().Up, l.send([][]byte{transport}) == nil, b.receive(datagram(t, far, near, udp(transport)), far.Host)
		if up == barred || sends == barred || takes == barred {
			t.Errorf("barred %t: up %t, sends %t, takes %t", barred, up, sends, takes)
		}
	}
}
