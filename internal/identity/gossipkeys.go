package identity

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hpke"
	"crypto/sha256"
	"slices"
	"time"
)

// The stages of a rotation count from when a member learns of it, because a
// bulletin may be published long after it was signed.
const (
	// GossipKeyDelay lets a new key reach every member before any sends with it.
	GossipKeyDelay = 30 * time.Second
	// GossipKeyGrace is how long an old key is still accepted.
	GossipKeyGrace = time.Hour
	// RevokedKeyGrace is the same for a key that a revoked member knows.
	RevokedKeyGrace = 2 * time.Minute
)

const (
	sealContext = "outrider gossip keys"
	maxRingSize = 8
)

// sealKeyOf derives the key to which gossip keys are sealed, so that it is replaced with the certificate's.
func sealKeyOf(key ed25519.PrivateKey) *ecdh.PrivateKey {
	return x25519(sha256.Sum256(append([]byte(sealContext), key.Seed()...)))
}

func x25519(secret [32]byte) *ecdh.PrivateKey {
	key, _ := ecdh.X25519().NewPrivateKey(secret[:]) // any 32 bytes will do
	return key
}

func sealKeys(keys [][]byte, to []byte) ([]byte, error) {
	public, err := hpke.DHKEM(ecdh.X25519()).NewPublicKey(to)
	if err != nil {
		return nil, err
	}
	return hpke.Seal(public, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(sealContext), slices.Concat(keys...))
}

// unsealKeys returns nil unless the keys were sealed to this key.
func unsealKeys(sealed []byte, key *ecdh.PrivateKey) [][]byte {
	private, err := hpke.NewDHKEMPrivateKey(key)
	if err != nil {
		return nil
	}
	keys, err := hpke.Open(private, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(sealContext), sealed)
	if err != nil || len(keys)%gossipKeySize != 0 {
		return nil
	}
	return slices.Collect(slices.Chunk(keys, gossipKeySize))
}

// unseal returns a bulletin's gossip keys, the newest first, or nil if they are not for this member.
func (id *Identity) unseal(e *edition) [][]byte {
	// Those of a certificate from before the first bulletin are sealed to the WireGuard key.
	for _, key := range []*ecdh.PrivateKey{sealKeyOf(id.own.Load().key), x25519(id.WireGuardKey)} {
		for _, c := range e.GetCertificates() {
			if bytes.Equal(c.GetSealKey(), key.PublicKey().Bytes()) {
				if keys := unsealKeys(c.GetGossipKeys(), key); keys != nil {
					return keys
				}
			}
		}
	}
	return nil
}

type ringKey struct {
	key []byte
	// until is zero for the newest key.
	from, until time.Time
}

// keyRing holds gossip keys, the newest first.
type keyRing []ringKey

// learn returns the ring with a bulletin's keys. An urgent change follows a revocation.
func (r keyRing) learn(keys [][]byte, at time.Time, urgent bool) keyRing {
	if len(keys) == 0 || len(r) > 0 && bytes.Equal(r[0].key, keys[0]) {
		return r
	}
	from, until := at.Add(GossipKeyDelay), at.Add(GossipKeyGrace)
	if urgent {
		from, until = time.Time{}, at.Add(RevokedKeyGrace)
	}
	next := keyRing{{key: keys[0], from: from}}
	for _, previous := range keys[1:] {
		if !slices.ContainsFunc(r, func(k ringKey) bool { return bytes.Equal(k.key, previous) }) {
			next = append(next, ringKey{key: previous, until: until})
		}
	}
	for _, old := range r {
		if old.until.IsZero() || old.until.After(until) {
			old.until = until
		}
		next = append(next, old)
	}
	return next[:min(len(next), maxRingSize)]
}

// GossipKeys returns the key to send with, and all to accept, that one first.
// They change with time as well as with the bulletin, so ask every few seconds.
func (id *Identity) GossipKeys(now time.Time) (primary []byte, all [][]byte) {
	id.mu.Lock()
	defer id.mu.Unlock()
	live := slices.DeleteFunc(slices.Clone(id.ring), func(k ringKey) bool { return !k.until.IsZero() && !now.Before(k.until) })
	if len(live) == 0 {
		return nil, nil
	}
	for _, k := range live {
		all = append(all, bytes.Clone(k.key))
	}
	due := 0
	for due < len(live)-1 && now.Before(live[due].from) {
		due++
	}
	all[0], all[due] = all[due], all[0]
	return all[0], all
}
