package client

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"outrider/internal/identity"
)

const (
	rttSamples  = 3
	rttPatience = 2 * time.Second
)

// Distance is how far a PoP is from here.
type Distance struct {
	identity.Member
	// RTT is zero if the PoP did not answer.
	RTT time.Duration
}

// MeasurePoPs returns a federation's PoPs, the nearest first and the silent last.
func MeasurePoPs(ctx context.Context, roster identity.Roster) []Distance {
	pops := roster.PoPs()
	distances := make([]Distance, len(pops))
	var measuring sync.WaitGroup
	for i, pop := range pops {
		measuring.Go(func() { distances[i] = Distance{pop, leastRTT(ctx, pop.GossipAddr())} })
	}
	measuring.Wait()
	slices.SortStableFunc(distances, func(a, b Distance) int {
		return cmp.Compare(cmp.Or(a.RTT, time.Hour), cmp.Or(b.RTT, time.Hour))
	})
	return distances
}

// leastRTT times TCP handshakes, which needs no privilege. A refusal takes one round trip too.
func leastRTT(ctx context.Context, to netip.AddrPort) (least time.Duration) {
	dialer := net.Dialer{Timeout: rttPatience}
	for range rttSamples {
		start := time.Now()
		conn, err := dialer.DialContext(ctx, "tcp", to.String())
		rtt := time.Since(start)
		if err == nil {
			_ = conn.Close()
		} else if !errors.Is(err, syscall.ECONNREFUSED) {
			break
		}
		least = min(cmp.Or(least, rtt), rtt)
	}
	return least
}
