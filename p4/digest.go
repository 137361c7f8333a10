package p4

import (
	"encoding/binary"
	"net/netip"
	"time"

	p4rt "github.com/p4lang/p4runtime/go/p4/v1"

	"outrider/node/rtt"
)

// The members of the digests, in the order in which resolve names them. Both start alike.
const (
	memberEpoch = iota
	memberHome
	memberPeer
	memberSerial
	memberPort
	memberStart
	memberEnd
	memberMinimum
	memberSamples
	memberAlarm
	memberTTL

	memberSlot, memberCount = memberPeer + 1, memberPeer + 2
)

// record is one digest's members, padded to the width of the widest.
type record [][16]byte

func (d digest) decode(data *p4rt.P4Data) (record, bool) {
	members := data.GetStruct().GetMembers()
	r := make(record, len(d.members))
	for i, position := range d.members {
		if position >= len(members) {
			return nil, false
		}
		value := canonical(members[position].GetBitstring())
		if len(value) > len(r[i]) {
			return nil, false
		}
		copy(r[i][len(r[i])-len(value):], value)
	}
	return r, true
}

func (r record) number(member int) uint64 { return binary.BigEndian.Uint64(r[member][8:]) }

func (r record) duration(member int) time.Duration {
	return time.Duration(r.number(member)) * time.Microsecond
}

// digested takes in a list that arrived at now, and returns its windows.
func (e *Engine) digested(s *session, list *p4rt.DigestList, now time.Time) (windows []rtt.Window) {
	layout := e.pipeline.window
	if list.GetDigestId() == e.pipeline.retransmits.id {
		layout = e.pipeline.retransmits
	} else if list.GetDigestId() != layout.id {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, data := range list.GetData() {
		r, ok := layout.decode(data)
		// What was measured in another epoch may number the homes differently.
		if !ok || r.number(memberEpoch) != uint64(s.epoch) {
			continue
		}
		home, known := e.homes.Load().Prefix(uint32(r.number(memberHome)))
		if !known {
			continue
		}
		peer := netip.AddrFrom16(r[memberPeer])
		if home.Addr().Is4() {
			peer = netip.AddrFrom4([4]byte(r[memberPeer][:]))
		}
		pair := rtt.Pair{Home: home, Remote: rtt.RemotePrefix(peer)}
		if layout.id == e.pipeline.retransmits.id {
			e.retransmits.set(r.number(memberSlot)%uint64(e.pipeline.pairSlots), pair, r.number(memberCount))
			continue
		}
		e.stats.WindowsLost += s.missedBefore(uint32(r.number(memberSerial)))
		if r.number(memberAlarm) != 0 {
			e.alarmed(pair, now)
		}
		end := s.clock.wallTime(r.duration(memberEnd), now)
		windows = append(windows, rtt.Window{
			Pair:    pair,
			Start:   end.Add(r.duration(memberStart) - r.duration(memberEnd)),
			End:     end,
			Min:     r.duration(memberMinimum),
			Samples: int(r.number(memberSamples)),
			Peer:    netip.AddrPortFrom(peer, uint16(r.number(memberPort))),
			TTL:     uint8(r.number(memberTTL)),
		})
	}
	return windows
}

// missedBefore counts the windows that the switch closed between the last one received and this.
func (s *session) missedBefore(serial uint32) uint64 {
	gap := int32(serial - s.serial - 1)
	if !s.heard {
		gap = 0
	}
	if gap < 0 {
		return 0
	}
	s.serial, s.heard = serial, true
	return uint64(gap)
}

// clock relates the switch's time to ours. No digest arrives before it is
// made, so the one that took least time tells best when the switch's clock began.
type clock struct {
	fixed       time.Time // the origin, if it is known
	origin, fed time.Time
}

// maxDrift is how much slower than ours the switch's clock may run: one part in so many.
const maxDrift = 1000

func (c *clock) wallTime(t time.Duration, now time.Time) time.Time {
	if !c.fixed.IsZero() {
		return c.fixed.Add(t)
	}
	latest := now.Add(-t)
	if !c.fed.IsZero() {
		c.origin = c.origin.Add(now.Sub(c.fed) / maxDrift)
	}
	if c.fed.IsZero() || latest.Before(c.origin) {
		c.origin = latest
	}
	c.fed = now
	// From now rather than from the origin, so that it follows when our date is set.
	return now.Add(c.origin.Sub(latest))
}
