package gossip

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"

	"outrider/internal/identity"
	"outrider/internal/ids"
)

// What one member may cost us as a sender, whoever signed what it sends.
const (
	datagramRate, datagramBurst = 500, 2000
	streamRate, streamBurst     = 20, 100
	maxStreams                  = 8
	// Work is in bytes of frames, of which each counts as leastWork or more.
	workRate, workBurst, leastWork = 16 << 20, 128 << 20, 512
	faultRate, faultBurst          = 20, 256
	bulletinRate, bulletinBurst    = 2, 16
)

// peer is what we keep about another PoP for as long as it is a member.
type peer struct {
	name ids.PoP
	// datagrams has a limit for each way, so that copies replayed on the Internet cannot close the backbone.
	datagrams                [2]*rate.Limiter
	streams, work, bulletins *rate.Limiter
	// faults are forgeries; doubts are messages of PoPs that we do not know.
	faults, doubts *rate.Limiter
	open           atomic.Int32
	seen           nonces

	// These belong to the overlay's mutex.
	sending, calling bool
	delivered        uint64
	toldSerial       uint64
	sendAt, callAt   deadline
	// differs says that its board was not like ours at the last ping.
	differs bool
}

func newPeer(name ids.PoP) *peer {
	return &peer{
		name:      name,
		datagrams: [2]*rate.Limiter{rate.NewLimiter(datagramRate, datagramBurst), rate.NewLimiter(datagramRate, datagramBurst)},
		streams:   rate.NewLimiter(streamRate, streamBurst), work: rate.NewLimiter(workRate, workBurst),
		faults: rate.NewLimiter(faultRate, faultBurst), doubts: rate.NewLimiter(10*faultRate, faultBurst),
		bulletins: rate.NewLimiter(bulletinRate, bulletinBurst),
	}
}

// contact is how to reach a peer under one bulletin and one set of gossip keys. It never changes.
type contact struct {
	*peer
	member   identity.Member
	internal netip.AddrPort
	// The keys of each direction, one for each gossip key. We send with the first.
	keys func() (pairKeys, error)
}

type pairKeys struct {
	out cipher.AEAD
	in  []cipher.AEAD
}

// directory lists the other PoPs.
type directory struct {
	byName  map[ids.PoP]*contact
	byIndex map[byte]*contact
	// ring has them in the roster's order, from the one after us.
	ring []*contact
}

func newDirectory(id *identity.Identity, roster identity.Roster, gossipKeys [][]byte, old *directory) *directory {
	d := &directory{byName: map[ids.PoP]*contact{}, byIndex: map[byte]*contact{}}
	var before []*contact
	for _, m := range roster.PoPs() {
		if m.Name == id.Name {
			before, d.ring = d.ring, nil
			continue
		}
		internal, _ := roster.InternalAddrs(m)
		c := &contact{
			peer: newPeer(m.Name), member: m, internal: netip.AddrPortFrom(internal, m.GossipPort),
			keys: sync.OnceValues(func() (pairKeys, error) { return deriveKeys(id, m, gossipKeys) }),
		}
		if was := old.byName[m.Name]; was != nil {
			c.peer = was.peer
		}
		d.byName[m.Name], d.byIndex[byte(m.Index)], d.ring = c, c, append(d.ring, c)
	}
	d.ring = append(d.ring, before...)
	return d
}

// deriveKeys makes keys that only the two PoPs have, so that a datagram proves who sent it.
func deriveKeys(id *identity.Identity, other identity.Member, gossipKeys [][]byte) (keys pairKeys, err error) {
	if len(gossipKeys) == 0 {
		return keys, errors.New("the bulletin has no gossip key for this member")
	}
	private, err := ecdh.X25519().NewPrivateKey(id.WireGuardKey[:])
	if err != nil {
		return keys, err
	}
	public, err := ecdh.X25519().NewPublicKey(other.PublicKey[:])
	if err != nil {
		return keys, err
	}
	secret, err := private.ECDH(public)
	if err != nil {
		return keys, fmt.Errorf("%s's WireGuard key: %w", other.Name, err)
	}
	for _, gossipKey := range gossipKeys {
		in, err := deriveKey(secret, gossipKey, other.Name, id.Name)
		if err != nil {
			return keys, err
		}
		keys.in = append(keys.in, in)
	}
	keys.out, err = deriveKey(secret, gossipKeys[0], id.Name, other.Name)
	return keys, err
}

func deriveKey(secret, gossipKey []byte, from, to ids.PoP) (cipher.AEAD, error) {
	key, err := hkdf.Key(sha256.New, secret, gossipKey, fmt.Sprintf("outrider gossip from %s to %s", from, to), 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

const nonceSize = 12

// nonces remembers a peer's latest datagrams, most of which come twice, once by each way.
type nonces struct {
	mu             sync.Mutex
	recent, former map[[nonceSize]byte]bool
}

func (n *nonces) first(nonce [nonceSize]byte) bool {
	const generation = 256
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.recent[nonce] || n.former[nonce] {
		return false
	}
	if n.recent == nil || len(n.recent) == generation {
		n.recent, n.former = map[[nonceSize]byte]bool{}, n.recent
	}
	n.recent[nonce] = true
	return true
}
