package geo

import (
	"bytes"
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/oschwald/maxminddb-golang/v2"

	"outrider/internal/textfile"
)

const (
	// MaxDatabaseSize bounds an MMDB file.
	MaxDatabaseSize = 1 << 30
	// assumedRadiusKm stands in where a database gives no accuracy.
	assumedRadiusKm = 100
	// mostNetworks ends the walk through a prefix that is too wide to be in any one place.
	mostNetworks = 1 << 16
)

type cityDatabase struct {
	reader atomic.Pointer[maxminddb.Reader] // nil once closed
}

// openCities reads the whole file. Were it mapped, an update that overwrote it would crash the process.
func openCities(name string) (*cityDatabase, error) {
	content, err := textfile.ReadRaw(name, MaxDatabaseSize)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(content, []byte("\x1f\x8b")) {
		return nil, fmt.Errorf("%s: is compressed; unpack it and name the .mmdb file", name)
	}
	reader, err := maxminddb.OpenBytes(content)
	if err != nil {
		return nil, fmt.Errorf("%s: not an MMDB file, or an incomplete one: %w", name, err)
	}
	kind := strings.ToLower(reader.Metadata.DatabaseType)
	if !strings.Contains(kind, "city") && !strings.Contains(kind, "enterprise") {
		return nil, fmt.Errorf("%s: is a %q database, which has no coordinates; use a City database such as GeoLite2-City", name, reader.Metadata.DatabaseType)
	}
	database := new(cityDatabase)
	database.reader.Store(reader)
	return database, nil
}

func (d *cityDatabase) close() {
	if d != nil {
		d.reader.Store(nil)
	}
}

// find returns the places of the networks in the prefix, or of the one that holds it.
func (d *cityDatabase) find(prefix netip.Prefix) (places []Place, whole bool) {
	if d == nil {
		return nil, false
	}
	reader := d.reader.Load()
	if reader == nil {
		return nil, false
	}
	networks := 0
	for result := range reader.NetworksWithin(prefix) {
		var record cityRecord
		if networks++; networks > mostNetworks || result.Decode(&record) != nil {
			return nil, false
		}
		if place, ok := record.place(); ok {
			places = append(places, place)
		}
	}
	return places, true
}

type cityRecord struct {
	City    *struct{} `maxminddb:"city"`
	Country struct {
		Code string `maxminddb:"iso_code"`
	} `maxminddb:"country"`
	Subdivisions []struct{} `maxminddb:"subdivisions"`
	Location     struct {
		Lat      *float64 `maxminddb:"latitude"`
		Lon      *float64 `maxminddb:"longitude"`
		RadiusKm uint32   `maxminddb:"accuracy_radius"`
	} `maxminddb:"location"`
}

func (r cityRecord) place() (Place, bool) {
	hasPoint := r.Location.Lat != nil && r.Location.Lon != nil
	// A record that knows only the country points at its middle, with a radius that may not span it.
	if !hasPoint || r.City == nil && len(r.Subdivisions) == 0 {
		if country, ok := world().byKey[nameKey(r.Country.Code)]; ok {
			return Place{country: country}, true
		}
	}
	if !hasPoint {
		return Place{}, false
	}
	centre := Point{*r.Location.Lat, *r.Location.Lon}
	return Place{centre: centre, radiusKm: float64(cmp.Or(r.Location.RadiusKm, assumedRadiusKm))}, centre.valid()
}
