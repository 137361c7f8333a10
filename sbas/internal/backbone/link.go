package backbone

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/scionproto/scion/pkg/snet"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/wgdev"
)

var errNoPath = errors.New("no path")

// way is the next hop of a datagram and, in SCION, its path from there.
type way struct {
	path    snet.DataplanePath
	nextHop netip.AddrPort
}

type transmitFunc func(to Address, via way, payload []byte) error

// link is the WireGuard device to one peer and the paths beneath it.
type link struct {
	peer                Peer
	remote              Address
	transmit            transmitFunc
	bind                *bind
	device              *device.Device
	sendKey, receiveKey probeKey
	instance            uint64
	started             time.Time
	// Handshakes that cross cancel each other for five seconds, so only one end hurries them.
	initiator bool
	changed   func()
	barred    func() bool
	log       *slog.Logger
	trouble   warning

	mu    sync.Mutex
	paths pathSet
	// offered is the last set of offers, which may be more than paths holds.
	offered []offer
	// readyPeer is the instance of the peer that last said it could reach us.
	readyPeer uint64
}

func newLink(cfg Config, peer Peer, remote Address, transmit transmitFunc) (l *link, err error) {
	own := cfg.PrivateKey.PublicKey()
	l = &link{
		peer: peer, remote: remote, transmit: transmit,
		instance: rand.Uint64() | 1, started: time.Now(),
		initiator: bytes.Compare(own[:], peer.PublicKey[:]) < 0,
		changed:   cfg.Changed, log: cfg.Logger.With("to", peer.Name),
	}
	l.barred = func() bool { return cfg.Barred != nil && cfg.Barred(peer) }
	l.bind = newBind(remote, own, l.send)
	l.sendKey, l.receiveKey, err = probeKeys(cfg.PrivateKey, peer.PublicKey)
	return l, err
}

func (l *link) openDevice(private wgtypes.Key) (err error) {
	if l.device, err = wgdev.Start(l.peer.Device, minMTU, l.bind, l.log); err != nil {
		return err
	}
	// The kernel's tables decide what goes to the peer, so WireGuard allows everything.
	err = l.device.IpcSet(fmt.Sprintf("private_key=%x\npublic_key=%x\nendpoint=%s\nallowed_ip=0.0.0.0/0\nallowed_ip=::/0\n",
		private[:], l.peer.PublicKey[:], l.remote))
	if err != nil {
		l.device.Close()
	}
	return err
}

// activeWay gives the active path even when it is silent: it may come back.
func (l *link) activeWay() (via way, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.paths.active == nil {
		return way{}, false
	}
	return l.paths.active.way, true
}

// firstWay gives the first path on offer, whether or not it has ever answered.
func (l *link) firstWay() (via way, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.offered) == 0 {
		return way{}, false
	}
	return l.offered[0].way, true
}

func (l *link) send(messages [][]byte) error {
	via, ok := l.activeWay()
	if !ok || l.barred() {
		return errNoPath
	}
	for _, message := range messages {
		if err := l.transmit(l.remote, via, message); err != nil {
			return err
		}
	}
	return nil
}

func (l *link) offer(offers []offer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.offered = offers
	l.paths.offer(offers, time.Now())
}

func (l *link) wasOffered(path exits) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	same := func(o offer) bool { return slices.Equal(o.exits(), path) }
	return slices.ContainsFunc(l.offered, same) || slices.ContainsFunc(l.paths.candidates, func(c *candidate) bool { return same(c.offer) })
}

// warn makes err the link's warning; nil ends it.
func (l *link) warn(err error) {
	if err == nil {
		l.trouble.set("")
	} else if l.trouble.set(err.Error()) {
		l.log.Warn("backbone link in trouble", "error", err)
	}
}

func (l *link) interfaceDown(broken snet.PathInterface) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.paths.revoke(broken)
}

func (l *link) status() Link {
	l.mu.Lock()
	defer l.mu.Unlock()
	status := l.paths.status()
	status.Up = status.Up && !l.barred()
	return status
}

// probe runs a round at a time until ctx ends.
func (l *link) probe(ctx context.Context) {
	// A timer, since a ticker would run two rounds back to back after a stall.
	timer := time.NewTimer(0)
	defer timer.Stop()
	before := l.status()
	var greeted uint64
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		}
		readyPeer := l.runRound()
		now := l.status()
		l.report(before, now)
		if !now.Up {
			greeted = 0
		} else if l.initiator && readyPeer != 0 && readyPeer != greeted && l.handshake() {
			greeted = readyPeer
		}
		before = now
		timer.Reset(roundInterval)
	}
}

func (l *link) runRound() (readyPeer uint64) {
	l.mu.Lock()
	var due []candidate
	for _, c := range l.paths.nextRound() {
		due = append(due, *c)
	}
	round, readyPeer := l.paths.round, l.readyPeer
	l.mu.Unlock()
	for _, c := range due {
		request := probe{Kind: probeRequest, Path: c.id, Round: round, Sent: time.Since(l.started), Asker: l.instance}
		_ = l.transmit(l.remote, c.way, l.sendKey.seal(request)) // an unsent probe is a lost one
	}
	return readyPeer
}

func (l *link) report(before, now Link) {
	switch {
	case now.Up && !before.Up:
		l.log.Info("backbone link up", "path", now.Path, "rtt", now.RTT)
	case before.Up && !now.Up:
		l.log.Warn("backbone link down: no path answers")
	case now.Path != before.Path:
		l.log.Info("backbone path changed", "path", now.Path, "was", before.Path, "rtt", now.RTT)
	}
	if now.Up != before.Up || now.MTU != before.MTU {
		l.changed()
	}
}

// handshake starts one at once. Left alone, WireGuard retries only every five
// seconds, and takes fifteen to notice that its peer has restarted.
func (l *link) handshake() (sent bool) {
	peer := l.device.LookupPeer(device.NoisePublicKey(l.peer.PublicKey))
	if peer == nil || !l.bind.isOpen() {
		return false
	}
	peer.ExpireCurrentKeypairs()
	return peer.SendHandshakeInitiation(false) == nil
}

// receive takes a payload from the peer's address, and reports whether it is genuine.
// A request is answered the way it came, so a probe tests both directions.
func (l *link) receive(payload []byte, wayBack func() (way, bool)) (genuine bool) {
	if l.barred() {
		return false
	}
	if !isProbe(payload) {
		return l.bind.deliver(payload)
	}
	p, ok := l.receiveKey.open(payload)
	if !ok {
		return false
	}
	if p.Kind == probeRequest {
		if back, ok := wayBack(); ok {
			p.Kind, p.Ready, p.Replier = probeReply, l.status().Up, l.instance
			_ = l.transmit(l.remote, back, l.sendKey.seal(p)) // an unsent reply is a lost one
		}
		return true
	}
	if p.Asker != l.instance {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.paths.answer(p.Path, p.Round, time.Since(l.started)-p.Sent) && p.Ready {
		l.readyPeer = p.Replier
	}
	return true
}
