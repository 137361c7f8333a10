package listener

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/testenv"
)

func TestEachAddressHasItsOwnRateOfConnections(t *testing.T) {
	l := Listener{Admit: func(netip.Addr) error { return nil }, byRouter: map[netip.Addr]int{}}
	now, router := time.Now(), netip.MustParseAddr("198.18.0.1")
	for range MaxPerSecond {
		testenv.Equal(t, l.admit(now, router), nil)
		clear(l.byRouter) // it hangs up
	}
	testenv.WantError(t, l.admit(now, router), "50 new connections a second")
	testenv.Equal(t, l.admit(now, router.Next()), nil)
	testenv.Equal(t, l.admit(now.Add(time.Second), router), nil)
}
