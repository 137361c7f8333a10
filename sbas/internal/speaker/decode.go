package speaker

import (
	"errors"
	"fmt"
	"net/netip"

	api "github.com/osrg/gobgp/v3/api"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"outrider/internal/bgp"
	"outrider/internal/ids"
)

// Path is an AS path, from the neighbour to the origin.
type Path struct {
	// ASes has the members of an AS_SET in the set's place.
	ASes   []ids.ASN
	HasSet bool
}

type update struct {
	neighbor    netip.Addr
	prefix      netip.Prefix
	withdraw    bool
	path        Path
	segments    bgp.Path // shares its numbers with path
	nextHop     netip.Addr
	communities []bgp.Community // read for customers and PoPs only
}

// decode turns a route with unreadable attributes into a withdrawal, as RFC 7606 does.
func decode(path *api.Path) (update, error) {
	var nlri api.IPAddressPrefix
	nlriErr := path.GetNlri().UnmarshalTo(&nlri)
	address, addressErr := netip.ParseAddr(nlri.GetPrefix())
	neighbor, neighborErr := netip.ParseAddr(path.GetNeighborIp())
	if err := errors.Join(nlriErr, addressErr, neighborErr); err != nil {
		return update{}, err
	}
	u := update{neighbor: neighbor, prefix: netip.PrefixFrom(address, int(nlri.GetPrefixLen())).Masked(), withdraw: path.GetIsWithdraw()}
	if u.withdraw {
		return u, nil
	}
	var (
		asPath  api.AsPathAttribute
		nextHop api.NextHopAttribute
		reach   api.MpReachNLRIAttribute
	)
	attributes := path.GetPattrs()
	if err := errors.Join(find(attributes, &asPath), find(attributes, &nextHop), find(attributes, &reach)); err != nil {
		u.withdraw = true
		return u, fmt.Errorf("attributes of %s: %w", u.prefix, err)
	}
	for _, segment := range asPath.GetSegments() {
		u.path.HasSet = u.path.HasSet || segment.GetType() != api.AsSegment_AS_SEQUENCE
		for _, number := range segment.GetNumbers() {
			u.path.ASes = append(u.path.ASes, ids.ASN(number))
		}
		if n := len(segment.GetNumbers()); n > 0 {
			u.segments = append(u.segments, bgp.Segment{Type: bgp.SegmentType(segment.GetType()), ASes: u.path.ASes[len(u.path.ASes)-n:]})
		}
	}
	// Without a readable next hop the neighbour itself is used.
	if hops := reach.GetNextHops(); len(hops) > 0 {
		u.nextHop, _ = netip.ParseAddr(hops[0])
	} else {
		u.nextHop, _ = netip.ParseAddr(nextHop.GetNextHop())
	}
	return u, nil
}

// find fills into from the attribute of its type, if there is one.
func find(attributes []*anypb.Any, into proto.Message) error {
	for _, attribute := range attributes {
		if attribute.MessageIs(into) {
			return attribute.UnmarshalTo(into)
		}
	}
	return nil
}
