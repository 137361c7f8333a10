package identity

import (
	"errors"
	"net/netip"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
)

// Keepalive is how long a silent connection to the coordinator goes unchecked.
// gRPC allows no less.
const Keepalive = 10 * time.Second

// MaxMessageSize bounds a gRPC message. It holds an incident about a full prefix table.
const MaxMessageSize = 32 << 20

// ErrNoCoordinator says that the roster names no coordinator.
var ErrNoCoordinator = errors.New("the federation has no coordinator; add one with `outrider federation add --coordinator` and give each member the new bulletin")

// Dial returns a connection to one coordinator. It connects on first use and again after every loss.
func (id *Identity) Dial(addr netip.AddrPort, overrides ...grpc.DialOption) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+addr.String(), append([]grpc.DialOption{
		grpc.WithTransportCredentials(credentials.NewTLS(id.TLS())),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessageSize)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: Keepalive, Timeout: Keepalive / 2}),
		// gRPC's own back-off reaches two minutes, too long to go without orders.
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 2 * time.Second},
			MinConnectTimeout: 5 * time.Second,
		}),
	}, overrides...)...)
}
