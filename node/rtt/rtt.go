// Package rtt finds detours by their delay. An engine turns passing TCP into
// one minimum round-trip time per prefix pair and time window; the Detector
// learns each pair's usual level and says when the minimum leaves it.
//
// This package does no I/O. The engines are in software and ebpf.
package rtt

import (
	"context"
	"net/netip"
	"time"
)

// The longest prefixes that the Internet routes, and so the smallest that can be hijacked.
const (
	RemoteBits4 = 24
	RemoteBits6 = 48
)

// Pair is the unit of measurement.
type Pair struct {
	Home   netip.Prefix // the longest home prefix that covers the inside address
	Remote netip.Prefix // the /24 or /48 of the outside address
}

func (p Pair) String() string { return p.Home.String() + " to " + p.Remote.String() }

// RemotePrefix returns the /24 or /48 that holds addr.
func RemotePrefix(addr netip.Addr) netip.Prefix {
	bits := RemoteBits6
	if addr.Is4() {
		bits = RemoteBits4
	}
	return netip.PrefixFrom(addr, bits).Masked()
}

// Window sums up consecutive samples of one pair. It is closed by, and
// includes, the first sample that makes it both long enough and full enough.
type Window struct {
	Pair       Pair
	Start, End time.Time // of its first and last sample
	Min        time.Duration
	Samples    int
	Peer       netip.AddrPort // the remote endpoint that gave the last sample
	// TTL is the TTL or hop limit of the inbound packet that closed the window,
	// or 0 if that is unknown, as it is when the packet came over the backbone.
	TTL uint8
}

// Engine measures live traffic.
type Engine interface {
	// Run calls emit with each closed window until ctx ends, then returns nil.
	Run(ctx context.Context, emit func(Window)) error
	Stats() (Stats, error)
	// Retransmits counts the segments, SYNs too, that the pair's home side sent
	// again. It grows on a broken path and stands still on an idle one. It starts
	// over if the pair is evicted.
	Retransmits(Pair) uint64
}

// Stats counts an engine's work since it started.
type Stats struct {
	Packets         uint64 // TCP segments between a home and a remote address
	Samples         uint64
	Windows         uint64 // closed, including those lost
	WindowsLost     uint64 // closed while the queue to user space was full
	Retransmits     uint64 // outbound segments sent again
	FlowEvictions   uint64
	PrefixEvictions uint64
	Restricted      uint64 // packets of any protocol that a Restriction dropped
}
