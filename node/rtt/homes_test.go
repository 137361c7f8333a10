package rtt

import (
	"net/netip"
	"testing"

	"outrider/internal/testenv"
)

func TestHomesKeepTheirNumbersAndFreedOnesComeLast(t *testing.T) {
	prefix := func(third byte) netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, third, 0}), 24)
	}
	homes := new(Homes)
	for _, step := range []map[byte]uint32{{1: 0, 2: 1}, {0: 2, 2: 1}, {0: 2, 2: 1, 3: 0}, {2: 1, 4: 2}, {}} {
		var prefixes []netip.Prefix
		for third := range step {
			prefixes = append(prefixes, prefix(third), prefix(third))
		}
		var err error
		if homes, err = homes.With(prefixes, 3); err != nil {
			t.Fatal(err)
		}
		got := map[byte]uint32{}
		for home, number := range homes.All() {
			got[home.Addr().As4()[2]] = number
			back, _ := homes.Prefix(number)
			testenv.Equal(t, back, home)
		}
		testenv.Equal(t, got, step)
	}
	_, err := homes.With([]netip.Prefix{prefix(1), prefix(2)}, 1)
	testenv.WantError(t, err, "too many")
}
