package config

import (
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"outrider/internal/geo"
	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/internal/yamlfile"
)

// Geography is what turns a profile into a threshold that no attacker in a region can stay under.
type Geography struct {
	Location geo.Point
	Threats  []*geo.Region
	MMDB     string
	Geofeeds []string
	// Clients defends prefixes of clients as well as of servers.
	Clients bool
	// SkipUnlocated leaves a prefix with no usable location undefended, where it would keep its learned threshold.
	SkipUnlocated bool
	// Places and Remotes hold what the file says of single remote prefixes.
	Places  map[netip.Prefix]geo.Place
	Remotes []Remote
}

// Remote overrides the settings within a prefix. The longest that sets a field counts.
type Remote struct {
	Prefix  netip.Prefix
	Threats []*geo.Region
	// Defend, if set, decides in place of the guess between server and client.
	Defend *bool
}

// Equal says whether two readings of a file, either of which may be nil, mean the same.
func (g *Geography) Equal(other *Geography) bool {
	if g == nil || other == nil {
		return g == other
	}
	sameRemote := func(a, b Remote) bool {
		return a.Prefix == b.Prefix && reflect.DeepEqual(a.Defend, b.Defend) && slices.EqualFunc(a.Threats, b.Threats, (*geo.Region).Equal)
	}
	a, b := *g, *other
	a.Threats, a.Remotes, b.Threats, b.Remotes = nil, nil, nil, nil
	return reflect.DeepEqual(a, b) && slices.EqualFunc(g.Threats, other.Threats, (*geo.Region).Equal) && slices.EqualFunc(g.Remotes, other.Remotes, sameRemote)
}

// place reads coordinates also where YAML has made a list of them.
func place[T any](n yamlfile.Node, parse func(string) (T, error)) T {
	if parts := n.List(); len(parts) == 2 {
		value, err := parse(strings.Join(message.Map(parts, yamlfile.Node.Text), ", "))
		if err != nil {
			n.Errorf("%w", err)
		}
		return value
	}
	return yamlfile.Required(n, parse)
}

func (r *reader) readGeography(n yamlfile.Node) {
	if !n.Present() {
		return
	}
	m := n.Mapping("location", "threats", "mmdb", "geofeeds", "clients", "unlocated", "prefixes")
	g := &Geography{
		Location:      place(m.Get("location"), geo.ParsePoint),
		Threats:       r.readThreats(m.Get("threats")),
		MMDB:          yamlfile.Optional(m.Get("mmdb"), r.path, ""),
		Geofeeds:      yamlfile.Each(m.Get("geofeeds"), r.path),
		Clients:       yamlfile.Optional(m.Get("clients"), parse.Bool, false),
		SkipUnlocated: yamlfile.Optional(m.Get("unlocated"), oneOf("a choice", "learn", "skip"), "learn") == "skip",
		Places:        map[netip.Prefix]geo.Place{},
	}
	seen, threatened := map[netip.Prefix]bool{}, m.Get("threats").Present()
	for _, entry := range m.Get("prefixes").List() {
		e := entry.Mapping("prefix", "location", "threats", "defend")
		remote := Remote{Prefix: yamlfile.Required(e.Get("prefix"), parse.Prefix), Threats: r.readThreats(e.Get("threats"))}
		switch longest := message.LongestRoutable(remote.Prefix); {
		case !remote.Prefix.IsValid():
		case seen[remote.Prefix]:
			entry.Errorf("%s is listed twice", remote.Prefix)
		case remote.Prefix.Bits() > longest:
			entry.Errorf("round trips are kept for each /%d; write %s", longest, netip.PrefixFrom(remote.Prefix.Addr(), longest).Masked())
		}
		seen[remote.Prefix], threatened = true, threatened || e.Get("threats").Present()
		if e.Get("location").Present() {
			g.Places[remote.Prefix] = place(e.Get("location"), geo.ParsePlace)
		}
		if e.Get("defend").Present() {
			remote.Defend = new(yamlfile.Required(e.Get("defend"), parse.Bool))
		}
		if remote.Threats != nil || remote.Defend != nil {
			g.Remotes = append(g.Remotes, remote)
		}
	}
	if !threatened {
		m.Get("threats").Errorf("missing; name the countries or GeoJSON files to defend against")
	}
	r.Geography = g
}

func (r *reader) readThreats(n yamlfile.Node) []*geo.Region {
	return slices.Concat(yamlfile.Each(n, func(text string) ([]*geo.Region, error) {
		if extension := strings.ToLower(filepath.Ext(text)); extension != ".geojson" && extension != ".json" && !strings.Contains(text, "/") {
			country, err := geo.Country(text)
			return []*geo.Region{country}, err
		}
		name, err := r.path(text)
		if err != nil {
			return nil, err
		}
		return geo.LoadGeoJSON(name)
	})...)
}
