package reference

import (
	"math"

	"outrider/internal/geo"
)

const halfEarthKm = 20016

// circle returns one that holds all of a place, which gives away only its distance from a point.
// Those from the two ends of an axis put its middle on that axis. Its farthest
// part from any centre is the one that is nearest to the centre's antipode.
func circle(place geo.Place) (centre geo.Point, radiusKm float64) {
	antipode := func(p geo.Point) geo.Point { return geo.Point{Lat: -p.Lat, Lon: p.Lon - math.Copysign(180, p.Lon)} }
	halfEarth := geo.Floor(geo.Point{Lat: 90}, geo.At(geo.Point{Lat: -90}))
	share := func(from geo.Point) float64 { return float64(geo.Floor(from, place)) / float64(halfEarth) }
	along := func(axis geo.Point) float64 { return math.Sin((share(antipode(axis)) - share(axis)) * math.Pi / 2) }
	x, y, z := along(geo.Point{}), along(geo.Point{Lon: 90}), along(geo.Point{Lat: 90})
	centre = geo.Point{Lat: math.Atan2(z, math.Hypot(x, y)) * 180 / math.Pi, Lon: math.Atan2(y, x) * 180 / math.Pi}
	return centre, max(0, 1-share(antipode(centre))) * halfEarthKm
}
