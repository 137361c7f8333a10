package geo

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"outrider/internal/textfile"
)

// maxBorderKm bounds the memory that a file can claim. It is several times all the world's borders.
const maxBorderKm = 10e6

// geoJSONLimits leave room for every province on Earth at 1:10 million.
var geoJSONLimits = textfile.Limits{Size: 128 << 20, Items: 1 << 23, Separators: ",{", Noun: "values"}

type geoObject struct {
	Type        string
	Coordinates json.RawMessage
	Geometry    *geoObject
	Geometries  []geoObject
	Features    []geoObject
	Properties  json.RawMessage
}

// LoadGeoJSON reads a file of polygons. Each feature is a region, named by its name property or
// else after the file. Features of one name make one region.
func LoadGeoJSON(name string) ([]*Region, error) {
	text, err := geoJSONLimits.Read(name)
	if err != nil {
		return nil, err
	}
	features, err := decodeFeatures(name, text)
	if err != nil {
		return nil, err
	}
	stem := strings.TrimSuffix(filepath.Base(name), ".gz")
	stem = cmp.Or(strings.TrimSuffix(stem, filepath.Ext(stem)), stem)
	var regions []*Region
	byName, borderKm := map[string][]polygon{}, 0.0
	for i, feature := range features {
		title, where := cmp.Or(feature.name(), stem), name
		if len(features) > 1 {
			title, where = cmp.Or(feature.name(), fmt.Sprintf("%s %d", stem, i+1)), fmt.Sprintf("%s: feature %d", name, i+1)
		}
		polygons, err := feature.polygons()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", where, err)
		}
		for _, r := range slices.Concat(polygons...) {
			borderKm += r.lengthKm()
		}
		if borderKm > maxBorderKm {
			return nil, fmt.Errorf("%s: its borders are over %.0f km long; simplify them", name, maxBorderKm)
		}
		if byName[title] == nil {
			regions = append(regions, newRegion(title, 0, func() []polygon { return byName[title] }))
		}
		byName[title] = append(byName[title], polygons...)
	}
	return regions, nil
}

// decodeFeatures also reads one object after another, as ogr2ogr and jq write them.
func decodeFeatures(name string, text []byte) ([]geoObject, error) {
	var features []geoObject
	decoder := json.NewDecoder(bytes.NewReader(bytes.ReplaceAll(text, []byte("\x1e"), []byte(" "))))
	for {
		var object geoObject
		err := decoder.Decode(&object)
		var syntax *json.SyntaxError
		var mismatch *json.UnmarshalTypeError
		switch {
		case errors.Is(err, io.EOF) && len(features) == 0:
			return nil, fmt.Errorf("%s: holds no polygon", name)
		case errors.Is(err, io.EOF):
			return features, nil
		case errors.As(err, &syntax):
			line := 1 + bytes.Count(text[:min(int(syntax.Offset), len(text))], []byte("\n"))
			return nil, fmt.Errorf("%s:%d: not valid JSON: %w", name, line, err)
		case errors.As(err, &mismatch):
			return nil, fmt.Errorf("%s: not GeoJSON: %s cannot be a JSON %s", name, cmp.Or(strings.ToLower(mismatch.Field), "the whole"), mismatch.Value)
		case err != nil:
			return nil, fmt.Errorf("%s: the JSON breaks off; is the file complete?", name)
		case strings.EqualFold(object.Type, "FeatureCollection"):
			features = append(features, object.Features...)
		default:
			features = append(features, object)
		}
	}
}

func (o geoObject) name() string {
	var properties struct{ Name, Admin, Title string }
	_ = json.Unmarshal(o.Properties, &properties) // properties may hold anything, and a name is optional
	words := strings.FieldsFunc(cmp.Or(properties.Name, properties.Admin, properties.Title),
		func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) })
	return strings.Join(words, " ")
}

// polygons returns at least one, or an error: a threat that was left out in silence would go unwatched.
func (o geoObject) polygons() ([]polygon, error) {
	var polygons []polygon
	var err error
	switch strings.ToLower(o.Type) {
	case "feature":
		if o.Geometry != nil {
			return o.Geometry.polygons()
		}
	case "geometrycollection":
		for _, geometry := range o.Geometries {
			more, err := geometry.polygons()
			if err != nil {
				return nil, err
			}
			polygons = append(polygons, more...)
		}
	case "polygon":
		polygons, err = decodeCoordinates(slices.Concat([]byte("["), o.Coordinates, []byte("]")))
	case "multipolygon":
		polygons, err = decodeCoordinates(o.Coordinates)
	case "":
		err = errors.New(`not GeoJSON: it has no "type"`)
	default:
		err = fmt.Errorf("the type %q is not an area; use a Polygon or a MultiPolygon", o.Type)
	}
	if err == nil && len(polygons) == 0 {
		err = errors.New("holds no polygon")
	}
	return polygons, err
}

func decodeCoordinates(text []byte) ([]polygon, error) {
	var nested [][][][]*float64
	if json.Unmarshal(text, &nested) != nil {
		return nil, errors.New("the coordinates are not rings of numbers; a Polygon's are [[[lon, lat], ...]], and a MultiPolygon has a list of those")
	}
	var polygons []polygon
	for _, rings := range nested {
		var p polygon
		for _, positions := range rings {
			r, err := decodeRing(positions)
			if err != nil {
				return nil, err
			}
			p = append(p, r)
		}
		if len(p) > 0 {
			polygons = append(polygons, p)
		}
	}
	return polygons, nil
}

func decodeRing(positions [][]*float64) (ring, error) {
	if len(positions) < 3 {
		return ring{}, errors.New("a ring has fewer than three positions")
	}
	line := make([]Point, len(positions))
	for i, position := range positions {
		if len(position) < 2 || position[0] == nil || position[1] == nil {
			return ring{}, errors.New("a position lacks its longitude or latitude")
		}
		// Drawing tools let longitudes run on past the antimeridian.
		line[i] = Point{Lat: *position[1], Lon: *position[0]}
		if math.Abs(line[i].Lat) > 90 || math.Abs(line[i].Lon) > 540 {
			return ring{}, fmt.Errorf("[%g, %g] is not on Earth; GeoJSON has the longitude first, then the latitude, in degrees (WGS 84)", line[i].Lon, line[i].Lat)
		}
	}
	return newRing(line), nil
}
