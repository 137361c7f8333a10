package ebpf

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"

	"outrider/node/rtt"
)

// ways is the number of entries in a set, as in bpf/table.h.
const ways = 6

// address mirrors the struct in bpf/segment.h.
type address struct {
	PrefixBits uint32 // counts Version too
	Version    uint32
	Bytes      [16]byte
}

func addressOf(prefix netip.Prefix) address {
	a := address{PrefixBits: uint32(32 + prefix.Bits()), Version: 6}
	if prefix.Addr().Is4() {
		a.Version = 4
	}
	copy(a.Bytes[:], prefix.Addr().AsSlice())
	return a
}

// pairSet mirrors the struct in bpf/rtt.c.
type pairSet struct {
	_       [8]byte // the lock
	Slots   [ways]struct{ Tag, Seen uint64 }
	_       [8]byte // proven
	Windows [ways]struct {
		Start, Retransmits uint64
		Min, Samples       uint32
	}
}

// tag is the twin of tag_of in bpf/table.h, for the key of a pair.
func (s *settings) tag(home uint32, remote address) uint64 {
	sum := s.HashKeys[8]*uint64(home) + s.HashKeys[9]*uint64(remote.Version)
	for i := range 4 {
		sum += s.HashKeys[i] * uint64(binary.NativeEndian.Uint32(remote.Bytes[4*i:]))
	}
	return (sum^sum>>32)*0x9e3779b97f4a7c15 | 1
}

// Retransmits implements rtt.Engine. It is 0 for an unknown pair and after Close.
func (e *Engine) Retransmits(p rtt.Pair) uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	home, ok := e.homes.Load().Number(p.Home)
	if !ok || e.closed {
		return 0
	}
	tag := e.settings.tag(home, addressOf(p.Remote))
	index := uint32(tag >> 32 * uint64(e.settings.PairSets) >> 32)
	var set pairSet
	if err := e.loaded.Maps["pairs"].LookupWithFlags(index, &set, ebpf.LookupLock); err != nil {
		return 0
	}
	for way, slot := range set.Slots {
		if slot.Tag == tag {
			return set.Windows[way].Retransmits
		}
	}
	return 0
}

// Stats implements rtt.Engine.
func (e *Engine) Stats() (rtt.Stats, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return rtt.Stats{}, ErrClosed
	}
	var perCPU []rtt.Stats
	if err := e.loaded.Maps["counters"].Lookup(uint32(0), &perCPU); err != nil {
		return rtt.Stats{}, fmt.Errorf("reading the eBPF counters: %w", err)
	}
	var sum rtt.Stats
	for _, s := range perCPU {
		sum.Packets += s.Packets
		sum.Samples += s.Samples
		sum.Windows += s.Windows
		sum.WindowsLost += s.WindowsLost
		sum.Retransmits += s.Retransmits
		sum.FlowEvictions += s.FlowEvictions
		sum.PrefixEvictions += s.PrefixEvictions
		sum.Restricted += s.Restricted
	}
	return sum, nil
}
