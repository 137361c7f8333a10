package routes

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/topology"
)

const snapshotVersion = 1

// snapshot is the saved form. It holds what the feeds said; the rest follows from the rules.
type snapshot struct {
	Version int          `json:"version"`
	Stamp   time.Time    `json:"stamp"`
	Alarms  []savedAlarm `json:"alarms"`
	Cures   []savedCure  `json:"cures,omitempty"`
}

type savedAlarm struct {
	message.RouteKey
	Configured netip.Prefix `json:"configured,omitzero"`
	Started    time.Time    `json:"started"`
	Last       time.Time    `json:"last"`
	Raised     time.Time    `json:"raised"`
	Heard      time.Time    `json:"heard"`
	Waited     bool         `json:"waited,omitempty"`
	Origin     ids.ASN      `json:"origin,omitempty"`
	Path       []ids.ASN    `json:"path,omitempty"`
	Polluted   []ids.ASN    `json:"polluted,omitempty"`
	Annotation string       `json:"annotation,omitempty"`
	// Near and Depth place a new link, whose far end is the hijacker.
	Near   ids.ASN      `json:"near,omitempty"`
	Depth  int          `json:"depth,omitempty"`
	Doubts doubts       `json:"doubts,omitzero"`
	Routes []savedRoute `json:"routes"`
}

type savedRoute struct {
	Prefix      netip.Prefix     `json:"prefix"`
	Peer        netip.Addr       `json:"peer"`
	PeerAS      ids.ASN          `json:"peer_as"`
	PathID      uint32           `json:"path_id,omitempty"`
	First       time.Time        `json:"first,omitzero"`
	At          time.Time        `json:"at"`
	Presence    presence         `json:"presence,omitempty"`
	Path        []savedSegment   `json:"path,omitempty"`
	Communities []savedCommunity `json:"communities,omitempty"`
}

type savedSegment struct {
	Type bgp.SegmentType `json:"type"`
	ASes []ids.ASN       `json:"ases"`
}

type savedCommunity struct {
	AS    uint32 `json:"as"`
	Value uint32 `json:"value"`
	Extra uint32 `json:"extra,omitempty"`
	Large bool   `json:"large,omitempty"`
}

type savedCure struct {
	Prefix  netip.Prefix `json:"prefix"`
	Tails   [][]ids.ASN  `json:"tails"`
	Hearers []savedRoute `json:"hearers,omitempty"`
}

func saveSource(from source, at time.Time) savedRoute {
	return savedRoute{Prefix: from.prefix, Peer: from.peer.Addr, PeerAS: from.peer.AS, PathID: from.pathID, At: at}
}

func (r savedRoute) source() source {
	return source{view{r.Prefix, bgp.Peer{Addr: r.Peer, AS: r.PeerAS}}, r.PathID}
}

// Snapshot returns the raised alarms in a form that Restore reads. A feed will not repeat a standing hijack after a restart.
func (c *Checker) Snapshot() ([]byte, error) {
	saved := snapshot{Version: snapshotVersion, Stamp: c.stamp, Alarms: message.Map(c.sorted(), saveAlarm)}
	for _, prefix := range slices.SortedFunc(maps.Keys(c.cures), netip.Prefix.Compare) {
		cure := savedCure{Prefix: prefix, Tails: message.Map(c.cures[prefix].tails, func(t tail) []ids.ASN { return t.ases })}
		for from, at := range c.cures[prefix].hearers {
			cure.Hearers = append(cure.Hearers, saveSource(from, at))
		}
		slices.SortFunc(cure.Hearers, func(a, b savedRoute) int {
			return cmp.Or(cmp.Compare(a.PeerAS, b.PeerAS), a.Peer.Compare(b.Peer), cmp.Compare(a.PathID, b.PathID))
		})
		saved.Cures = append(saved.Cures, cure)
	}
	return json.Marshal(saved)
}

func saveAlarm(a *alarm) savedAlarm {
	return savedAlarm{
		RouteKey: a.key, Configured: a.configured, Started: a.started, Last: a.last, Raised: a.raised, Heard: a.heard,
		Waited: a.waited, Origin: a.origin, Path: a.firstPath, Polluted: a.polluted, Annotation: a.annotation,
		Near: a.link.Near, Depth: a.depth, Doubts: a.doubts,
		Routes: message.Map(a.sightings, func(s *sighting) savedRoute {
			r := saveSource(s.source, s.at)
			r.First, r.Presence = s.first, s.presence
			r.Path = message.Map(s.path, func(s bgp.Segment) savedSegment { return savedSegment(s) })
			r.Communities = message.Map(s.communities, func(c bgp.Community) savedCommunity { return savedCommunity(c) })
			return r
		}),
	}
}

