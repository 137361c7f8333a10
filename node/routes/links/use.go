package links

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"time"

	"outrider/internal/ids"
	"outrider/internal/rules"
)

// few counts up to four distinct things. It holds their largest 16-bit hashes, falling from the top and
// then zeros, so a union depends on neither order nor repeats. As an array it would slow every update.
type few uint64

const hashBits = 64 / rules.MaxLinkUses

func (f few) first() uint16 { return uint16(f >> (64 - hashBits)) }
func (f few) rest() few     { return f << hashBits }
func (f few) count() int    { return rules.MaxLinkUses - bits.TrailingZeros64(uint64(f))/hashBits }

func (f few) with(hash uint16) few {
	for shift := 64 - hashBits; shift >= 0 && hash != uint16(f>>shift); shift -= hashBits {
		if hash > uint16(f>>shift) {
			smaller := f & (1<<(shift+hashBits) - 1)
			return f - smaller | few(hash)<<shift | smaller>>hashBits
		}
	}
	return f
}

func (f few) union(other few) few {
	for ; other.first() > uint16(f); other = other.rest() {
		f = f.with(other.first())
	}
	return f
}

// use is who has used a link since it was last new.
type use struct{ prefixes, peers few }

// uncounted is for a link from a file that has no counts. It must not pass for a rare one.
var uncounted = use{0x0004_0003_0002_0001, 0x0004_0003_0002_0001}

// The hashes are saved, so they must never change.
func mix(n uint64) uint64 {
	n = (n ^ n>>32) * 0x9e3779b97f4a7c15
	return (n ^ n>>29) * 0xbf58476d1ce4e5b9
}

// Hash spreads prefixes over 64 bits, best in the high ones.
func Hash(prefix netip.Prefix) uint64 {
	b := prefix.Addr().As16()
	return mix(mix(binary.BigEndian.Uint64(b[:])+uint64(prefix.Bits())) ^ binary.BigEndian.Uint64(b[8:]))
}

func useBy(prefix netip.Prefix, peer ids.ASN) use {
	return use{few(max(1, Hash(prefix)>>48) << 48), few(max(1, mix(uint64(peer))>>48) << 48)}
}

// Popularity counts the prefixes and the peers that have used a link in either direction, up to rules.MaxLinkUses.
func (h *History) Popularity(now time.Time, link Link) (prefixes, peers int) {
	var both use
	for _, r := range [...]record{h.links[link], h.links[Link{link.Near, link.Far}]} {
		if r.seen.inWindow(dayOf(now)) {
			both = use{both.prefixes.union(r.prefixes), both.peers.union(r.peers)}
		}
	}
	return both.prefixes.count(), both.peers.count()
}
