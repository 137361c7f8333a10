package links

import (
	"bytes"
	"net/netip"
	"testing"

	"outrider/internal/geo"
	"outrider/internal/ids"
	"outrider/internal/testenv"
)

var (
	amsterdam = geo.Point{Lat: 52, Lon: 5}
	lisbon    = geo.Point{Lat: 39, Lon: -9}
	sydney    = geo.Point{Lat: -34, Lon: 151}
)

func nthPrefix(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(n)}), 24)
}

func placedSample() *History {
	h := sample()
	h.Observe(onDay(9), netip.MustParsePrefix("2001:db8::/32"), []ids.ASN{64513, 64514})
	h.Place(onDay(9), 64513, lisbon, 20)
	h.Place(onDay(9), 64514, sydney, 0)
	return h
}

func TestFormat2(t *testing.T) {
	h, err := Load("testdata/format2")
	if err != nil {
		t.Fatal(err)
	}
	h.Merge(placedSample()) // which would count everything twice if a hash had changed
	if !bytes.Equal(h.Marshal(), placedSample().Marshal()) {
		t.Errorf("the fixture reads as %+v", h)
	}
}

func TestPopularityCountsEachUserOnce(t *testing.T) {
	h, other := New(), New()
	popularity := func(day int) [2]int {
		prefixes, peers := h.Popularity(onDay(day), Link{3, 2})
		return [2]int{prefixes, peers}
	}
	testenv.Equal(t, popularity(0), [2]int{0, 0})
	for range 3 {
		h.Observe(onDay(0), nthPrefix(0), []ids.ASN{7, 3, 2})
		h.Observe(onDay(0), nthPrefix(1), []ids.ASN{7, 3, 2})
		h.Observe(onDay(0), nthPrefix(2), []ids.ASN{8, 2, 3})
	}
	testenv.Equal(t, popularity(0), [2]int{3, 2})
	for n := range 9 {
		other.Observe(onDay(0), nthPrefix(n), []ids.ASN{7, 3, 2})
	}
	h.Merge(other)
	testenv.Equal(t, popularity(0), [2]int{4, 2})
	testenv.Equal(t, popularity(306), [2]int{0, 0})
}

func TestDistanceIsTheLeastBetweenTwoSets(t *testing.T) {
	h, link := New(), Link{3, 2}
	h.Place(onDay(0), 2, amsterdam, 0)
	testenv.Equal(t, h.Beyond(onDay(0), link, 1), 0)
	h.Place(onDay(100), 2, amsterdam, 0)
	h.Place(onDay(100), 3, sydney, 0)
	h.Place(onDay(0), 3, lisbon, 100)
	if km := h.Beyond(onDay(100), link, 1000); km < 1690 || km > 1720 {
		t.Errorf("Amsterdam is %d km from the 100 km around Lisbon", km)
	}
	testenv.Equal(t, h.Beyond(onDay(100), link, 2000), 0)
	if km := h.Beyond(onDay(306), link, 2000); km < 16000 {
		t.Errorf("%d km after Lisbon has left the window", km)
	}
	for lon := range maxSites {
		h.Place(onDay(306), 3, geo.Point{Lat: -60, Lon: float64(lon)}, 0)
	}
	testenv.Equal(t, h.Beyond(onDay(306), link, 1), 0)
}
