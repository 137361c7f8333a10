package client

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/log"
	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"

	"outrider/sbas/tunnel"
)

const (
	// GoBGP idles for five seconds after a failure. We skip that wait, but only this often.
	quickRetryInterval = 10 * time.Second
	farewellPatience   = 2 * time.Second
)

// session announces one family's prefixes to one PoP. Each has a GoBGP of its
// own, since two PoPs may use the same address inside their tunnels.
type session struct {
	Setup
	leg
	device, password string
}

// newSpeaker sets variables that all GoBGPs share, so no session may run yet.
func (p Profile) newSpeaker(log *slog.Logger) (*server.BgpServer, error) {
	speaker := server.NewBgpServer(server.LoggerOption(bgpLogger{log}))
	go speaker.Serve() // GoBGP offers no way to end this goroutine
	global := &api.Global{Asn: uint32(p.AS), RouterId: p.routerID().String(), ListenPort: -1}
	if err := speaker.StartBgp(context.Background(), &api.StartBgpRequest{Global: global}); err != nil {
		return nil, fmt.Errorf("starting BGP: %w", err)
	}
	return speaker, nil
}

// run reports whether the session is established, until ctx ends. Then it stops the speaker.
func (s session) run(ctx context.Context, speaker *server.BgpServer, report func(works bool)) error {
	defer speaker.Stop()
	calls, stopWatching := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWatching()
	if err := s.announce(calls, speaker); err != nil {
		return err
	}

	failed := make(chan struct{}, 1)
	var mu sync.Mutex
	var connected bool
	err := speaker.WatchEvent(calls, &api.WatchEventRequest{Peer: &api.WatchEventRequest_Peer{}}, func(event *api.WatchEventResponse) {
		if event.GetPeer().GetType() != api.WatchEventResponse_PeerEvent_STATE {
			return
		}
		state := event.GetPeer().GetPeer().GetState().GetSessionState()
		report(state == api.PeerState_ESTABLISHED)
		mu.Lock()
		defer mu.Unlock()
		if connected && state == api.PeerState_IDLE && len(failed) == 0 {
			failed <- struct{}{}
		}
		connected = state >= api.PeerState_OPENSENT
	})
	if err == nil {
		err = speaker.AddPeer(calls, &api.AddPeerRequest{Peer: s.peer()})
	}
	for retried := (time.Time{}); err == nil; {
		select {
		case <-ctx.Done():
			s.farewell(calls, speaker)
			return nil
		case <-failed:
			if time.Since(retried) < quickRetryInterval {
				continue
			}
			retried = time.Now()
			if err = speaker.DeletePeer(calls, &api.DeletePeerRequest{Address: s.pop.String()}); err == nil {
				err = speaker.AddPeer(calls, &api.AddPeerRequest{Peer: s.peer()})
			}
		}
	}
	return fmt.Errorf("BGP session with %s: %w", s.pop, err)
}

func (s session) announce(ctx context.Context, speaker *server.BgpServer) error {
	for _, prefix := range only(s.family(), s.Prefixes) {
		path, err := s.announcement(prefix)
		if err == nil {
			_, err = speaker.AddPath(ctx, &api.AddPathRequest{Path: path})
		}
		if err != nil {
			return fmt.Errorf("announcing %s: %w", prefix, err)
		}
	}
	return nil
}

// announcement leaves our AS and the next hop for GoBGP to fill in.
func (s session) announcement(prefix netip.Prefix) (*api.Path, error) {
	attributes := []bgp.PathAttributeInterface{bgp.NewPathAttributeOrigin(bgp.BGP_ORIGIN_ATTR_TYPE_IGP)}
	var nlri bgp.AddrPrefixInterface
	if prefix.Addr().Is4() {
		nlri = bgp.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
		attributes = append(attributes, bgp.NewPathAttributeNextHop("0.0.0.0"))
	} else {
		nlri = bgp.NewIPv6AddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
		attributes = append(attributes, bgp.NewPathAttributeMpReachNLRI("::", []bgp.AddrPrefixInterface{nlri}))
	}
	if slices.Contains(s.SBASOnly, prefix) {
		mark := bgp.NewLargeCommunity(uint32(s.FederationAS), 1, tunnel.SBASOnly)
		attributes = append(attributes, bgp.NewPathAttributeLargeCommunities([]*bgp.LargeCommunity{mark}))
	}
	return apiutil.NewPath(nlri, false, attributes, time.Now())
}

func (s session) peer() *api.Peer {
	family := &api.Family{Afi: api.Family_AFI_IP6, Safi: api.Family_SAFI_UNICAST}
	if s.pop.Is4() {
		family.Afi = api.Family_AFI_IP
	}
	return &api.Peer{
		Conf:      &api.PeerConf{NeighborAddress: s.pop.String(), PeerAsn: uint32(s.FederationAS), AuthPassword: s.password},
		Timers:    &api.Timers{Config: &api.TimersConfig{ConnectRetry: 1, HoldTime: uint64(tunnel.HoldTime.Seconds()), KeepaliveInterval: 1}},
		Transport: &api.Transport{LocalAddress: s.own.String(), BindInterface: s.device},
		AfiSafis:  []*api.AfiSafi{{Config: &api.AfiSafiConfig{Family: family, Enabled: true}}},
	}
}

// farewell tells the PoP, which then withdraws at once. It comes before GoBGP's
// Stop, which clears a config that a live session still reads.
func (s session) farewell(ctx context.Context, speaker *server.BgpServer) {
	err := speaker.DisablePeer(ctx, &api.DisablePeerRequest{Address: s.pop.String(), Communication: "the customer is disconnecting"})
	for live, deadline := true, time.Now().Add(farewellPatience); err == nil && live && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
		err = speaker.ListPeer(ctx, &api.ListPeerRequest{}, func(peer *api.Peer) {
			live = peer.GetState().GetSessionState() > api.PeerState_IDLE
		})
	}
}

// bgpLogger passes on GoBGP's warnings, which tell why a session failed.
type bgpLogger struct{ log *slog.Logger }

func (l bgpLogger) Warn(message string, fields log.Fields) {
	var attributes []any
	for _, key := range []string{"Code", "Subcode", "Communicated-Reason", "Reason", "Error", "error"} {
		if value, ok := fields[key]; ok {
			attributes = append(attributes, key, fmt.Sprint(value))
		}
	}
	l.log.Warn("BGP: "+message, attributes...)
}

func (l bgpLogger) Error(message string, fields log.Fields) { l.Warn(message, fields) }
func (l bgpLogger) Fatal(message string, fields log.Fields) { l.Panic(message, fields) }
func (bgpLogger) Panic(message string, fields log.Fields) {
	panic(fmt.Sprint("BGP: ", message, fields))
}
func (bgpLogger) Info(string, log.Fields)  {}
func (bgpLogger) Debug(string, log.Fields) {}
func (bgpLogger) SetLevel(log.LogLevel)    {}
func (bgpLogger) GetLevel() log.LogLevel   { return log.InfoLevel }
