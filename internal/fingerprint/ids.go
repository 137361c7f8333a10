package fingerprint

import (
	"cmp"
	"slices"
	"time"
)

const (
	// minIDs is how many IDs of each protocol make a sequence.
	minIDs = 3
	// maxAdvance is the most that a counter may move within a print, or be expected to between two.
	maxAdvance = 1 << 13
	// strayPackets may have been on their way before a print began to count.
	strayPackets = 16
	// adjacent is how close an idle counter stays between two prints.
	adjacent = 64
	// burstiness is how much faster than within the prints a counter may run between them.
	burstiness = 4
)

// counter is an IP ID that counts up across protocols. Current Linux has none:
// its TCP answers carry zero, and ICMP has a counter for each destination.
type counter struct {
	first, advance uint16
	span           time.Duration
	// shared says that it moved more than our packets explain, so it is not kept for us alone.
	shared bool
}

func (p Print) counter() (c counter, ok bool) {
	if len(p.EchoIDs) < minIDs || len(p.TCPIDs) < minIDs {
		return c, false
	}
	ids := slices.Concat(p.EchoIDs, p.TCPIDs)
	slices.SortFunc(ids, func(a, b Sample) int { return cmp.Compare(a.At, b.At) })
	advance := 0
	for i, id := range ids[1:] {
		step := uint16(id.Value - ids[i].Value)
		if advance += int(step); step == 0 || advance > maxAdvance {
			return c, false
		}
	}
	c = counter{uint16(ids[0].Value), uint16(advance), ids[len(ids)-1].At - ids[0].At, int64(advance) > int64(p.Asked)+strayPackets}
	return c, c.span > 0
}

func (c counter) rate() float64 { return float64(c.advance) / c.span.Seconds() }

// distance is how far the counter has to run from its last value to another's first, or zero if that lies within its own.
func (c counter) distance(to counter) float64 {
	return max(0, float64(to.first-c.first)-float64(c.advance))
}

func compareIDs(a, b Print) Likeness {
	x, okX := a.counter()
	y, okY := b.counter()
	if !okX || !okY || !concurrent(a, b) {
		return Unknown
	}
	// The PoPs' clocks cannot say which came first.
	distance := min(x.distance(y), y.distance(x))
	if !x.shared || !y.shared {
		return likeness(distance <= adjacent, false)
	}
	expected := max(x.rate(), y.rate()) * (a.Time.Sub(b.Time).Abs() + clockSlack).Seconds()
	return likeness(distance <= adjacent || distance <= expected && expected <= maxAdvance/4, distance > burstiness*expected+maxAdvance/4)
}
