package backbone

import (
	"fmt"
	"slices"
	"strings"

	"github.com/scionproto/scion/pkg/addr"
	"github.com/scionproto/scion/pkg/segment/iface"
	"github.com/scionproto/scion/pkg/slayers/path/scion"
	"github.com/scionproto/scion/pkg/snet"
)

// Hop is one AS, or with AS zero a whole ISD.
type Hop addr.IA

// ParseHop reads an ISD like 1 or an ISD-AS like 1-ff00:0:110.
func ParseHop(text string) (Hop, error) {
	full := text
	if !strings.Contains(text, "-") {
		full += "-0"
	}
	ia, err := addr.ParseIA(full)
	if err != nil || ia.ISD() == 0 {
		return 0, fmt.Errorf("%q is neither an ISD like 1 nor an ISD-AS like 1-ff00:0:110", text)
	}
	return Hop(ia), nil
}

func (h Hop) String() string {
	if ia := addr.IA(h); ia.AS() == 0 {
		return ia.ISD().String()
	}
	return addr.IA(h).String()
}

// Holds says whether the hop is ia or its ISD.
func (h Hop) Holds(ia addr.IA) bool {
	return addr.IA(h) == ia || addr.IA(h).AS() == 0 && addr.IA(h).ISD() == ia.ISD()
}

// Policy limits SCION paths. No AS on a path may be in Deny. Unless Allow is
// empty, every AS between the path's two ends must be in it.
type Policy struct{ Allow, Deny []Hop }

func (p Policy) isEmpty() bool { return len(p.Allow)+len(p.Deny) == 0 }

// check says why a path is forbidden.
func (p Policy) check(interfaces []snet.PathInterface) error {
	for i, crossing := range interfaces {
		holds := func(h Hop) bool { return h.Holds(crossing.IA) }
		isEnd := i == 0 || i == len(interfaces)-1
		switch {
		case slices.ContainsFunc(p.Deny, holds):
			return fmt.Errorf("%s is on the deny list", crossing.IA)
		case !isEnd && len(p.Allow) > 0 && !slices.ContainsFunc(p.Allow, holds):
			return fmt.Errorf("%s is not on the allow list", crossing.IA)
		}
	}
	return nil
}

// exits lists the interface by which a path leaves each AS. A packet's path
// names no AS, but from a known start its exits fix them all.
type exits []iface.ID

func (o offer) exits() (e exits) {
	for i := 0; i < len(o.interfaces); i += 2 {
		e = append(e, o.interfaces[i].ID)
	}
	return e
}

// exitsBack returns the exits of the reverse of a received path.
func exitsBack(received snet.RawPath) (e exits, ok bool) {
	if len(received.Raw) == 0 {
		return nil, true
	}
	var path scion.Decoded
	if received.PathType != scion.PathType || path.DecodeFromBytes(received.Raw) != nil {
		return nil, false
	}
	hops := path.HopFields
	for segment, info := range path.InfoFields {
		length := int(path.PathMeta.SegLen[segment])
		for i, hop := range hops[:length] {
			// A segment starts inside an AS, unless a peering link leads to it.
			if i == 0 && (segment == 0 || !info.Peer) {
				continue
			}
			entry := hop.ConsEgress
			if info.ConsDir {
				entry = hop.ConsIngress
			}
			e = append(e, iface.ID(entry))
		}
		hops = hops[length:]
	}
	slices.Reverse(e)
	return e, true
}
