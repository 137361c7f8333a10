package gossip

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"
	"golang.org/x/sys/unix"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// A datagram is at most 1,232 bytes, which IPv6 carries whole on any link:
//
//	+----------------+-------+------------------------------+
//	| sender's index | nonce | memberlist's packet, AES-GCM |
//	+----------------+-------+------------------------------+
const maxDatagram, maxPacket = 1232, 1190

// way is the Internet or the backbone.
type way struct {
	local netip.Addr
	udp   *net.UDPConn
	tcp   net.Listener
}

// transport carries memberlist's traffic by both ways. It sends only where the
// roster says, and knows which member each thing that it passes up came from.
type transport struct {
	id        *identity.Identity
	directory atomic.Pointer[directory]
	// reaches says whether the backbone leads to a member. It is nil if there is none.
	reaches func(identity.Member) bool
	receive func(delivery, []byte)
	drops   *drops

	ways    []*way
	packets chan *memberlist.Packet
	streams chan net.Conn
	door    door

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

func (t *transport) listen(bind netip.AddrPort) error {
	public, err := openWay(t.ctx, bind, net.ListenConfig{})
	if err != nil {
		return err
	}
	t.ways = []*way{public}
	if t.reaches == nil {
		return nil
	}
	internal, _ := t.id.Current().InternalAddrs(t.id.Member)
	backbone := &way{udp: public.udp}
	if !bind.Addr().IsUnspecified() {
		if backbone, err = openWay(t.ctx, netip.AddrPortFrom(internal, bind.Port()), net.ListenConfig{Control: freeBind}); err != nil {
			return errors.Join(err, public.close())
		}
	}
	backbone.local = internal
	t.ways = append(t.ways, backbone)
	return nil
}

// freeBind lets a socket wait for an address that appears only with the backbone's devices.
func freeBind(_, _ string, raw syscall.RawConn) (err error) {
	failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
	return errors.Join(failed, err)
}

func openWay(ctx context.Context, addr netip.AddrPort, settings net.ListenConfig) (*way, error) {
	tcp, err := settings.Listen(ctx, "tcp", addr.String())
	if err != nil {
		return nil, err
	}
	packets, err := settings.ListenPacket(ctx, "udp", addr.String())
	if err != nil {
		return nil, errors.Join(err, tcp.Close())
	}
	w := &way{local: addr.Addr(), udp: packets.(*net.UDPConn), tcp: tcp}
	_ = w.udp.SetReadBuffer(2 << 20) // the kernel grants what it will
	return w, nil
}

func (w *way) close() error { return errors.Join(w.udp.Close(), w.tcp.Close()) }

// listening returns the ways with sockets of their own: one bound to every address serves both.
func (t *transport) listening() []*way {
	return slices.DeleteFunc(slices.Clone(t.ways), func(w *way) bool { return w.tcp == nil })
}

func (t *transport) start() {
	for _, w := range t.listening() {
		t.running.Go(func() { t.readDatagrams(w) })
		t.running.Go(func() { t.accept(w) })
	}
}

// Shutdown closes the sockets and the streams.
func (t *transport) Shutdown() error {
	t.stop()
	var errs []error
	for _, w := range t.listening() {
		errs = append(errs, w.close())
	}
	t.running.Wait()
	return errors.Join(errs...)
}

type route struct {
	*way
	to netip.AddrPort
}

// routes lists the ways to a PoP, the backbone first.
func (t *transport) routes(c *contact) []route {
	public := route{t.ways[0], c.member.GossipAddr()}
	if t.reaches != nil && t.reaches(c.member) {
		return []route{{t.ways[1], c.internal}, public}
	}
	return []route{public}
}

func (t *transport) contact(name ids.PoP) (*contact, error) {
	if c := t.directory.Load().byName[name]; c != nil {
		return c, nil
	}
	return nil, fmt.Errorf("%q is not another PoP of the federation", name)
}

// WriteToAddress goes by the name alone, so no message can redirect a member's traffic.
func (t *transport) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	c, err := t.contact(ids.PoP(to.Name))
	if err != nil {
		// As if it were lost, so that memberlist gives the member up.
		return time.Now(), nil //nolint:nilerr // see above
	}
	keys, err := c.keys()
	if err != nil {
		return time.Time{}, err
	}
	datagram, sent := keys.out.Seal([]byte{byte(t.id.Index)}, nil, packet, nil), false
	for _, r := range t.routes(c) {
		_, err = r.udp.WriteToUDPAddrPort(datagram, r.to)
		sent = sent || err == nil
	}
	if sent {
		err = nil
	}
	return time.Now(), err
}

func (t *transport) readDatagrams(w *way) {
	buffer := make([]byte, maxDatagram)
	for {
		size, source, err := w.udp.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil || size <= 1+nonceSize {
			continue
		}
		if c := t.directory.Load().byIndex[buffer[0]]; c != nil {
			t.openDatagram(c, source, buffer[1:size])
		}
	}
}

func (t *transport) openDatagram(from *contact, source netip.AddrPort, sealed []byte) {
	keys, err := from.keys()
	if err != nil {
		return
	}
	limit := from.datagrams[0]
	if source.Addr().Unmap() == from.internal.Addr() {
		limit = from.datagrams[1]
	}
	for _, key := range keys.in {
		packet, err := key.Open(nil, nil, sealed, nil)
		if err != nil || !from.seen.first([nonceSize]byte(sealed)) {
			continue
		} else if !limit.Allow() {
			t.drops.count(message.Flood, from.name)
			return
		}
		for _, part := range unpack(packet) {
			if part[0] == userMsg {
				t.receive(delivery{from: from.peer}, part[1:])
			} else if screen(from.name, part) {
				select {
				case t.packets <- &memberlist.Packet{Buf: part, From: net.UDPAddrFromAddrPort(source), Timestamp: time.Now()}:
				case <-t.ctx.Done():
				}
			}
		}
		return
	}
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return t.id.Address.AsSlice(), int(t.id.GossipPort), nil
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }

var errNameless = errors.New("gossip goes only to members, by name")

func (*transport) WriteTo([]byte, string) (time.Time, error)           { return time.Time{}, errNameless }
func (*transport) DialTimeout(string, time.Duration) (net.Conn, error) { return nil, errNameless }
