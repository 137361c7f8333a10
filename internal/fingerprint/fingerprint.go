// Package fingerprint tells whether two sets of probes reached the same host. It does no I/O.
package fingerprint

import "outrider/api"

// Print is what one PoP's probes learned of a host. The zero value knows nothing.
type Print struct{}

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
	Stack, IPID, TCPClock, ICMPClock, Certificate Likeness
}

// Compare compares two prints, which may be from different PoPs and times.
func Compare(_, _ Print) Comparison { return Comparison{} }

// Overall sums the parts up.
func (c Comparison) Overall() Likeness { return Unknown }

// Proto returns the wire form.
func (p Print) Proto() *api.Fingerprint { return &api.Fingerprint{} }

// Parse decodes a print. Nil gives the zero one.
func Parse(*api.Fingerprint) (Print, error) { return Print{}, nil }

// Proto returns the wire form.
func (c Comparison) Proto() *api.Comparison {
	return &api.Comparison{
		Stack: c.Stack.String(), IpId: c.IPID.String(), TcpClock: c.TCPClock.String(),
		IcmpClock: c.ICMPClock.String(), Certificate: c.Certificate.String(),
	}
}

// ParseComparison takes any word that it does not know as unknown.
func ParseComparison(wire *api.Comparison) Comparison {
	words := map[string]Likeness{Same.String(): Same, Different.String(): Different}
	return Comparison{words[wire.GetStack()], words[wire.GetIpId()], words[wire.GetTcpClock()], words[wire.GetIcmpClock()], words[wire.GetCertificate()]}
}
