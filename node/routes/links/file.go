package links

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math"
	"os"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/rules"
	"outrider/internal/textfile"
)

// FileName is the history's name in the state directory.
const FileName = "links"

// The file. Every number but the checksum is an unsigned varint.
//
//	magic | version | count | origin... | count | link... | count | site... | CRC-32 of all before, big-endian
//	origin:    AS | day
//	link:      far AS, less the previous link's | near AS | day seen | day verified | prefixes | peers | count | companion...
//	prefixes, peers: count | hash...
//	companion: AS | day missed
//	site:      AS | latitude + 90 | longitude + 180 | radius in km | day
//
// Version 1 has no prefixes, peers or sites.
const (
	magic   = "outrider links\n"
	version = 2
)

var errDamaged = errors.New("the link history is damaged; remove it and run `outrider history load` again")

// Load reads a history. Where there is none the error wraps fs.ErrNotExist.
func Load(name string) (*History, error) {
	content, err := os.ReadFile(name)
	if err != nil {
		return nil, err
	}
	h, err := Unmarshal(content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return h, nil
}

// Save replaces a file, in one step, with what Marshal returned.
func Save(name string, marshalled []byte) error { return textfile.Write(name, marshalled, 0o644) }

// Marshal returns the history in its file format.
func (h *History) Marshal() []byte {
	out := append(make([]byte, 0, 64+12*len(h.links)), magic...)
	put := func(numbers ...uint64) {
		for _, n := range numbers {
			out = binary.AppendUvarint(out, n)
		}
	}
	put(version, uint64(len(h.origins)))
	for _, as := range slices.Sorted(maps.Keys(h.origins)) {
		put(uint64(as), uint64(h.origins[as]))
	}
	put(uint64(len(h.links)))
	// Packed links sort several times faster, and the daemon's checks wait meanwhile.
	packed := make([]uint64, 0, len(h.links))
	for link := range h.links {
		packed = append(packed, uint64(link.Far)<<32|uint64(link.Near))
	}
	slices.Sort(packed)
	var previous ids.ASN
	for _, p := range packed {
		link := Link{ids.ASN(p >> 32), ids.ASN(p)}
		r := h.links[link]
		put(uint64(link.Far-previous), uint64(link.Near), uint64(r.seen), uint64(r.verified))
		for _, f := range [...]few{r.prefixes, r.peers} {
			put(uint64(f.count()))
			for ; f != 0; f = f.rest() {
				put(uint64(f.first()))
			}
		}
		put(uint64(len(r.left)))
		slices.SortFunc(r.left, func(a, b companion) int { return cmp.Compare(a.as, b.as) })
		for _, c := range r.left {
			put(uint64(c.as), uint64(c.missed))
		}
		previous = link.Far
	}
	sites := 0
	for _, list := range h.sites {
		sites += len(list)
	}
	put(uint64(sites))
	for _, as := range slices.Sorted(maps.Keys(h.sites)) {
		for _, s := range h.sites[as] {
			put(uint64(as), uint64(s.lat+90), uint64(s.lon+180), uint64(s.radiusKm), uint64(s.seen))
		}
	}
	return binary.BigEndian.AppendUint32(out, crc32.ChecksumIEEE(out))
}

// Unmarshal reads what Marshal returned.
func Unmarshal(content []byte) (*History, error) {
	if !bytes.HasPrefix(content, []byte(magic)) {
		return nil, errors.New("not a link history; `outrider history load` makes one from a table dump")
	}
	end := len(content) - crc32.Size
	if end <= len(magic) {
		return nil, errDamaged
	}
	in := numbers{rest: content[len(magic):end]}
	found := in.next(math.MaxUint32)
	if found > version {
		return nil, fmt.Errorf("the link history has format %d, and this Outrider reads up to %d; upgrade it", found, version)
	}
	if found == 0 || crc32.ChecksumIEEE(content[:end]) != binary.BigEndian.Uint32(content[end:]) {
		return nil, errDamaged
	}
	h := in.history(found)
	if in.bad || len(in.rest) > 0 {
		return nil, errDamaged
	}
	return h, nil
}

// numbers reads varints, and gives zeros after the first bad one.
type numbers struct {
	rest []byte
	bad  bool
}

func (in *numbers) next(most uint64) uint64 {
	n, size := binary.Uvarint(in.rest)
	if in.bad = in.bad || size <= 0 || n > most; in.bad {
		return 0
	}
	in.rest = in.rest[size:]
	return n
}

func (in *numbers) as() ids.ASN { return ids.ASN(in.next(math.MaxUint32)) }
func (in *numbers) day() day    { return day(in.next(math.MaxUint16)) }

func (in *numbers) few() (f few) {
	for range in.next(rules.MaxLinkUses) {
		f = f.with(uint16(in.next(math.MaxUint16)))
	}
	return f
}

func (in *numbers) history(format uint64) *History {
	h := New()
	for n := in.next(maxOrigins); n > 0 && !in.bad; n-- {
		h.addOrigin(in.as(), in.day())
	}
	var far ids.ASN
	for n := in.next(maxLinks + verifiedRoom); n > 0 && !in.bad; n-- {
		far += in.as()
		link := Link{far, in.as()}
		r := record{seen: in.day(), verified: in.day(), use: uncounted}
		if format > 1 {
			r.use = use{in.few(), in.few()}
		}
		for range in.next(maxHops) {
			r.left = append(r.left, companion{in.as(), in.day()})
		}
		h.links[link] = r
	}
	if format > 1 {
		for n := in.next(maxOrigins * maxSites); n > 0 && !in.bad; n-- {
			h.addSite(in.as(), site{int16(in.next(180)) - 90, int16(in.next(360)) - 180, uint16(in.next(everywhereKm)), in.day()})
		}
	}
	return h
}
