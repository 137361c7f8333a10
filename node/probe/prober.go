// Package probe sends a node's probes: round trips, traceroutes, fingerprints and the reflect-scan.
package probe

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// DefaultRate is the limit, in packets a second, where none is configured.
const DefaultRate = 200

// Config is a Prober's settings.
type Config struct {
	// Rate limits all probes together, in packets a second. Zero is DefaultRate.
	Rate int
	// Mark is the firewall mark that routes a packet by the unprotected path. Zero sets none.
	Mark uint32
}

// Way says how a probe is routed.
type Way uint8

// The ways.
const (
	// Unprotected is across the Internet, whatever secure route or shift there is.
	Unprotected Way = iota
	// Own is by the host's ordinary routes.
	Own
)

// Prober sends all of a node's probes. It is safe for concurrent use.
//
// Silence is a result, never an error. An error says that a probe was
// cancelled or could not be sent, and so says nothing of the target.
type Prober struct {
	marks  [2]uint32 // by Way
	bucket *bucket
	v4, v6 *family
	// ports are our source ports. Traces use the first, which is also the ID of our echoes.
	ports   []uint16
	turn    atomic.Uint32
	sockets []io.Closer
	readers sync.WaitGroup
	memory  traceMemory

	// asked counts the packets sent to each host. Hosts that share a counter only make it too high.
	asked [4096]atomic.Uint32
	seed  maphash.Seed

	mu      sync.Mutex
	pending map[key]*flight
}

// Open opens the sockets. It needs CAP_NET_RAW.
func Open(cfg Config) (*Prober, error) {
	if cfg.Rate < 0 {
		return nil, fmt.Errorf("the probe rate is %d packets a second, but must be positive", cfg.Rate)
	}
	p := &Prober{
		marks: [2]uint32{Unprotected: cfg.Mark}, bucket: newBucket(cmp.Or(cfg.Rate, DefaultRate)),
		seed: maphash.MakeSeed(), pending: map[key]*flight{},
	}
	err := p.reservePorts()
	if err == nil {
		p.v4, err = p.openFamily(unix.AF_INET)
	}
	if err == nil {
		// A host without IPv6 has no IPv6 traffic to protect either.
		if p.v6, err = p.openFamily(unix.AF_INET6); errors.Is(err, unix.EAFNOSUPPORT) {
			err = nil
		}
	}
	if err == nil {
		return p, nil
	}
	_ = p.Close()
	if errors.Is(err, os.ErrPermission) {
		return nil, errors.New("missing privileges: probing needs root, or CAP_NET_RAW and CAP_NET_ADMIN")
	}
	return nil, fmt.Errorf("opening the probe sockets: %w", err)
}

// Close closes the sockets.
func (p *Prober) Close() (err error) {
	for _, s := range slices.Backward(p.sockets) {
		err = errors.Join(err, s.Close())
	}
	p.readers.Wait()
	return err
}

// nextPort takes the other ports in turn, since a host ignores a SYN for a connection that is half open.
func (p *Prober) nextPort() uint16 { return p.ports[1+p.turn.Add(1)%(sourcePorts-1)] }

func (p *Prober) askedOf(host netip.Addr) *atomic.Uint32 {
	return &p.asked[maphash.Comparable(p.seed, host)%uint64(len(p.asked))]
}