// Restore raises the alarms of a snapshot and judges them by the present rules.
// Changed reports each, also those that end at once. After an error nothing has changed.
func (c *Checker) Restore(now time.Time, data []byte) error {
	var saved snapshot
	// A newer format may not fit the fields, and its version is then the better message.
	err := json.Unmarshal(data, &saved)
	if saved.Version > snapshotVersion {
		return fmt.Errorf("the saved route alarms have format %d, and this Outrider reads up to %d; upgrade it", saved.Version, snapshotVersion)
	}
	if err = cmp.Or(err, saved.check()); err != nil {
		return fmt.Errorf("the saved route alarms are damaged: %w", err)
	}
	c.stamp = later(c.stamp, saved.Stamp)
	for _, cure := range saved.Cures {
		c.restoreCure(now, cure)
	}
	for _, a := range saved.Alarms {
		if c.alarms[a.RouteKey] == nil {
			c.restoreAlarm(now, a)
		}
	}
	c.reviewAll(now)
	c.due = time.Time{}
	return nil
}

func (s snapshot) check() error {
	if s.Version < 1 {
		return errors.New("they have no version")
	}
	for i, a := range s.Alarms {
		bad := func(r savedRoute) bool { return !r.Prefix.IsValid() || r.Presence > gone }
		if max(a.Doubts.Kin, a.Doubts.Valley.Came) > topology.Provider {
			return fmt.Errorf("alarm %d has an unknown relationship", i+1)
		}
		if len(a.Routes) == 0 || slices.ContainsFunc(a.Routes, bad) || a.Type.IsHijack() && faultOf(a.Type) == (fault{}) {
			return fmt.Errorf("alarm %d has an unknown type, no route or a bad one", i+1)
		}
	}
	return nil
}

func faultOf(t message.RouteType) fault {
	for f, name := range routeTypes {
		if name == t {
			return f
		}
	}
	return fault{}
}

// restoreCure takes a mitigation as just ended, unless SetOwn says otherwise.
func (c *Checker) restoreCure(now time.Time, saved savedCure) {
	for _, ases := range saved.Tails {
		if t, isNew := c.tailOf(Own{Prefix: saved.Prefix, Tail: ases}); isNew {
			// No alarm that was saved beside it had been excused by it.
			t.since, t.until = now, now.Add(ownLinger)
		}
	}
	for _, hearer := range saved.Hearers {
		c.hearCure(now, hearer.At, hearer.source(), true)
	}
}

func (c *Checker) restoreAlarm(now time.Time, saved savedAlarm) {
	f := finding{key: saved.RouteKey, fault: faultOf(saved.Type), depth: saved.Depth, doubts: saved.Doubts}
	f.link.Far, f.link.Near = saved.Hijacker, saved.Near
	r := c.lookup(saved.Routes[0].Prefix)
	a := c.raise(now, r, &f)
	if a == nil {
		return
	}
	a.configured, a.started, a.last, a.raised, a.heard = saved.Configured, saved.Started, saved.Last, saved.Raised, saved.Heard
	a.waited, a.origin, a.firstPath, a.annotation = saved.Waited, saved.Origin, saved.Path, saved.Annotation
	a.polluted = slices.Compact(slices.Sorted(slices.Values(saved.Polluted)))
	// It was reported before the restart, so an ending need not raise it first.
	a.reported = now
	for _, route := range saved.Routes {
		if a.bySource[route.source()] != nil {
			continue
		}
		if s := c.attach(now, a, evidence{route.source(), route.First, route.At, route.Presence}); s != nil {
			s.path = message.Map(route.Path, func(s savedSegment) bgp.Segment { return bgp.Segment(s) })
			s.communities = message.Map(route.Communities, func(c savedCommunity) bgp.Community { return bgp.Community(c) })
			c.weight += weight(s.path, s.communities) - weight(nil, nil)
			c.latest.advance(s.view, s.at)
		}
	}
}
