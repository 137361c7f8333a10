package store

import (
	"context"
	"net"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"outrider/internal/ids"
)

const (
	// pooled is how many idle connections are kept to each voter: one for heartbeats, one for entries.
	pooled     = 2
	rpcTimeout = 5 * time.Second
)

// Network links a coordinator to the others. Both ends have shown a coordinator's certificate.
type Network interface {
	net.Listener
	Dial(ctx context.Context, to ids.PoP) (net.Conn, error)
}

// stream gives a Network the shape that Raft wants. A voter's address is its name, so the roster may move it.
type stream struct {
	Network
	self ids.PoP
}

type nameAddr ids.PoP

func (nameAddr) Network() string  { return "outrider" }
func (a nameAddr) String() string { return string(a) }

func (s stream) Addr() net.Addr { return nameAddr(s.self) }

func (s stream) Dial(to raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return s.Network.Dial(ctx, ids.PoP(to))
}

type transport struct {
	*raft.NetworkTransport
	store *Store
}

func newTransport(s *Store, network Network, log hclog.Logger) transport {
	return transport{store: s, NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: stream{network, s.self}, Logger: log, MaxPool: pooled, MaxRPCsInFlight: 1, Timeout: rpcTimeout,
	})}
}

// RequestPreVote keeps a coordinator that could not serve out of elections.
func (t transport) RequestPreVote(id raft.ServerID, to raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	if err := t.store.Problem(); err != nil {
		return err
	}
	return pastStale(func() error { return t.NetworkTransport.RequestPreVote(id, to, request, response) })
}

func (t transport) RequestVote(id raft.ServerID, to raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse) error {
	return pastStale(func() error { return t.NetworkTransport.RequestVote(id, to, request, response) })
}

// pastStale tries until the pool is used up. Else each connection to a voter that has restarted since would cost one round of an election.
func pastStale(call func() error) error {
	err := call()
	for i, start := 0, time.Now(); err != nil && i < pooled && time.Since(start) < patience; i++ {
		err = call()
	}
	return err
}
