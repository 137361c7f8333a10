// Package fingerprint tells whether two sets of probes reached the same host. It does no I/O.
package fingerprint

import (
	"crypto/sha256"
	"slices"
	"time"
)

const (
	// clockSlack is how far two PoPs' clocks may disagree.
	clockSlack = 5 * time.Second
	// Prints this close are concurrent: no host reboots, or has its clock set, in between.
	concurrency = 10 * time.Second
	// Some stacks round their window to the MSS, which a path may clamp.
	windowSlack = 2 * 1460
)

// Print is what one PoP's probes learned of a host. The zero value knows nothing.
type Print struct {
	// Time is when the probes began, by the PoP's clock.
	Time time.Time
	// EchoTTL is the InitialTTL of an echo reply, or zero without one.
	EchoTTL uint8
	// Ports are those that answered. Silence is left out, since loss or a filter on the way explains it.
	Ports []Port
	// EchoIDs and TCPIDs are IP IDs, asked for by turns and one at a time.
	EchoIDs, TCPIDs []Sample
	// Asked is how many packets of any kind the PoP sent the host meanwhile.
	Asked uint32
	// TCPClock has the timestamps of SYN-ACKs, each of another connection.
	TCPClock []Sample
	// ICMPClock has the host's milliseconds since midnight.
	ICMPClock []Sample
	// Key is the hash of the public key that the host proved to hold in a TLS handshake, or zero.
	Key [sha256.Size]byte
	// Trusted says that a public authority vouches for the key's certificate.
	Trusted bool
}

// Port is a TCP port that answered a SYN.
type Port struct {
	Number uint16
	Open   bool
	// The rest describes an open port's SYN-ACK. TTL is its InitialTTL.
	TTL, Scale uint8
	Window     uint16
	// Options has the kind of each option as one byte, in order.
	Options string
}

// Sample is a value that the host read between At and At+RTT after the print's Time.
type Sample struct {
	At, RTT time.Duration
	Value   uint32
}

// InitialTTL returns the TTL with which a packet most likely set out, or zero for zero.
func InitialTTL(left uint8) uint8 {
	for _, initial := range []uint8{0, 64, 128} {
		if left <= initial {
			return initial
		}
	}
	return 255
}

// Likeness is what one part of two prints says.
type Likeness uint8

// The answers.
const (
	Unknown Likeness = iota
	Same
	Different
)

func (l Likeness) String() string { return [...]string{"unknown", "same", "different"}[l] }

// Comparison holds what each part says.
type Comparison struct {
	// Stack proves a difference. Being the same proves nothing: most hosts run one of a few systems.
	Stack Likeness
	// IPID is a hint either way: 16 bits meet by chance, and a burst of traffic moves them.
	IPID Likeness
	// TCPClock proves either.
	TCPClock Likeness
	// ICMPClock hints at a difference. Being the same proves nothing: most clocks are right.
	ICMPClock Likeness
	// Certificate proves either.
	Certificate Likeness
}

// Compare compares two prints, which may be from different PoPs and times. Their order does not matter.
func Compare(a, b Print) Comparison {
	return Comparison{
		Stack: compareStacks(a, b), IPID: compareIDs(a, b), TCPClock: compareTCPClocks(a, b),
		ICMPClock: compareICMPClocks(a, b), Certificate: compareKeys(a, b),
	}
}

// Overall sums the parts up. One proof decides, unless another contradicts it; of hints it takes two.
func (c Comparison) Overall() Likeness {
	same := c.Certificate == Same || c.TCPClock == Same
	different := c.Certificate == Different || c.TCPClock == Different || c.Stack == Different
	if !same && !different {
		same = c.IPID == Same && c.Stack == Same && c.ICMPClock != Different
		different = c.IPID == Different && c.ICMPClock == Different
	}
	return likeness(same, different)
}

func likeness(same, different bool) Likeness {
	switch {
	case same == different:
		return Unknown
	case same:
		return Same
	}
	return Different
}

func concurrent(a, b Print) bool { return a.Time.Sub(b.Time).Abs() <= concurrency }

func compareStacks(a, b Print) Likeness {
	if a.EchoTTL != 0 && b.EchoTTL != 0 && a.EchoTTL != b.EchoTTL {
		return Different
	}
	result := Unknown
	for _, x := range a.Ports {
		i := slices.IndexFunc(b.Ports, func(y Port) bool { return y.Number == x.Number })
		switch {
		case i < 0:
		case x.differs(b.Ports[i]):
			return Different
		case x.Open:
			result = Same
		}
	}
	return result
}

func (p Port) differs(q Port) bool {
	if !p.Open || !q.Open {
		return p.Open != q.Open
	}
	return p.TTL != 0 && q.TTL != 0 && p.TTL != q.TTL || p.Options != q.Options || p.Scale != q.Scale ||
		max(p.Window, q.Window)-min(p.Window, q.Window) > windowSlack
}

func compareKeys(a, b Print) Likeness {
	if none := (Print{}).Key; a.Key == none || b.Key == none {
		return Unknown
	}
	// Most renewals bring a new key.
	renewed := a.Trusted && b.Trusted && !concurrent(a, b)
	return likeness(a.Key == b.Key, a.Key != b.Key && !renewed)
}
