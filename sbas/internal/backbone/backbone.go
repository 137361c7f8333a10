// Package backbone joins a PoP to each other PoP with an encrypted layer-3 device.
package backbone

import (
	"context"
	"log/slog"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
)

// Backbone carries any IP packet that is routed to a peer's device to that peer.
// Its devices exist from when it is opened until Close.
type Backbone interface {
	// Run keeps the links working until ctx ends.
	Run(ctx context.Context) error
	// Links returns the state of each link, in the order of Config.Peers.
	Links() []Link
	// Dropped counts the datagrams that were not from a peer or made no sense.
	Dropped() uint64
	// Warnings names what keeps a link from working, or soon will.
	Warnings() []string
	// Close removes the devices. Run must have returned.
	Close() error
}

// Config is what every kind of backbone needs.
type Config struct {
	PrivateKey wgtypes.Key
	// Address is our end, in the backbone's own notation.
	Address string
	Peers   []Peer
	// Changed is called when a link's Up or MTU changes. It must not block.
	Changed func()
	Logger  *slog.Logger
	// Barred, if set, says whether the link to a peer must carry nothing now. It is asked for each datagram.
	Barred func(Peer) bool
}

// Peer is another PoP.
type Peer struct {
	Name      ids.PoP
	Device    string
	PublicKey wgtypes.Key
	Address   string
}

// Link is the state of the way to one peer.
type Link struct {
	Up bool
	// MTU is what the device should be set to.
	MTU      int
	RTT      time.Duration
	Paths    int
	Path     string
	Switches int
}

const (
	// minMTU is the least on which IPv6 works.
	minMTU = 1280
	// maxMTU keeps a packet inside WireGuard's buffers where the route is a loopback's.
	maxMTU = 9000
)
