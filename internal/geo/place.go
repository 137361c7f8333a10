package geo

import (
	"fmt"
	"strings"
)

// A Place is where something may be: within a radius of a point, or anywhere in a country.
// Places can be compared and used as map keys.
type Place struct {
	centre   Point
	radiusKm float64
	country  *Region
}

// At is the place that is exactly at a point.
func At(p Point) Place { return Place{centre: p} }

// ParsePlace reads coordinates as ParsePoint does, or a country as Country does.
func ParsePlace(text string) (Place, error) {
	if strings.ContainsAny(text, "0123456789") {
		point, err := ParsePoint(text)
		return At(point), err
	}
	country, err := Country(text)
	return Place{country: country}, err
}

func (p Place) String() string {
	switch {
	case p.country != nil:
		return p.country.name
	case p.radiusKm > 0:
		return fmt.Sprintf("%s ±%.0f km", p.centre, p.radiusKm)
	}
	return p.centre.String()
}

// disc returns a place with a centre and a radius that holds all of p.
func (p Place) disc() Place {
	if p.country == nil {
		return p
	}
	whole := p.country.border()
	return Place{centre: pointOf(whole.centre), radiusKm: whole.radiusKm + p.country.errorKm}
}

// Disc returns the centre and radius of a circle that holds all of p.
func (p Place) Disc() (centre Point, radiusKm float64) {
	d := p.disc()
	return d.centre, d.radiusKm
}

// spanning returns a place that holds all the given ones.
func spanning(places []Place) Place {
	span := places[0]
	for _, other := range places[1:] {
		if other != span {
			span, other = span.disc(), other.disc()
			span.radiusKm = max(span.radiusKm, km(span.centre.vector(), other.centre.vector())+other.radiusKm)
		}
	}
	return span
}
