package backbone

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/scionproto/scion/pkg/addr"
	"github.com/scionproto/scion/pkg/segment/iface"
	"github.com/scionproto/scion/pkg/snet"
	snetpath "github.com/scionproto/scion/pkg/snet/path"
)

// Address is a UDP socket in a SCION network, or with no IA a plain one.
type Address struct {
	IA   addr.IA
	Host netip.AddrPort
}

// ParseAddress reads an address like 1-ff00:0:110,198.19.200.1:30100.
func ParseAddress(text string) (Address, error) {
	if parsed, err := snet.ParseUDPAddr(text); err == nil {
		host := netip.AddrPortFrom(parsed.Host.AddrPort().Addr().Unmap(), parsed.Host.AddrPort().Port())
		if !parsed.IA.IsWildcard() && host.IsValid() && !host.Addr().IsUnspecified() && host.Port() != 0 {
			return Address{parsed.IA, host}, nil
		}
	}
	return Address{}, fmt.Errorf("%q is not a SCION address with a host and a port; write it like 1-ff00:0:110,198.19.200.1:30100", text)
}

func (a Address) String() string {
	if a.IA.IsZero() {
		return a.Host.String()
	}
	return a.IA.String() + "," + a.Host.String()
}

func (a Address) scion() snet.SCIONAddress {
	return snet.SCIONAddress{IA: a.IA, Host: addr.HostIP(a.Host.Addr())}
}

// scionBackbone sends snet packets on a plain UDP socket. Unlike snet.Conn it
// opens without the daemon, and its senders share no buffer and so no lock.
type scionBackbone struct {
	mesh
	local    Address
	daemon   string
	policy   Policy
	log      *slog.Logger
	bySource map[source]*link
	expiry   warning
}

type source struct {
	address snet.SCIONAddress
	port    uint16
}

// OpenSCION makes the devices. It needs neither the SCION daemon nor a path yet.
func OpenSCION(cfg Config, daemon string, policy Policy) (Backbone, error) {
	local, err := ParseAddress(cfg.Address)
	if err != nil {
		return nil, err
	}
	b := &scionBackbone{local: local, daemon: daemon, policy: policy, log: cfg.Logger, bySource: map[source]*link{}}
	if err := b.listen(local.Host); err != nil {
		return nil, err
	}
	if err := b.open(cfg, func(peer Peer) (*link, error) { return b.linkTo(cfg, peer) }); err != nil {
		return nil, err
	}
	return b, nil
}

func (b *scionBackbone) linkTo(cfg Config, peer Peer) (*link, error) {
	remote, err := ParseAddress(peer.Address)
	if err != nil {
		return nil, err
	}
	l, err := newLink(cfg, peer, remote, b.send)
	b.bySource[source{remote.scion(), remote.Host.Port()}] = l
	return l, err
}

func (b *scionBackbone) Run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer cancel()
	watching.Go(func() { b.watchTrust(ctx) })
	return b.run(ctx, b.keepLookingUp, b.receive)
}

func (b *scionBackbone) Warnings() []string {
	warnings := b.mesh.Warnings()
	if expiry := b.expiry.get(); expiry != "" {
		warnings = append(warnings, expiry)
	}
	return warnings
}

// receive reports whether the datagram was of any use.
func (b *scionBackbone) receive(datagram []byte, lastHop netip.AddrPort) bool {
	packet := snet.Packet{Bytes: datagram}
	if packet.Decode() != nil || packet.Destination != b.local.scion() {
		return false
	}
	switch payload := packet.Payload.(type) {
	case snet.UDPPayload:
		l := b.bySource[source{packet.Source, payload.SrcPort}]
		path, _ := packet.Path.(snet.RawPath)
		return l != nil && payload.DstPort == b.local.Host.Port() &&
			l.receive(payload.Payload, func() (way, bool) { return b.wayBack(l, path, lastHop) })
	case snet.SCMPExternalInterfaceDown:
		b.interfaceDown(payload.IA, payload.Interface)
	case snet.SCMPInternalConnectivityDown:
		b.interfaceDown(payload.IA, payload.Egress)
	default:
		return false
	}
	return true
}

// wayBack reverses the path of a request. Under a policy it must be one that
// we would use ourselves; silence then keeps the peer off the others too.
func (b *scionBackbone) wayBack(l *link, path snet.RawPath, lastHop netip.AddrPort) (way, bool) {
	if !b.policy.isEmpty() {
		if back, ok := exitsBack(path); !ok || !l.wasOffered(back) {
			return way{}, false
		}
	}
	back, err := snet.DefaultReplyPather{}.ReplyPath(path)
	return way{back, lastHop}, err == nil
}

func (b *scionBackbone) interfaceDown(ia addr.IA, id uint64) {
	for _, l := range b.links {
		l.interfaceDown(snet.PathInterface{IA: ia, ID: iface.ID(id)})
	}
}

var sendBuffers = sync.Pool{New: func() any { return new(snet.Bytes) }}

func (b *scionBackbone) send(to Address, via way, payload []byte) error {
	buffer := sendBuffers.Get().(*snet.Bytes)
	defer sendBuffers.Put(buffer)
	buffer.Prepare()
	if path, ok := via.path.(snetpath.SCION); ok {
		via.path = snetpath.SCION{Raw: bytes.Clone(path.Raw)} // Serialize writes to it
	}
	packet := snet.Packet{Bytes: *buffer, PacketInfo: snet.PacketInfo{
		Source: b.local.scion(), Destination: to.scion(), Path: via.path,
		Payload: snet.UDPPayload{SrcPort: b.local.Host.Port(), DstPort: to.Host.Port(), Payload: payload},
	}}
	if err := packet.Serialize(); err != nil {
		return err
	}
	_, err := b.conn.WriteToUDPAddrPort(packet.Bytes, via.nextHop)
	return err
}
