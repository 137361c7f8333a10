package speaker

import (
	"context"
	"errors"
	"fmt"

	api "github.com/osrg/gobgp/v3/api"

	"outrider/internal/ids"
	"outrider/sbas/tunnel"
)

// Our large communities are AS:markFunction:value.
const (
	markFunction = 1
	markAlways   = 2
)

// GoBGP holds one path for a prefix. Tags on it tell the export policy who gets
// it and with what changes. They are communities of a private AS, and are
// removed on the way out. Each Kind is the tag for its audience.
const (
	tagAS       = 65534
	tagSBASOnly = 10
	tagAlways   = 11
	// Each of these is added to the powers of two that make up a number of prepends.
	tagOutside      = 100
	tagInsideOrigin = 200
	tagInsideOwn    = 300
)

var (
	kinds  = []Kind{Upstream, Customer, PoP}
	powers = []int{1, 2, 4, 8}
)

func (a Advertisement) tags(own ids.ASN) (tags []uint32) {
	add := func(wanted bool, tag int) {
		if wanted {
			tags = append(tags, tagAS<<16|uint32(tag))
		}
	}
	for _, kind := range kinds {
		add(a.Audience&kind != 0 && (kind != Upstream || !a.SBASOnly), int(kind))
	}
	add(a.SBASOnly, tagSBASOnly)
	add(a.Always, tagAlways)
	inside := tagInsideOrigin
	if a.Origin == own {
		inside = tagInsideOwn // the path is empty, so there is no origin to repeat
	}
	for _, n := range powers {
		add(min(a.OutsidePrepends, MaxPrepends)&n != 0, tagOutside+n)
		add(min(a.InsidePrepends, MaxPrepends)&n != 0, inside+n)
	}
	return tags
}

// exportStep acts on the routes that have a tag.
type exportStep struct {
	tag     int
	actions *api.Actions
}

// exportSteps ends with the step that lets a route out.
func (s *Speaker) exportSteps(kind Kind) (steps []exportStep) {
	mark := func(value int) *api.CommunityAction {
		return &api.CommunityAction{Type: api.CommunityAction_ADD, Communities: []string{fmt.Sprintf("%d:%d:%d", uint32(s.cfg.AS), markFunction, value)}}
	}
	prepend := func(tag int, as ids.ASN) {
		for _, n := range powers {
			action := &api.AsPrependAction{Asn: uint32(as), UseLeftMost: as == 0, Repeat: uint32(n)}
			steps = append(steps, exportStep{tag + n, &api.Actions{AsPrepend: action}})
		}
	}
	switch kind {
	case Upstream:
		prepend(tagOutside, s.cfg.AS)
	case Customer:
		noExport := &api.CommunityAction{Type: api.CommunityAction_ADD, Communities: []string{"no-export"}}
		steps = append(steps, exportStep{tagSBASOnly, &api.Actions{LargeCommunity: mark(tunnel.SBASOnly), Community: noExport}})
	case PoP:
		prepend(tagInsideOrigin, 0)
		prepend(tagInsideOwn, s.cfg.AS)
		steps = append(steps,
			exportStep{tagSBASOnly, &api.Actions{LargeCommunity: mark(tunnel.SBASOnly)}},
			exportStep{tagAlways, &api.Actions{LargeCommunity: mark(markAlways)}})
	}
	return append(steps, exportStep{int(kind), &api.Actions{
		RouteAction: api.RouteAction_ACCEPT,
		Community:   &api.CommunityAction{Type: api.CommunityAction_REMOVE, Communities: []string{fmt.Sprintf("^%d:.*$", tagAS)}},
	}})
}

// installPolicy denies by default in both directions.
func (s *Speaker) installPolicy(ctx context.Context) error {
	imports := &api.Policy{Name: "import", Statements: []*api.Statement{{
		Name:       "own",
		Conditions: &api.Conditions{RouteType: api.Conditions_ROUTE_TYPE_LOCAL},
		Actions:    &api.Actions{RouteAction: api.RouteAction_ACCEPT},
	}}}
	exports := &api.Policy{Name: "export"}
	var sets []*api.DefinedSet
	for _, kind := range kinds {
		neighbors := &api.DefinedSet{DefinedType: api.DefinedType_NEIGHBOR, Name: kind.String()}
		for _, member := range s.members(kind) {
			neighbors.List = append(neighbors.List, member.Masked().String())
		}
		if len(neighbors.List) == 0 {
			continue // an empty set would match every neighbour
		}
		sets = append(sets, neighbors)
		for _, step := range s.exportSteps(kind) {
			name := fmt.Sprint(kind, "-", step.tag)
			sets = append(sets, &api.DefinedSet{DefinedType: api.DefinedType_COMMUNITY, Name: name, List: []string{fmt.Sprintf("^%d:%d$", tagAS, step.tag)}})
			exports.Statements = append(exports.Statements, &api.Statement{
				Name: name, Actions: step.actions,
				Conditions: &api.Conditions{NeighborSet: &api.MatchSet{Name: neighbors.Name}, CommunitySet: &api.MatchSet{Name: name}},
			})
		}
	}
	if err := s.server.SetPolicies(ctx, &api.SetPoliciesRequest{DefinedSets: sets, Policies: []*api.Policy{imports, exports}}); err != nil {
		return err
	}
	assign := func(direction api.PolicyDirection, policy *api.Policy) error {
		return s.server.SetPolicyAssignment(ctx, &api.SetPolicyAssignmentRequest{Assignment: &api.PolicyAssignment{
			Name: "global", Direction: direction, Policies: []*api.Policy{policy}, DefaultAction: api.RouteAction_REJECT,
		}})
	}
	return errors.Join(assign(api.PolicyDirection_IMPORT, imports), assign(api.PolicyDirection_EXPORT, exports))
}
