package fingerprint

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
)

// The most that Parse takes.
const (
	maxPorts   = 16
	maxSamples = 16
	maxOptions = 40
)

// Proto returns the wire form.
func (p Print) Proto() *api.Fingerprint {
	wire := &api.Fingerprint{
		EchoTtl: uint32(p.EchoTTL), EchoIds: wireSamples(p.EchoIDs), TcpIds: wireSamples(p.TCPIDs), Asked: p.Asked,
		TcpClock: wireSamples(p.TCPClock), IcmpClock: wireSamples(p.ICMPClock), Trusted: p.Trusted,
	}
	if !p.Time.IsZero() {
		wire.Time = timestamppb.New(p.Time)
	}
	if p.Key != (Print{}).Key {
		wire.Key = p.Key[:]
	}
	for _, port := range p.Ports {
		wire.Ports = append(wire.Ports, &api.Fingerprint_Port{
			Number: uint32(port.Number), Open: port.Open, Ttl: uint32(port.TTL),
			Window: uint32(port.Window), Scale: uint32(port.Scale), Options: []byte(port.Options),
		})
	}
	return wire
}

func wireSamples(samples []Sample) (wire []*api.Fingerprint_Sample) {
	micros := func(d time.Duration) uint32 { return uint32(min(max(d.Microseconds(), 0), math.MaxUint32)) }
	for _, s := range samples {
		wire = append(wire, &api.Fingerprint_Sample{AtMicros: micros(s.At), RttMicros: micros(s.RTT), Value: s.Value})
	}
	return wire
}

func parseSamples(wire []*api.Fingerprint_Sample) (samples []Sample) {
	for _, s := range wire {
		samples = append(samples, Sample{time.Duration(s.GetAtMicros()) * time.Microsecond, time.Duration(s.GetRttMicros()) * time.Microsecond, s.GetValue()})
	}
	return samples
}

// Parse decodes a print. Nil gives the zero one.
func Parse(wire *api.Fingerprint) (Print, error) {
	var p Print
	switch {
	case len(wire.GetPorts()) > maxPorts:
		return p, fmt.Errorf("a fingerprint has at most %d ports", maxPorts)
	case max(len(wire.GetEchoIds()), len(wire.GetTcpIds()), len(wire.GetTcpClock()), len(wire.GetIcmpClock())) > maxSamples:
		return p, fmt.Errorf("a fingerprint has at most %d samples of a kind", maxSamples)
	case len(wire.GetKey()) != 0 && len(wire.GetKey()) != len(p.Key):
		return p, errors.New("a fingerprint's key is not a SHA-256 hash")
	case wire.GetEchoTtl() > math.MaxUint8:
		return p, errors.New("a fingerprint's TTL is out of range")
	case wire.GetTime() != nil && !wire.GetTime().IsValid():
		return p, errors.New("a fingerprint's time is out of range")
	}
	p = Print{
		EchoTTL: uint8(wire.GetEchoTtl()), EchoIDs: parseSamples(wire.GetEchoIds()), TCPIDs: parseSamples(wire.GetTcpIds()), Asked: wire.GetAsked(),
		TCPClock: parseSamples(wire.GetTcpClock()), ICMPClock: parseSamples(wire.GetIcmpClock()), Trusted: wire.GetTrusted(),
	}
	copy(p.Key[:], wire.GetKey())
	if wire.GetTime() != nil {
		p.Time = wire.GetTime().AsTime()
	}
	for _, w := range wire.GetPorts() {
		if max(w.GetNumber(), w.GetWindow()) > math.MaxUint16 || max(w.GetTtl(), w.GetScale()) > math.MaxUint8 || len(w.GetOptions()) > maxOptions {
			return Print{}, fmt.Errorf("port %d of a fingerprint is out of range", w.GetNumber())
		}
		port := Port{uint16(w.GetNumber()), w.GetOpen(), uint8(w.GetTtl()), uint8(w.GetScale()), uint16(w.GetWindow()), string(w.GetOptions())}
		if slices.ContainsFunc(p.Ports, func(other Port) bool { return other.Number == port.Number }) {
			return Print{}, fmt.Errorf("a fingerprint has port %d twice", port.Number)
		}
		p.Ports = append(p.Ports, port)
	}
	return p, nil
}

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
