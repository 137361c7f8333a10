package gossip

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"

	"outrider/internal/ids"
)

// delegate is memberlist's view of an Overlay.
type delegate struct{ o *Overlay }

func (delegate) NodeMeta(int) []byte { return nil }

// Frames never reach memberlist: the transport hands them over itself, with their sender.
func (delegate) NotifyMsg([]byte)              {}
func (delegate) MergeRemoteState([]byte, bool) {}

func (d delegate) GetBroadcasts(overhead, limit int) [][]byte { return d.o.queue.take(overhead, limit) }

func (d delegate) LocalState(bool) []byte {
	return d.o.collect(true, 0, func(ids.PoP) bool { return true })
}

// NotifyAlive admits only the roster's PoPs, at their addresses. Other protocol versions would fail every later push/pull.
func (d delegate) NotifyAlive(n *memberlist.Node) error {
	want := d.o.id.GossipAddr()
	if name := ids.PoP(n.Name); name != d.o.id.Name {
		c, err := d.o.transport.contact(name)
		if err != nil {
			return err
		}
		want = c.member.GossipAddr()
	}
	if addr, _ := netip.AddrFromSlice(n.Addr); addr.Unmap() != want.Addr().Unmap() || n.Port != want.Port() {
		return fmt.Errorf("%s is at %s", n.Name, want)
	}
	const version = memberlist.ProtocolVersion2Compatible
	if n.PCur != version || n.PMin > version || n.PMax < version || n.DMin != 0 || n.DCur != 0 || len(n.Meta) > 0 {
		return fmt.Errorf("%s speaks another protocol", n.Name)
	}
	return nil
}

func (d delegate) NotifyJoin(n *memberlist.Node)  { d.o.alive.Store(ids.PoP(n.Name), true) }
func (d delegate) NotifyLeave(n *memberlist.Node) { d.o.alive.Delete(ids.PoP(n.Name)) }
func (delegate) NotifyUpdate(*memberlist.Node)    {}

// pulse is what the answer to a ping carries. It shows who has missed something, and whose clock is wrong.
type pulse struct {
	Board  digest
	Serial uint64
	Clock  int64
}

func (o *Overlay) pulse() pulse {
	p := pulse{Serial: o.serial, Clock: time.Now().UnixMilli()}
	for _, s := range o.shares {
		p.Board ^= s.checksum
	}
	return p
}

func (d delegate) AckPayload() []byte {
	d.o.mu.Lock()
	defer d.o.mu.Unlock()
	payload, _ := binary.Append(nil, binary.BigEndian, d.o.pulse()) // its size is fixed
	return payload
}

func (d delegate) NotifyPingComplete(n *memberlist.Node, rtt time.Duration, payload []byte) {
	var theirs pulse
	if _, err := binary.Decode(payload, binary.BigEndian, &theirs); err != nil {
		return
	}
	d.o.mu.Lock()
	defer d.o.mu.Unlock()
	if c, err := d.o.transport.contact(ids.PoP(n.Name)); err == nil {
		ours := d.o.pulse()
		c.differs = theirs.Board != ours.Board || theirs.Serial != ours.Serial
		d.o.skew[c.name] = time.UnixMilli(theirs.Clock).Sub(time.UnixMilli(ours.Clock).Add(-rtt / 2))
	}
}
