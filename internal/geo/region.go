package geo

import (
	"math"
	"reflect"
	"slices"
	"sync"
)

// A Region is a country or a set of polygons. It is safe for concurrent use.
type Region struct {
	name, code string
	errorKm    float64 // how far the polygons may be from the border that they were made from
	polygons   func() []polygon
	border     func() *patch
	distances  memo[Point, float64]
	detours    memo[ends, float64]
}

// newRegion puts off all work until the region is measured.
func newRegion(name string, errorKm float64, load func() []polygon) *Region {
	r := &Region{name: name, errorKm: errorKm, polygons: sync.OnceValue(load)}
	r.border = sync.OnceValue(func() *patch { return newBorder(r.polygons()) })
	return r
}

// Name is a country's short English name, or the name that a GeoJSON file gives the region.
func (r *Region) Name() string { return r.name }

// Code is a country's ISO 3166 alpha-2 code. It is empty for a region that has none.
func (r *Region) Code() string { return r.code }

// Equal says whether two regions have one name and shape.
func (r *Region) Equal(other *Region) bool {
	return r == other || r.name == other.name && reflect.DeepEqual(r.polygons(), other.polygons())
}

// distanceKm is zero inside the region, and never above the true distance.
func (r *Region) distanceKm(from Point) float64 {
	return r.distances.get(from, func() float64 {
		if slices.ContainsFunc(r.polygons(), func(p polygon) bool { return p.contains(from) }) {
			return 0
		}
		return max(0, r.border().nearest(from.vector(), math.Inf(1))-r.errorKm)
	})
}

// memoSize is room for twice as many places as a PoP can watch prefixes.
const memoSize = 1 << 17

// A memo keeps results, and starts afresh when it is full.
type memo[K comparable, V any] struct {
	mu      sync.Mutex
	results map[K]V
}

func (m *memo[K, V]) get(key K, compute func() V) V {
	m.mu.Lock()
	result, ok := m.results[key]
	m.mu.Unlock()
	if ok {
		return result
	}
	result = compute()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.results == nil || len(m.results) >= memoSize {
		m.results = map[K]V{}
	}
	m.results[key] = result
	return result
}
