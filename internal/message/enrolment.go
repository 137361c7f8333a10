package message

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
)

// Mode says who may start a mitigation for a prefix.
type Mode string

// The modes.
const (
	Observe Mode = "observe"
	Manual  Mode = "manual"
	Auto    Mode = "auto"
)

// ParseMode reads a mode in any case.
func ParseMode(text string) (Mode, error) {
	switch mode := Mode(strings.ToLower(text)); mode {
	case Observe, Manual, Auto:
		return mode, nil
	default:
		return "", fmt.Errorf("%q is not a mitigation mode; use observe, manual or auto", text)
	}
}

// Allows says whether an order may act, given whether a person approved it.
func (m Mode) Allows(approved bool) bool { return m == Auto || m == Manual && approved }

// EnrolledPrefix is a home prefix and its owner's terms.
type EnrolledPrefix struct {
	Prefix netip.Prefix `json:"prefix"`
	Origin ids.ASN      `json:"origin"`
	Mode   Mode         `json:"mode"`
	// MaxLength is the longest more-specific that may be announced.
	MaxLength int `json:"max_length"`
}

// MaxSplitBits holds an announcement to 16 routes, which stays clear of
// upstreams' max-prefix limits.
const MaxSplitBits = 4

// Routes returns what PoPs announce to win back target, which is the prefix or a
// part of it. It is nothing where even target is too long for the terms or for the Internet.
func (e EnrolledPrefix) Routes(target netip.Prefix) []netip.Prefix {
	longest := min(e.MaxLength, LongestRoutable(target))
	if !Covers(e.Prefix, target) || target.Bits() > longest {
		return nil
	}
	routes := []netip.Prefix{target}
	for range min(longest-target.Bits(), MaxSplitBits) {
		var halves []netip.Prefix
		for _, route := range routes {
			bit, upper := route.Bits(), route.Addr().AsSlice()
			upper[bit/8] |= 0x80 >> (bit % 8)
			upperAddr, _ := netip.AddrFromSlice(upper)
			halves = append(halves, netip.PrefixFrom(route.Addr(), bit+1), netip.PrefixFrom(upperAddr, bit+1))
		}
		routes = halves
	}
	return routes
}

// Covers says whether inner is outer or a more-specific of it.
func Covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Overlaps(inner)
}

// Proto returns the wire form.
func (e EnrolledPrefix) Proto() *api.EnrolledPrefix {
	return &api.EnrolledPrefix{
		Prefix: e.Prefix.String(), OriginAs: uint32(e.Origin),
		Mitigation: string(e.Mode), MaxLength: uint32(e.MaxLength),
	}
}

func (d *decoder) enrolledPrefix(wire *api.EnrolledPrefix) EnrolledPrefix {
	mode, err := ParseMode(wire.GetMitigation())
	d.fail(err)
	return EnrolledPrefix{
		Prefix: d.prefix(wire.GetPrefix()), Origin: ids.ASN(wire.GetOriginAs()),
		Mode: mode, MaxLength: int(wire.GetMaxLength()),
	}
}

// Enrolment lists the prefixes that a PoP asks the federation to protect.
type Enrolment struct {
	PoP      ids.PoP          `json:"pop"`
	Time     time.Time        `json:"time"`
	Prefixes []EnrolledPrefix `json:"prefixes"`
	// AS is the federation's.
	AS ids.ASN `json:"as,omitempty"`
	// Targets are the hosts in the prefixes that other PoPs may probe.
	Targets []Target `json:"targets,omitempty"`
	// Tunnel is nil where the PoP takes no customers.
	Tunnel *TunnelOffer `json:"tunnel,omitempty"`
	Seal   Seal         `json:"seal,omitzero"`
}

// Find returns the terms for exactly this prefix.
func (e Enrolment) Find(prefix netip.Prefix) (EnrolledPrefix, bool) {
	for _, enrolled := range e.Prefixes {
		if enrolled.Prefix == prefix {
			return enrolled, true
		}
	}
	return EnrolledPrefix{}, false
}

// Signed returns the enrolment with its seal.
func (e Enrolment) Signed(s Signer) Enrolment {
	e.Seal = seal(s, &api.Enrolment{
		Pop: string(e.PoP), FederationAs: uint32(e.AS), Time: timestamppb.New(e.Time), Prefixes: Map(e.Prefixes, EnrolledPrefix.Proto),
		Tunnel: e.Tunnel.Proto(), Targets: Map(e.Targets, Target.proto),
	})
	return e
}

// OpenEnrolment checks that the PoP named in an enrolment signed it, and decodes it.
func OpenEnrolment(v Verifier, signed *api.Signed) (Enrolment, error) {
	var wire api.Enrolment
	if err := openFromPoP(v, signed, &wire); err != nil {
		return Enrolment{}, fmt.Errorf("enrolment: %w", err)
	}
	var d decoder
	e := Enrolment{
		PoP: ids.PoP(wire.GetPop()), AS: ids.ASN(wire.GetFederationAs()), Time: d.time(wire.GetTime()),
		Prefixes: Map(wire.GetPrefixes(), d.enrolledPrefix), Tunnel: d.tunnelOffer(wire.GetTunnel()), Seal: sealOf(signed),
		Targets: Map(wire.GetTargets(), d.target),
	}
	return e, d.result("enrolment")
}
