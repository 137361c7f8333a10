package speaker

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	api "github.com/osrg/gobgp/v3/api"
)

const (
	// GoBGP idles for five seconds after any failure, even a connection
	// collision. We skip that wait, but only this often for a neighbour.
	quickRetryInterval = 30 * time.Second
	// A neighbour over its prefix limit waits twice as long each time, until it has behaved for an hour.
	firstPenalty, longestPenalty, penaltyMemory = 5 * time.Second, 5 * time.Minute, time.Hour
)

// peer is a neighbour that GoBGP has. Speaker.mu guards it.
type peer struct {
	Neighbor
	connected  bool
	quickRetry time.Time
	penalty    time.Duration
	penalised  time.Time
	returns    *time.Timer // set while it serves its penalty
}

func (p *peer) cancelReturn() {
	if p.returns != nil {
		p.returns.Stop()
		p.returns = nil
	}
}

// SetCustomers makes the customers among neighbors our only ones. Sessions that stay the same are left alone.
func (s *Speaker) SetCustomers(neighbors []Neighbor) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var errs []error
	wanted := map[Neighbor]bool{}
	for _, neighbor := range neighbors {
		wanted[neighbor] = true
	}
	for _, peer := range s.peers {
		if peer.Kind == Customer && !wanted[peer.Neighbor] {
			errs = append(errs, s.remove(peer))
			s.rib.remove(peer.Address)
		}
	}
	for _, neighbor := range neighbors {
		if neighbor.Kind == Customer && s.peers[neighbor.Address] == nil {
			errs = append(errs, s.add(neighbor, false))
		}
	}
	return errors.Join(errs...)
}

// add needs s.mu.
func (s *Speaker) add(neighbor Neighbor, restarting bool) error {
	s.rib.add(neighbor)
	config := neighbor.toAPI()
	config.GracefulRestart.LocalRestarting = restarting
	if err := s.server.AddPeer(context.Background(), &api.AddPeerRequest{Peer: config}); err != nil {
		return fmt.Errorf("neighbour %s: %w", neighbor.Address, err)
	}
	s.peers[neighbor.Address] = &peer{Neighbor: neighbor}
	return nil
}

// remove needs s.mu.
func (s *Speaker) remove(p *peer) error {
	ctx := context.Background()
	p.cancelReturn()
	delete(s.peers, p.Address)
	var err error
	if p.Password != "" {
		// DeletePeer would leave the key on the listener, in the way of the next neighbour at this address.
		keyless := p.toAPI()
		keyless.Conf.AuthPassword, keyless.Conf.AdminDown = "", true
		_, err = s.server.UpdatePeer(ctx, &api.UpdatePeerRequest{Peer: keyless})
	}
	return errors.Join(err, s.server.DeletePeer(ctx, &api.DeletePeerRequest{Address: p.Address.String()}))
}

func (n Neighbor) toAPI() *api.Peer {
	const deferralSeconds = 10
	hold, family := uint64(n.HoldTime/time.Second), familyOf(n.Address)
	peer := &api.Peer{
		// GoBGP hides a looped route from watchers, and we would keep the route
		// that it replaces. So it lets loops through, and we refuse them.
		Conf:      &api.PeerConf{NeighborAddress: n.Address.String(), PeerAsn: uint32(n.AS), AllowOwnAsn: 255, AuthPassword: n.Password},
		Timers:    &api.Timers{Config: &api.TimersConfig{ConnectRetry: 1, HoldTime: hold, KeepaliveInterval: hold / 3}},
		Transport: &api.Transport{PassiveMode: n.Passive},
		// A PoP's tunnels end with its process, so between PoPs nothing is worth keeping.
		GracefulRestart: &api.GracefulRestart{
			Enabled: n.Kind != PoP, HelperOnly: n.RestartTime == 0, RestartTime: uint32(n.RestartTime / time.Second), DeferralTime: deferralSeconds,
		},
		AfiSafis: []*api.AfiSafi{{
			Config:            &api.AfiSafiConfig{Family: family, Enabled: true},
			MpGracefulRestart: &api.MpGracefulRestart{Config: &api.MpGracefulRestartConfig{Enabled: n.Kind != PoP}},
			PrefixLimits:      &api.PrefixLimit{Family: family, MaxPrefixes: uint32(n.MaxPrefixes)},
		}},
	}
	if n.Local.IsValid() {
		peer.Transport.LocalAddress = n.Local.String()
	}
	return peer
}

// describe returns GoBGP's view of a neighbour, or nil.
func (s *Speaker) describe(address netip.Addr) (described *api.Peer) {
	_ = s.server.ListPeer(context.Background(), &api.ListPeerRequest{Address: address.String()}, func(peer *api.Peer) { described = peer })
	return described
}

// restartTime is how long a neighbour whose session has just ended wants its routes kept.
func (s *Speaker) restartTime(address netip.Addr) time.Duration {
	peer := s.describe(address)
	preserved := func(family *api.AfiSafi) bool { return family.GetMpGracefulRestart().GetState().GetReceived() }
	if !peer.GetGracefulRestart().GetPeerRestarting() || !slices.ContainsFunc(peer.GetAfiSafis(), preserved) {
		return 0
	}
	return time.Duration(peer.GetGracefulRestart().GetPeerRestartTime()) * time.Second
}

func (s *Speaker) handleState(state *api.PeerState) {
	address, err := netip.ParseAddr(state.GetNeighborAddress())
	if err != nil {
		return
	}
	established := state.GetSessionState() == api.PeerState_ESTABLISHED
	var restartTime time.Duration
	if was, _ := s.rib.Session(address); was && !established {
		restartTime = s.restartTime(address)
	}
	s.rib.setState(address, established, restartTime)
	s.relay.setEstablished(address, established)

	s.mu.Lock()
	defer s.mu.Unlock()
	peer := s.peers[address]
	if peer == nil || s.stopped {
		return
	}
	failed := peer.connected && state.GetSessionState() == api.PeerState_IDLE
	peer.connected = state.GetSessionState() >= api.PeerState_OPENSENT
	switch {
	case peer.returns != nil:
	case state.GetAdminState() == api.PeerState_PFX_CT:
		s.penalise(peer)
	case failed && time.Since(peer.quickRetry) > quickRetryInterval:
		peer.quickRetry = time.Now()
		s.renew(peer)
	}
}

// penalise brings back a neighbour that GoBGP has shut for good. It needs s.mu.
func (s *Speaker) penalise(p *peer) {
	s.rib.setOverLimit(p.Address)
	if time.Since(p.penalised) > penaltyMemory {
		p.penalty = 0
	}
	p.penalty, p.penalised = min(max(2*p.penalty, firstPenalty), longestPenalty), time.Now()
	p.returns = time.AfterFunc(p.penalty, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if p.returns != nil {
			p.returns = nil
			s.renew(p)
		}
	})
}

// renew replaces a neighbour with a new one, which does not idle first. It needs s.mu.
func (s *Speaker) renew(p *peer) {
	ctx, config := context.Background(), p.toAPI()
	config.GracefulRestart.LocalRestarting = s.describe(p.Address).GetGracefulRestart().GetLocalRestarting()
	err := s.server.DeletePeer(ctx, &api.DeletePeerRequest{Address: p.Address.String()})
	if err = errors.Join(err, s.server.AddPeer(ctx, &api.AddPeerRequest{Peer: config})); err != nil {
		s.cfg.Logger.Error("cannot restart a BGP session", "neighbor", p.Address, "error", err)
	}
}
