package speaker

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/ids"
)

func TestBestRouteTellsWhenItIsStale(t *testing.T) {
	rib, to := newTestRIB(), netip.MustParsePrefix("198.18.0.0/24")
	always := func(netip.Addr) bool { return true }
	rib.update(update{neighbor: upstream, prefix: to, path: Path{ASes: []ids.ASN{64600, 64601}}})
	if route, ok := rib.BestRoute(to, always); !ok || route.Stale || len(route.Path) != 2 {
		t.Fatalf("at first: %+v, %v", route, ok)
	}
	rib.setState(upstream, false, time.Hour)
	if route, ok := rib.BestRoute(to, always); !ok || !route.Stale {
		t.Fatalf("during the restart: %+v, %v", route, ok)
	}
}
