package speaker

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"outrider/internal/ids"
)

// Advertisement is how a prefix is offered, and to whom.
type Advertisement struct {
	// Origin follows our AS in the path, unless it is our AS.
	Origin   ids.ASN
	Audience Kind
	// InsidePrepends lengthens the path for PoPs by Origin, and OutsidePrepends for upstreams by our AS.
	InsidePrepends, OutsidePrepends int
	// SBASOnly keeps it from upstreams, whatever the audience, and tells the others.
	SBASOnly bool
	// Always tells the other PoPs to announce it.
	Always bool
}

// MaxPrepends is the most that an Advertisement can have.
const MaxPrepends = 15

// Advertise makes want the whole of what we offer. It returns the prefixes that failed.
func (s *Speaker) Advertise(want map[netip.Prefix]Advertisement) map[netip.Prefix]error {
	s.mu.Lock()
	defer s.mu.Unlock()
	failed := map[netip.Prefix]error{}
	for prefix, advertisement := range want {
		if s.advertised[prefix] == advertisement {
			continue
		}
		path, err := s.encode(prefix, advertisement)
		if err == nil {
			_, err = s.server.AddPath(context.Background(), &api.AddPathRequest{Path: path})
		}
		if err != nil {
			failed[prefix] = fmt.Errorf("advertising %s: %w", prefix, err)
			continue
		}
		s.advertised[prefix] = advertisement
	}
	for prefix, advertisement := range s.advertised {
		if _, keep := want[prefix]; keep {
			continue
		}
		path, err := s.encode(prefix, advertisement)
		if err == nil {
			err = s.server.DeletePath(context.Background(), &api.DeletePathRequest{Path: path})
		}
		if err != nil {
			failed[prefix] = fmt.Errorf("withdrawing %s: %w", prefix, err)
			continue
		}
		delete(s.advertised, prefix)
	}
	return failed
}

// encode leaves our own AS and the next hop for GoBGP to fill in for each session.
func (s *Speaker) encode(prefix netip.Prefix, advertisement Advertisement) (*api.Path, error) {
	var segments []bgp.AsPathParamInterface
	if advertisement.Origin != s.cfg.AS {
		segments = append(segments, bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, []uint32{uint32(advertisement.Origin)}))
	}
	attributes := []bgp.PathAttributeInterface{
		bgp.NewPathAttributeOrigin(bgp.BGP_ORIGIN_ATTR_TYPE_IGP),
		bgp.NewPathAttributeAsPath(segments),
		bgp.NewPathAttributeCommunities(advertisement.tags(s.cfg.AS)),
	}
	var nlri bgp.AddrPrefixInterface
	if prefix.Addr().Is4() {
		nlri = bgp.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
		attributes = append(attributes, bgp.NewPathAttributeNextHop("0.0.0.0"))
	} else {
		nlri = bgp.NewIPv6AddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
		attributes = append(attributes, bgp.NewPathAttributeMpReachNLRI("::", []bgp.AddrPrefixInterface{nlri}))
	}
	return apiutil.NewPath(nlri, false, attributes, time.Now())
}
