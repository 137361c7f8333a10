// Package geo turns places on Earth into the round-trip times that light in fibre allows.
package geo

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/golang/geo/r3"
)

const (
	earthRadiusKm = 6371.0
	radians       = math.Pi / 180
	kmPerDegree   = earthRadiusKm * radians
	// kmPerMilli is the speed of light in fibre, two thirds of that in a vacuum.
	kmPerMilli = 200
)

// A Point is a latitude and a longitude in degrees, north and east being positive.
type Point struct{ Lat, Lon float64 }

// String gives a form that ParsePoint reads.
func (p Point) String() string {
	short := func(degrees float64) string { return strconv.FormatFloat(math.Round(degrees*1e4)/1e4, 'f', -1, 64) }
	return short(p.Lat) + ", " + short(p.Lon)
}

func (p Point) valid() bool { return math.Abs(p.Lat) <= 90 && math.Abs(p.Lon) <= 180 }

func (p Point) vector() r3.Vector {
	sinLat, cosLat := math.Sincos(p.Lat * radians)
	sinLon, cosLon := math.Sincos(p.Lon * radians)
	return r3.Vector{X: cosLat * cosLon, Y: cosLat * sinLon, Z: sinLat}
}

func pointOf(v r3.Vector) Point {
	return Point{math.Atan2(v.Z, math.Hypot(v.X, v.Y)) / radians, math.Atan2(v.Y, v.X) / radians}
}

// km is the great-circle distance between two unit vectors.
func km(a, b r3.Vector) float64 {
	return 2 * earthRadiusKm * math.Asin(min(1, a.Sub(b).Norm()/2))
}

// Km is the great-circle distance to another point.
func (p Point) Km(to Point) float64 { return km(p.vector(), to.vector()) }

// travel is the time that light in fibre takes for a distance in km.
func travel(distance float64) time.Duration {
	return time.Duration(max(0, distance) / kmPerMilli * float64(time.Millisecond))
}

// reach is the inverse of travel.
func reach(d time.Duration) float64 { return d.Seconds() * 1000 * kmPerMilli }

const (
	number = `(\d+(?:\.\d*)?|\.\d+)`
	// An angle is a sign, degrees, and perhaps minutes and seconds.
	angle = `([-+]?)` + number + `(?:\s*°(?:\s*` + number + `\s*'(?:\s*` + number + `\s*")?)?)?`
)

var (
	typography = strings.NewReplacer("−", "-", "–", "-", "º", "°", "′", "'", "’", "'", "″", `"`, "”", `"`, "''", `"`, "\u00a0", " ")
	// In each form the groups of a coordinate are a letter before it, its angle, and a letter after it.
	pointForms = sync.OnceValue(func() []*regexp.Regexp {
		return []*regexp.Regexp{
			regexp.MustCompile(`^()` + angle + `()\s*[,;/\s]\s*()` + angle + `()$`),
			regexp.MustCompile(`^()` + angle + `\s*([NSEW])[,;/\s]*()` + angle + `\s*([NSEW])$`),
			regexp.MustCompile(`^([NSEW])\s*` + angle + `()[,;/\s]*([NSEW])\s*` + angle + `()$`),
		}
	})
	decimalCommas = regexp.MustCompile(`^(\D*\d+),(\d+[^\d,]*,?[;\s]\D*\d+),(\d+\D*)$`)
)

// ParsePoint reads a latitude and a longitude: "52.37, 4.90", "52.37N 4.90E", `52°22'12"N 4°54'E` or "geo:52.37,4.90".
func ParsePoint(text string) (Point, error) {
	plain := strings.Trim(strings.ToUpper(typography.Replace(text)), "()[] \t\n")
	plain = decimalCommas.ReplaceAllString(strings.TrimPrefix(plain, "GEO:"), "$1.$2.$3")
	for _, form := range pointForms() {
		if groups := form.FindStringSubmatch(plain); groups != nil {
			return pointFrom(text, groups[1:7], groups[7:])
		}
	}
	return Point{}, fmt.Errorf(`%q is not a latitude and a longitude; write it like "52.37, 4.90"`, text)
}

func pointFrom(text string, lat, lon []string) (Point, error) {
	letter := func(groups []string) string { return groups[0] + groups[5] }
	if strings.ContainsAny(letter(lat), "EW") {
		lat, lon = lon, lat
	}
	if strings.ContainsAny(letter(lat), "EW") || strings.ContainsAny(letter(lon), "NS") {
		return Point{}, fmt.Errorf("%q needs one of N and S, and one of E and W", text)
	}
	var values [2]float64
	for i, groups := range [][]string{lat, lon} {
		var parts [3]float64
		for j := range parts {
			parts[j], _ = strconv.ParseFloat(groups[2+j], 64) // a part that is left out is zero
		}
		negative := groups[1] == "-"
		if negative && letter(groups) != "" {
			return Point{}, fmt.Errorf("%q has both a minus sign and a compass letter; leave one out", text)
		}
		if parts[1] >= 60 || parts[2] >= 60 {
			return Point{}, fmt.Errorf("%q has 60 or more minutes or seconds", text)
		}
		values[i] = parts[0] + parts[1]/60 + parts[2]/3600
		if negative || strings.ContainsAny(letter(groups), "SW") {
			values[i] = -values[i]
		}
	}
	p := Point{values[0], values[1]}
	if !p.valid() {
		return Point{}, fmt.Errorf("%q is not on Earth; the latitude (-90 to 90) comes first, then the longitude (-180 to 180)", text)
	}
	return p, nil
}
