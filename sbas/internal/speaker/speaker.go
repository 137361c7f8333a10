// Package speaker is a PoP's BGP speaker.
//
// GoBGP runs the sessions but imports nothing: what neighbours send goes to
// our own RIB, and GoBGP's table holds only what Advertise put there. So no
// learned route can leak, whatever happens to the export policy.
package speaker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/server"
	"golang.org/x/sys/unix"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
)

// Kind is a kind of neighbour. Kinds combine with | into an audience.
type Kind uint8

// The kinds of neighbour.
const (
	Upstream Kind = 1 << iota
	Customer
	PoP
)

func (k Kind) String() string {
	return map[Kind]string{Upstream: "upstream", Customer: "customer", PoP: "pop"}[k]
}

// Neighbor is one session, for the family of its address.
type Neighbor struct {
	Kind    Kind
	Name    string
	Address netip.Addr
	AS      ids.ASN
	// Local is our address, where routing should not choose it.
	Local netip.Addr
	// Passive waits for the neighbour to connect.
	Passive bool
	// Password turns TCP-MD5 on.
	Password    string
	MaxPrefixes int
	HoldTime    time.Duration
	// RestartTime is how long the neighbour should keep our routes after a crash. We keep its own in any case.
	RestartTime time.Duration
}

// Config describes a speaker.
type Config struct {
	AS        ids.ASN
	RouterID  netip.Addr
	Neighbors []Neighbor
	// Tunnel holds the subnets that all customers are in, now and later.
	Tunnel []netip.Prefix
	// Restarting says that the last run crashed. Neighbours with a RestartTime then wait for Resume.
	Restarting bool
	Logger     *slog.Logger
	// OnUpdate, if set, hears all that upstreams announce and withdraw.
	OnUpdate func(*bgp.Update)
}

const (
	bgpPort          = 179
	shutdownPatience = 5 * time.Second
)

// Speaker runs the BGP sessions.
type Speaker struct {
	cfg          Config
	rib          *RIB
	relay        *relay
	server       *server.BgpServer
	stopWatching context.CancelFunc

	mu         sync.Mutex // held while GoBGP is changed
	stopped    bool
	peers      map[netip.Addr]*peer
	advertised map[netip.Prefix]Advertisement
}

// Start listens, begins to connect, and keeps rib up to date until Stop.
func Start(cfg Config, rib *RIB) (*Speaker, error) {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Speaker{
		cfg: cfg, rib: rib, relay: newRelay(cfg), stopWatching: cancel,
		server:     server.NewBgpServer(server.LoggerOption(logger{cfg.Logger})),
		peers:      map[netip.Addr]*peer{},
		advertised: map[netip.Prefix]Advertisement{},
	}
	go s.server.Serve() // GoBGP offers no way to end this goroutine
	if err := s.start(ctx); err != nil {
		s.Stop()
		if errors.Is(err, unix.EADDRINUSE) {
			return nil, fmt.Errorf("another BGP daemon holds TCP port %d: stop it, or run the node in its own network namespace", bgpPort)
		}
		return nil, fmt.Errorf("starting BGP: %w", kernel.Explain(err))
	}
	return s, nil
}

func (s *Speaker) start(ctx context.Context) error {
	global := &api.Global{Asn: uint32(s.cfg.AS), RouterId: s.cfg.RouterID.String(), ListenPort: -1}
	for _, neighbors := range slices.Concat(s.members(Upstream), s.members(Customer), s.members(PoP)) {
		if all := unspecified(neighbors.Addr()).String(); !slices.Contains(global.ListenAddresses, all) {
			global.ListenPort, global.ListenAddresses = bgpPort, append(global.ListenAddresses, all)
		}
	}
	if err := s.server.StartBgp(ctx, &api.StartBgpRequest{Global: global}); err != nil {
		return err
	}
	if err := s.installPolicy(ctx); err != nil {
		return fmt.Errorf("policy: %w", err)
	}
	err := s.server.WatchEvent(ctx, &api.WatchEventRequest{
		Peer: &api.WatchEventRequest_Peer{},
		Table: &api.WatchEventRequest_Table{
			Filters: []*api.WatchEventRequest_Table_Filter{
				{Type: api.WatchEventRequest_Table_Filter_ADJIN}, {Type: api.WatchEventRequest_Table_Filter_EOR},
			},
		},
	}, s.handle)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, neighbor := range s.cfg.Neighbors {
		if s.cfg.Restarting && neighbor.RestartTime > 0 {
			continue
		}
		if err := s.add(neighbor, false); err != nil {
			return err
		}
	}
	return nil
}

// members returns where the neighbours of a kind are.
func (s *Speaker) members(kind Kind) (members []netip.Prefix) {
	if kind == Customer {
		return s.cfg.Tunnel
	}
	for _, neighbor := range s.cfg.Neighbors {
		if neighbor.Kind == kind {
			members = append(members, netip.PrefixFrom(neighbor.Address, neighbor.Address.BitLen()))
		}
	}
	return members
}

// Stop ends all sessions, which withdraws all that was advertised.
func (s *Speaker) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	s.stopWatching()
	s.relay.stop()
	s.shutSessions()
	s.server.Stop()
}

// shutSessions comes before GoBGP's Stop, which clears a config that live sessions still read.
func (s *Speaker) shutSessions() {
	ctx := context.Background()
	for address, peer := range s.peers {
		peer.cancelReturn()
		// It fails only for a neighbour that was never added.
		_ = s.server.DisablePeer(ctx, &api.DisablePeerRequest{Address: address.String(), Communication: "Outrider is stopping"})
	}
	for deadline := time.Now().Add(shutdownPatience); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		live := false
		err := s.server.ListPeer(ctx, &api.ListPeerRequest{}, func(peer *api.Peer) {
			live = live || peer.GetState().GetSessionState() > api.PeerState_IDLE
		})
		if err != nil || !live {
			return
		}
	}
}

func (s *Speaker) handle(event *api.WatchEventResponse) {
	if peer := event.GetPeer(); peer.GetType() == api.WatchEventResponse_PeerEvent_STATE {
		s.handleState(peer.GetPeer().GetState())
	}
	for _, path := range event.GetTable().GetPaths() {
		if path.GetNlri() == nil { // End-of-RIB
			neighbor, _ := netip.ParseAddr(path.GetNeighborIp())
			s.rib.endOfTable(neighbor)
			s.relay.endOfTable(neighbor)
			continue
		}
		update, err := decode(path)
		if err != nil {
			s.cfg.Logger.Warn("unreadable BGP route", "neighbor", path.GetNeighborIp(), "error", err)
		}
		if update.prefix.IsValid() {
			if from := s.rib.session(update.neighbor); from != nil && from.Kind != Upstream {
				update.communities = communitiesOf(path)
			}
			s.rib.update(update)
			s.relay.update(update, path)
		}
	}
}

func unspecified(like netip.Addr) netip.Addr { return kernel.FamilyOf(like).Everything().Addr() }

func familyOf(address netip.Addr) *api.Family {
	if address.Is4() {
		return &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_UNICAST}
	}
	return &api.Family{Afi: api.Family_AFI_IP6, Safi: api.Family_SAFI_UNICAST}
}
