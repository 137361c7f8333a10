package speaker

import (
	"context"
	"slices"
	"time"

	api "github.com/osrg/gobgp/v3/api"
)

const (
	// resumeTurn is how long one neighbour may hold up the others.
	resumeTurn = 5 * time.Second
	// resumeSettling lets the routes of the last session arrive and be advertised.
	resumeSettling = time.Second
	resumeLoading  = 2 * time.Minute
)

// Resume connects to the neighbours that Config.Restarting held back, and returns
// once they have sent their tables. Our End-of-RIB makes them drop all that we
// have not offered again, so it first waits for prepared, the customers
// and the other PoPs, for at most half the shortest restart time.
func (s *Speaker) Resume(ctx context.Context, prepared func() bool) error {
	held := slices.DeleteFunc(slices.Clone(s.cfg.Neighbors), func(n Neighbor) bool { return n.RestartTime == 0 })
	if !s.cfg.Restarting || len(held) == 0 {
		return nil
	}
	patience := held[0].RestartTime
	for _, neighbor := range held {
		patience = min(patience, neighbor.RestartTime)
	}
	await(ctx, patience/2, func() bool { return prepared() && s.insideEstablished() })
	await(ctx, resumeSettling, func() bool { return false })

	// When one session has resumed, GoBGP takes all to have, and the others
	// would no longer claim to have kept their state. So they go one by one.
	var late []Neighbor
	for _, neighbor := range held {
		if err := s.locked(func() error { return s.add(neighbor, true) }); err != nil {
			return err
		}
		up := func() bool {
			return s.describe(neighbor.Address).GetState().GetSessionState() == api.PeerState_ESTABLISHED
		}
		if await(ctx, resumeTurn, up) {
			await(ctx, resumeTurn, func() bool { return !s.describe(neighbor.Address).GetGracefulRestart().GetLocalRestarting() })
			continue
		}
		late = append(late, neighbor)
		if err := s.locked(func() error { return s.remove(s.peers[neighbor.Address]) }); err != nil {
			return err
		}
		s.rib.setEstablished(neighbor.Address, false)
	}
	for _, neighbor := range late {
		if err := s.locked(func() error { return s.add(neighbor, true) }); err != nil {
			return err
		}
	}
	await(ctx, resumeSettling, func() bool { return false })
	await(ctx, resumeLoading, func() bool {
		return !slices.ContainsFunc(held, func(n Neighbor) bool { return s.rib.loading(n.Address) })
	})
	return nil
}

func (s *Speaker) locked(change func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return change()
}

func (s *Speaker) insideEstablished() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for address, peer := range s.peers {
		if up, _ := s.rib.Session(address); !up && peer.Kind != Upstream {
			return false
		}
	}
	return true
}

// await reports whether done became true in time.
func await(ctx context.Context, patience time.Duration, done func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for !done() {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(50 * time.Millisecond):
		}
	}
	return true
}
