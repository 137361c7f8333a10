// Package gossip brings each signed alarm and bulletin to every PoP, over memberlist, by the Internet and the backbone.
package gossip

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const gossipInterval, sweepInterval = 100 * time.Millisecond, 10 * time.Second

// Overlay is this PoP's place in the gossip.
type Overlay struct {
	id        *identity.Identity
	log       *slog.Logger
	heard     func(message.AnyAlarm)
	transport *transport
	list      *memberlist.Memberlist
	queue     queue
	drops     drops
	// alive has the names of the PoPs that memberlist takes to be.
	alive   sync.Map
	errands sync.WaitGroup
	woken   chan struct{}

	mu sync.Mutex
	// shares is the board. It has one for each PoP of the roster, and for no other.
	shares map[ids.PoP]*share
	skew   map[ids.PoP]time.Duration
	// These are of the time when the directory was made.
	changed <-chan struct{}
	serial  uint64
	keys    [][]byte
	// transmissions is how many datagrams carry each broadcast.
	transmissions           int
	rollDue, lastSigned     time.Time
	parcels, parcelsOffered uint64
	calls, deliveries       int
}

// Option changes how an overlay works.
type Option func(*Overlay)

// OverBackbone makes the overlay listen on this PoP's internal address too, which
// need not exist yet, and send to those of the members that the backbone reaches.
func OverBackbone(reaches func(identity.Member) bool) Option {
	return func(o *Overlay) { o.transport.reaches = reaches }
}

// Open binds the gossip port. Heard is called with each alarm that is news, and must not wait.
func Open(id *identity.Identity, bind netip.AddrPort, log *slog.Logger, heard func(message.AnyAlarm), options ...Option) (*Overlay, error) {
	o := &Overlay{
		id: id, log: log, heard: heard, woken: make(chan struct{}, 1), rollDue: time.Now().Add(firstRoll),
		queue: queue{shares: map[ids.PoP][]broadcast{}}, drops: drops{log: log, counts: map[message.Drop]uint64{}},
		shares: map[ids.PoP]*share{id.Name: newShare()}, skew: map[ids.PoP]time.Duration{},
	}
	t := &transport{
		id: id, receive: o.receive, drops: &o.drops, door: door{knocks: map[netip.Addr]int{}},
		packets: make(chan *memberlist.Packet, 64), streams: make(chan net.Conn),
	}
	t.ctx, t.stop = context.WithCancel(context.Background())
	t.directory.Store(&directory{})
	o.transport = t
	for _, option := range options {
		option(o)
	}
	o.follow(time.Now())
	for _, c := range t.directory.Load().ring {
		c.toldSerial = o.serial // joining tells them
	}
	err := t.listen(bind)
	if err == nil {
		o.list, err = memberlist.Create(o.settings())
	}
	if err != nil {
		_ = t.Shutdown()
		return nil, fmt.Errorf("gossip: %w", config.ExplainBind(err))
	}
	t.start()
	return o, nil
}

func (o *Overlay) settings() *memberlist.Config {
	s := memberlist.DefaultWANConfig()
	// The transport encrypts. It lets nothing compressed through, since memberlist unpacks without a bound.
	s.Name, s.Transport, s.EnableCompression, s.UDPBufferSize, s.RequireNodeNames = string(o.id.Name), o.transport, false, maxPacket, true
	s.GossipInterval, s.PushPullInterval, s.TCPTimeout = gossipInterval, 30*time.Second, streamTimeout
	s.ProbeInterval, s.ProbeTimeout, s.DeadNodeReclaimTime = 2*time.Second, time.Second, time.Nanosecond
	s.Logger = slog.NewLogLogger(o.log.Handler(), slog.LevelDebug)
	d := delegate{o}
	s.Delegate, s.Alive, s.Events, s.Ping = d, d, d, d
	return s
}

// follow brings the members and the keys in line with the bulletin.
func (o *Overlay) follow(now time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	changed := o.id.Changed()
	serial := o.id.Serial()
	_, keys := o.id.GossipKeys(now)
	if changed == o.changed && slices.EqualFunc(keys, o.keys, bytes.Equal) {
		return
	}
	d := newDirectory(o.id, o.id.Current(), keys, o.transport.directory.Load())
	o.transport.directory.Store(d)
	o.changed, o.serial, o.keys = changed, serial, keys
	o.transmissions = max(8, 6*int(math.Ceil(math.Log10(float64(len(d.ring)+1)))))
	maps.DeleteFunc(o.shares, func(pop ids.PoP, _ *share) bool { return d.byName[pop] == nil && pop != o.id.Name })
	maps.DeleteFunc(o.skew, func(pop ids.PoP, _ time.Duration) bool { return d.byName[pop] == nil })
	for pop := range d.byName {
		if o.shares[pop] == nil {
			o.shares[pop] = newShare()
		}
	}
	// Our certificate may be new.
	if !o.shares[o.id.Name].roll.time.IsZero() {
		o.rollDue = now
	}
	o.removeUntrusted()
}

// Run does the overlay's rounds, and leaves when ctx ends.
func (o *Overlay) Run(ctx context.Context) error {
	round, sweep := time.NewTicker(gossipInterval), time.NewTicker(sweepInterval)
	defer round.Stop()
	defer sweep.Stop()
	for {
		// The keys change with the time as well as with the bulletin, so each round looks.
		o.follow(time.Now())
		o.dispatch(time.Now())
		select {
		case <-round.C:
			o.broadcast()
		case <-o.woken:
		case <-o.id.Changed():
		case now := <-sweep.C:
			o.sweep(now)
		case <-ctx.Done():
			_ = o.list.Leave(firstRetry) // if nobody hears it, they notice by themselves
			defer o.errands.Wait()
			return o.Close()
		}
	}
}

func (o *Overlay) sweep(now time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.shares {
		s.sweep(now)
	}
	o.removeUntrusted()
}

// removeUntrusted removes what was signed under a certificate that is revoked or has ended.
func (o *Overlay) removeUntrusted() {
	verdicts := map[string]bool{}
	trusted := func(der []byte) bool {
		valid, checked := verdicts[string(der)]
		if !checked {
			_, err := o.id.CheckCertificate(der)
			valid = err == nil
			verdicts[string(der)] = valid
		}
		return valid
	}
	for _, s := range o.shares {
		if s.roll.certificate != nil && !trusted(s.roll.certificate) {
			s.roll = roll{}
		}
		for _, p := range s.postings {
			if !p.published && !trusted(p.head.Seal.Certificate) {
				s.remove(p)
			}
		}
	}
}

// Close releases the port of an overlay that is not run.
func (o *Overlay) Close() error { return o.list.Shutdown() }

func (o *Overlay) isAlive(pop ids.PoP) bool {
	_, alive := o.alive.Load(pop)
	return alive
}

// Members counts the PoPs that are alive, this one too.
func (o *Overlay) Members() int {
	count := 1
	for pop := range o.transport.directory.Load().byName {
		if o.isAlive(pop) {
			count++
		}
	}
	return count
}

// Heard returns other PoPs' raised alarms.
func (o *Overlay) Heard() (alarms []message.AnyAlarm) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for pop, s := range o.shares {
		for _, p := range s.postings {
			if p.head.Raised && pop != o.id.Name {
				alarms = append(alarms, p.alarm)
			}
		}
	}
	return alarms
}

// Skew returns how far each PoP's clock was ahead of ours at the last ping.
func (o *Overlay) Skew() map[ids.PoP]time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	return maps.Clone(o.skew)
}
