package coord

import (
	"context"
	"errors"
	"maps"
	"math/bits"
	"net"
	"slices"
	"strings"
	"sync"

	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/reach"
)

// The limits for each member. docs/coordinators.md lists them.
const (
	maxRequestSize = 4 << 20
	maxHeaderSize  = 64 << 10
	maxAlarmSize   = 256 << 10
	// maxCalls counts the calls and streams that are open at once.
	maxCalls     = 64
	maxFollowers = 16

	callRate, callBurst = 250, 1000
	// A node's message counts once, and again for each messageUnit of its size. A burst holds two hellos with all their alarms.
	messageRate, messageBurst = 1000, 40_000
	relayRate, relayBurst     = 1000, 65_536
	messageUnit               = 4 << 10
)

var (
	errOversized = errors.New("it is too large")
	errFlood     = errors.New("they come too fast")
)

// sender is one member's allowance. It outlasts connections, so a new one brings no new burst.
type sender struct {
	calls, own, relayed *rate.Limiter
	open                chan struct{}
	// dropped is guarded by senders.mu.
	dropped map[string]uint64
}

// senders has an entry for each name that the CA has certified, at most.
type senders struct {
	mu     sync.Mutex
	byName map[ids.PoP]*sender
}

func (s *senders) of(name ids.PoP) *sender {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName == nil {
		s.byName = map[ids.PoP]*sender{}
	}
	if s.byName[name] == nil {
		s.byName[name] = &sender{
			calls: rate.NewLimiter(callRate, callBurst), own: rate.NewLimiter(messageRate, messageBurst), relayed: rate.NewLimiter(relayRate, relayBurst),
			open: make(chan struct{}, maxCalls), dropped: map[string]uint64{},
		}
	}
	return s.byName[name]
}

func (s *senders) proto() (rows []*api.Sender) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.byName)) {
		if dropped := s.byName[name].dropped; len(dropped) > 0 {
			rows = append(rows, &api.Sender{Name: string(name), Dropped: maps.Clone(dropped)})
		}
	}
	return rows
}

// drop counts a message against its sender. It logs ever more seldom, so that a flood cannot fill the log.
func (c *Coordinator) drop(from ids.PoP, why error) {
	cause := message.Forged
	switch {
	case errors.Is(why, identity.ErrRevoked):
		cause = message.Revoked
	case errors.Is(why, errOversized):
		cause = message.Oversized
	case errors.Is(why, errFlood) || errors.Is(why, reach.ErrTooMany):
		cause = message.Flood
	}
	s := c.senders.of(from)
	c.senders.mu.Lock()
	s.dropped[string(cause)]++
	count := s.dropped[string(cause)]
	c.senders.mu.Unlock()
	if bits.OnesCount64(count) == 1 {
		c.log.Warn("refused a message", "from", from, "cause", cause, "count", count, "error", why)
	}
}

func (c *Coordinator) serverOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.Creds(greeted{credentials.NewTLS(c.id.TLS())}),
		grpc.ConnectionTimeout(reach.HandshakeTime),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: identity.Keepalive / 2}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: identity.Keepalive, Timeout: identity.Keepalive / 2}),
		grpc.WaitForHandlers(true),
		grpc.MaxRecvMsgSize(maxRequestSize), grpc.MaxHeaderListSize(maxHeaderSize),
		// Above maxCalls, since HTTP/2 would make a caller wait where we can tell it why.
		grpc.MaxConcurrentStreams(maxCalls + 1),
		grpc.StatsHandler(oversized{c}),
		grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (response any, err error) {
			err = c.limit(ctx, func() error {
				response, err = handle(ctx, request)
				return err
			})
			return response, err
		}),
		grpc.StreamInterceptor(func(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			return c.limit(stream.Context(), func() error { return handle(server, stream) })
		}),
	}
}

// limit runs a call that is within its member's allowance.
func (c *Coordinator) limit(ctx context.Context, call func() error) error {
	from := connection(ctx)
	if from.Refusal != nil {
		return status.Error(codes.ResourceExhausted, from.Refusal.Error())
	}
	if err := c.checkCaller(ctx); err != nil {
		return err
	}
	s := c.senders.of(from.Name)
	if !s.calls.Allow() {
		c.drop(from.Name, errFlood)
		return status.Errorf(codes.ResourceExhausted, "%s makes more than %d calls a second, which is the limit for a member", from.Name, callRate)
	}
	select {
	case s.open <- struct{}{}:
		defer func() { <-s.open }()
		return call()
	default:
		c.drop(from.Name, errFlood)
		return status.Errorf(codes.ResourceExhausted, "%s has %d calls open, which is the limit for a member", from.Name, maxCalls)
	}
}

// checkCaller refuses one that was revoked after its handshake.
func (c *Coordinator) checkCaller(ctx context.Context) error {
	from := connection(ctx)
	if err := c.id.CheckPeer(from.Certificate); err != nil {
		c.drop(from.Name, err)
		return status.Error(codes.PermissionDenied, err.Error())
	}
	return nil
}

// greeted tells gRPC of the handshake that the listener has made.
type greeted struct {
	credentials.TransportCredentials
}

func (greeted) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return conn, authInfo{conn.(*reach.Peer)}, nil
}

type authInfo struct{ *reach.Peer }

func (authInfo) AuthType() string { return "tls" }

func connection(ctx context.Context) *reach.Peer {
	from, _ := peer.FromContext(ctx)
	return from.AuthInfo.(authInfo).Peer
}

// caller reads the client's certificate, which the TLS handshake has verified.
func caller(ctx context.Context) identity.Subject {
	return identity.SubjectOf(connection(ctx).Certificate)
}

// oversized counts the messages that gRPC refuses by their length, before any handler sees them.
type oversized struct{ c *Coordinator }

func (o oversized) HandleRPC(ctx context.Context, event stats.RPCStats) {
	if end, ok := event.(*stats.End); ok && status.Code(end.Error) == codes.ResourceExhausted && strings.Contains(end.Error.Error(), "larger than max") {
		o.c.drop(connection(ctx).Name, errOversized)
	}
}

func (oversized) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context   { return ctx }
func (oversized) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }
func (oversized) HandleConn(context.Context, stats.ConnStats)                       {}
