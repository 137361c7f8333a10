package egress

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"outrider/internal/ids"
	"outrider/internal/testenv"
)

func TestChangesOfOrigin(t *testing.T) {
	const owner, thief, other = 64601, 64666, 64667
	wide, narrow := prefix("198.18.0.0/23"), prefix("198.18.1.0/24")
	see := func(p netip.Prefix, origin ids.ASN) Sighting {
		return Sighting{Prefix: p, Origin: origin, Withdrawn: origin == 0}
	}
	load := func(p netip.Prefix, origin ids.ASN) Sighting {
		return Sighting{Prefix: p, Origin: origin, Loading: true}
	}
	// Sightings are a minute apart.
	at := func(minute int, first, last ids.ASN) *Change {
		return &Change{epoch.Add(time.Duration(minute) * time.Minute), first, last}
	}
	for name, c := range map[string]struct {
		sightings []Sighting
		want      *Change
	}{
		"first sighting":           {[]Sighting{see(wide, owner)}, nil},
		"new origin":               {[]Sighting{load(wide, owner), see(wide, thief)}, at(1, owner, owner)},
		"back again":               {[]Sighting{load(wide, owner), see(wide, thief), see(wide, other), see(wide, owner)}, nil},
		"a third origin":           {[]Sighting{load(wide, owner), see(wide, thief), see(wide, other)}, at(2, owner, thief)},
		"a new path is no news":    {[]Sighting{load(wide, owner), see(wide, thief), {Prefix: wide, Origin: thief, Length: 9}}, at(1, owner, owner)},
		"withdrawn between":        {[]Sighting{load(wide, owner), see(wide, 0), see(wide, thief)}, at(2, owner, owner)},
		"session reset":            {[]Sighting{load(wide, owner), see(wide, 0), load(wide, thief)}, nil},
		"a second upstream loads":  {[]Sighting{load(wide, owner), load(wide, other)}, nil},
		"foreign more-specific":    {[]Sighting{load(wide, owner), see(narrow, thief)}, at(1, owner, owner)},
		"it comes again":           {[]Sighting{load(wide, owner), see(narrow, thief), see(narrow, 0), see(narrow, thief)}, at(3, owner, owner)},
		"own more-specific":        {[]Sighting{load(wide, owner), see(narrow, owner)}, nil},
		"thief's more-specific":    {[]Sighting{load(wide, owner), see(wide, thief), see(narrow, thief)}, at(1, owner, owner)},
		"more-specific in a table": {[]Sighting{load(wide, owner), load(narrow, other)}, nil},
		"old more-specific flaps":  {[]Sighting{load(wide, owner), load(narrow, other), see(narrow, 0), see(narrow, other)}, nil},
		"under a default route":    {[]Sighting{load(everything[0], other), see(narrow, owner)}, nil},
		"a new default route":      {[]Sighting{load(everything[0], other), see(everything[0], owner)}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			offers := NewOffers()
			var last []Update
			for i, s := range c.sightings {
				last = offers.See([]Sighting{s}, epoch.Add(time.Duration(i)*time.Minute))
			}
			testenv.Equal(t, last[0].Change, c.want)
		})
	}
}

func TestStream(t *testing.T) {
	offers, v4, v6 := NewOffers(), prefix("198.18.0.0/23"), prefix("2001:db8::/47")
	anHourAgo := time.Now().Add(-time.Hour)
	offers.See([]Sighting{{Prefix: v4, Origin: 64601, Length: 3}, {Prefix: v6, Origin: 64601}, {Prefix: v6, Origin: 4200000000, Length: 2}}, anHourAgo)
	var (
		mu    sync.Mutex
		heard = map[netip.Prefix]string{}
		ends  sync.WaitGroup
	)
	server, client := net.Pipe()
	t.Cleanup(ends.Wait)
	ends.Go(func() { _ = offers.Serve(t.Context(), server, func(context.Context) {}) })
	ends.Go(func() {
		_ = Follow(t.Context(), client, func(updates []Update, complete bool) error {
			mu.Lock()
			defer mu.Unlock()
			heard[netip.Prefix{}] = fmt.Sprint(complete)
			for _, u := range updates {
				heard[u.Prefix] = fmt.Sprint(uint32(u.Origin), u.Length, u.Withdrawn)
				if u.Change != nil {
					heard[u.Prefix] += fmt.Sprint(" ", uint32(u.Change.Last), time.Since(u.Change.At).Round(time.Hour))
				}
			}
			return nil
		})
	})
	expect := func(want string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			mu.Lock()
			defer mu.Unlock()
			if got := heard[netip.Prefix{}] + ", " + heard[v4] + ", " + heard[v6]; got != want {
				return fmt.Errorf("heard %q, want %q", got, want)
			}
			return nil
		})
	}
	expect("true, 64601 3 false, 4200000000 2 false 64601 1h0m0s")
	offers.See([]Sighting{{Prefix: v4, Withdrawn: true}, {Prefix: v6, Origin: 64601, Length: 5}}, time.Now())
	expect("true, 0 0 true, 64601 5 false")
}

func TestSlowReaderIsCutOff(t *testing.T) {
	offers := NewOffers()
	_, slow := offers.subscribe()
	flapping := make([]Sighting, maxQueue/2)
	for i := range flapping {
		flapping[i] = Sighting{Prefix: everything[0], Length: uint8(i % 2)}
	}
	for range 3 {
		offers.See(flapping, epoch)
	}
	if queued, overrun := offers.take(slow); len(queued) > 0 || !overrun {
		t.Fatalf("%d updates are queued, and overrun is %v", len(queued), overrun)
	}
}

func TestBadStreams(t *testing.T) {
	for input, want := range map[string]string{
		"HTTP/1.1":                             "not an Outrider node",
		"OREG\x02":                             "format 2",
		"OREG\x01\x09":                         "unknown kind 9",
		"OREG\x01\x02\x21\xc6\x12\x00\x00\x00": "malformed prefix 198.18.0.0/33",
		"OREG\x01\x02\x0f\xc6\x13":             "malformed prefix 198.19.0.0/15",
		"OREG\x01\x03\x10\xc6\x12\x01":         "EOF",
	} {
		server, client := net.Pipe()
		go func() {
			defer server.Close()
			_ = readGreeting(server)
			_, _ = io.WriteString(server, input)
		}()
		testenv.WantError(t, Follow(t.Context(), client, func([]Update, bool) error { return errors.New("something was applied") }), want)
	}
}

func FuzzRecord(f *testing.F) {
	f.Add(appendUpdate(nil, Update{Prefix: prefix("2001:db8::/33"), Offer: Offer{&Change{epoch, 1, 2}, 3, 4}}, epoch.Add(time.Second)))
	f.Add(appendUpdate(nil, Update{Prefix: prefix("198.18.0.1/32"), Withdrawn: true}, epoch))
	f.Fuzz(func(t *testing.T, input []byte) {
		kind, u, err := readRecord(bufio.NewReader(bytes.NewReader(input)), func() time.Time { return epoch })
		if err != nil || kind <= kindComplete || u.Change != nil && epoch.Sub(u.Change.At) > MaxDistrust {
			return
		}
		if again := appendUpdate(nil, u, epoch); !bytes.HasPrefix(input, again) {
			t.Fatalf("%x was read as %+v, which is %x", input, u, again)
		}
	})
}
