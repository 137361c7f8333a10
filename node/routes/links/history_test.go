package links

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"outrider/internal/ids"
)

func onDay(n int) time.Time { return time.Date(2025, 1, 1+n, 12, 0, 0, 0, time.UTC) }

type dated struct {
	day      int
	path     []ids.ASN
	verified bool
}

// naiveStanding keeps every path, as the paper describes it.
func naiveStanding(paths []dated, today int, link Link, left []ids.ASN) Standing {
	common, reversed := slices.Clone(left), false
	for _, p := range paths {
		if today-p.day > windowDays || len(slices.Compact(slices.Sorted(slices.Values(p.path)))) < len(p.path) {
			continue
		}
		for i := range len(p.path) - 1 {
			if p.verified && link == (Link{p.path[i], p.path[i+1]}) {
				return Verified
			}
			if link == (Link{p.path[i+1], p.path[i]}) {
				reversed = true
				common = slices.DeleteFunc(common, func(as ids.ASN) bool { return !slices.Contains(p.path[:i], as) })
			}
		}
	}
	switch {
	case !reversed:
		return OneWay
	case len(common) > 0:
		return OneSource
	}
	return TwoWay
}

func TestAgreesWithKeepingEveryPath(t *testing.T) {
	as := rapid.Map(rapid.Uint32Range(1, 5), func(n uint32) ids.ASN { return ids.ASN(n) })
	rapid.Check(t, func(t *rapid.T) {
		var paths []dated
		parts := []*History{New(), New()}
		for range rapid.IntRange(0, 60).Draw(t, "paths") {
			p := dated{rapid.IntRange(0, 700).Draw(t, "day"), rapid.SliceOfN(as, 2, 5).Draw(t, "path"), rapid.IntRange(0, 9).Draw(t, "ours") == 9}
			if paths = append(paths, p); p.verified {
				parts[len(paths)%2].Verify(onDay(p.day), nthPrefix(0), p.path)
			} else {
				parts[len(paths)%2].Observe(onDay(p.day), nthPrefix(0), p.path)
			}
		}
		today := rapid.IntRange(300, 900).Draw(t, "today")
		parts[0].Expire(onDay(today))
		parts[0].Merge(parts[1])
		h, err := Unmarshal(parts[0].Marshal())
		if err != nil {
			t.Fatal(err)
		}
		h.Merge(parts[1])
		for n := range ids.ASN(125) {
			link, left := Link{1 + n%5, 1 + n/5%5}, []ids.ASN{1 + n/25}
			if got, want := h.Judge(onDay(today), link, left), naiveStanding(paths, today, link, left); got != want {
				t.Fatalf("%v after %v: standing %d, want %d", link, left, got, want)
			}
		}
	})
}

func TestIntersectionGrowsBackAsTheWindowSlides(t *testing.T) {
	h := New()
	h.Observe(onDay(0), nthPrefix(0), []ids.ASN{7, 2, 3})
	h.Observe(onDay(100), nthPrefix(0), []ids.ASN{9, 2, 3})
	for today, want := range map[int]Standing{305: TwoWay, 306: OneSource, 405: OneSource, 406: OneWay} {
		if got := h.Judge(onDay(today), Link{3, 2}, []ids.ASN{9}); got != want {
			t.Errorf("day %d: standing %d, want %d", today, got, want)
		}
	}
}

func sample() *History {
	h := New()
	h.Verify(onDay(0), nthPrefix(0), []ids.ASN{64515, 64514, 64513, 64512})
	h.Observe(onDay(3), nthPrefix(0), []ids.ASN{4200000000, 64513, 64514})
	h.Observe(onDay(9), nthPrefix(0), []ids.ASN{64516, 4200000000, 64513, 64514})
	return h
}

func TestExpiredLinksDoNotReturnFromTheFile(t *testing.T) {
	h := sample()
	h.Expire(onDay(308))
	h.Merge(sample())
	if s := h.Summary(); s.Links != 3 || s.Verified != 0 || len(s.Origins) != 0 {
		t.Errorf("%+v is left", s)
	}
}

func TestFormat1(t *testing.T) {
	h, err := Load("testdata/format1")
	if err != nil {
		t.Fatal(err)
	}
	want := sample()
	for link, r := range want.links {
		r.use = uncounted
		want.links[link] = r
	}
	if !bytes.Equal(h.Marshal(), want.Marshal()) || !h.Knows(onDay(9), 64512) || h.Knows(onDay(9), 64514) {
		t.Errorf("the fixture reads as %+v", h.Summary())
	}
}

func TestBadFiles(t *testing.T) {
	name := filepath.Join(t.TempDir(), FileName)
	if _, err := Load(name); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("no file: %v", err)
	}
	good := placedSample().Marshal()
	for i := range good {
		flipped := bytes.Clone(good)
		flipped[i] ^= 0x10
		for _, bad := range [][]byte{flipped, good[:i]} {
			if _, err := Unmarshal(bad); err == nil {
				t.Errorf("damage at byte %d passes", i)
			}
		}
	}
	good[len(magic)]++
	if err := Save(name, good); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(name); err == nil || !strings.Contains(err.Error(), "format 3") || !strings.Contains(err.Error(), name) {
		t.Errorf("a newer format: %v", err)
	}
}

func FuzzUnmarshal(f *testing.F) {
	good, err := os.ReadFile("testdata/format2")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(good[:len(good)-crc32.Size])
	f.Fuzz(func(t *testing.T, body []byte) {
		h, err := Unmarshal(binary.BigEndian.AppendUint32(bytes.Clone(body), crc32.ChecksumIEEE(body)))
		if err != nil {
			return
		}
		h.Merge(sample())
		if _, err := Unmarshal(h.Marshal()); err != nil {
			t.Fatal(err)
		}
	})
}
