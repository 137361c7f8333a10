package links

import (
	"encoding/binary"
	"net/netip"
	"time"

	"outrider/internal/ids"
	"outrider/internal/rules"
)

// few counts distinct things up to its length. It holds their largest hashes,
// in falling order and then zeros, so a union depends on neither order nor repeats.
type few [rules.MaxLinkUses]uint16

func (f few) with(hash uint16) few {
	for i := 0; i < len(f) && hash != f[i]; i++ {
		if hash > f[i] {
			f[i], hash = hash, f[i]
		}
	}
	return f
}

func (f few) union(other few) few {
	for i := 0; i < len(other) && other[i] != 0; i++ {
		if other[i] > f[len(f)-1] {
			f = f.with(other[i])
		}
	}
	return f
}

func (f few) count() (n int) {
	for n < len(f) && f[n] != 0 {
		n++
	}
	return n
}

// use is who has used a link since it was last new.
type use struct{ prefixes, peers few }

// uncounted is for a link from a file that has no counts. It must not pass for a rare one.
var uncounted = use{few{4, 3, 2, 1}, few{4, 3, 2, 1}}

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
	return use{few{max(1, uint16(Hash(prefix)>>48))}, few{max(1, uint16(mix(uint64(peer))>>48))}}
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
