package locate

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/node/rtt"
)

const (
	// maxSenders bounds the pairs that speak for one prefix.
	maxSenders = 128
	// ttlWindows is how many windows in a row must show a distance before it counts.
	ttlWindows = 3
	// A sender that has been quiet for senderGone gives up its place, and a move is usual after ttlMemory.
	senderGone, ttlMemory = time.Minute, 10 * time.Minute
	// One in movedShare of a prefix's senders must have moved: among many, some path always changes.
	movedShare = 10
)

// Passing reads the traffic of the probed prefixes, home or remote. It is not safe for concurrent use.
type Passing struct{ prefixes map[netip.Prefix]*passage }

type passage struct {
	last    time.Time
	senders map[rtt.Pair]*sender
}

// sender is one host of a pair: its neighbours may be further away, or start from another TTL.
type sender struct {
	host        netip.Addr
	last, moved time.Time
	// latest has been the distance for run windows.
	usual, latest, run int
}

// distanceOf counts the hops that a packet has come, assuming the least usual start.
func distanceOf(ttl uint8) int {
	for _, start := range [...]int{64, 128} {
		if int(ttl) <= start {
			return start - int(ttl) + 1
		}
	}
	return 255 - int(ttl) + 1
}

// Watch replaces the prefixes that are read.
func (p *Passing) Watch(prefixes Prefixes) {
	kept := make(map[netip.Prefix]*passage, len(prefixes))
	for prefix := range prefixes {
		if kept[prefix] = p.prefixes[prefix]; kept[prefix] == nil {
			kept[prefix] = &passage{senders: map[rtt.Pair]*sender{}}
		}
	}
	p.prefixes = kept
}

// Observe takes a window of the RTT engine.
func (p *Passing) Observe(w rtt.Window) {
	for _, prefix := range [...]netip.Prefix{w.Pair.Home, w.Pair.Remote} {
		if passage := p.prefixes[prefix]; passage != nil {
			passage.observe(w)
		}
	}
}

func (p *passage) observe(w rtt.Window) {
	p.last = w.End
	s := p.senders[w.Pair]
	if s == nil && len(p.senders) < maxSenders || s != nil && s.host != w.Peer.Addr() && w.End.Sub(s.last) >= senderGone {
		s = &sender{host: w.Peer.Addr(), last: w.End}
		p.senders[w.Pair] = s
	}
	if s == nil || s.host != w.Peer.Addr() {
		return
	}
	if s.last = w.End; w.TTL == 0 {
		return
	}
	if distance := distanceOf(w.TTL); distance != s.latest {
		s.latest, s.run = distance, 0
	}
	switch s.run++; {
	case s.run < ttlWindows:
	case s.usual == 0 || s.latest == s.usual || !s.moved.IsZero() && w.End.Sub(s.moved) >= ttlMemory:
		s.usual, s.moved = s.latest, time.Time{}
	case s.moved.IsZero():
		s.moved = w.End
	}
}

// Read returns when a prefix last had traffic, and since when its TTL has moved. Either may be zero.
func (p *Passing) Read(now time.Time, prefix netip.Prefix) (last, moved time.Time) {
	passage := p.prefixes[prefix]
	if passage == nil {
		return last, moved
	}
	var moves []time.Time
	active := 0
	for pair, s := range passage.senders {
		if quiet := now.Sub(s.last); quiet < senderGone && s.usual > 0 {
			if active++; !s.moved.IsZero() {
				moves = append(moves, s.moved)
			}
		} else if quiet >= ttlMemory || quiet >= senderGone && len(passage.senders) == maxSenders {
			delete(passage.senders, pair)
		}
	}
	if needed := (active + movedShare - 1) / movedShare; needed > 0 && len(moves) >= needed {
		slices.SortFunc(moves, time.Time.Compare)
		moved = moves[len(moves)-needed]
	}
	return passage.last, moved
}

// Pairs returns those that have had traffic of a prefix lately.
func (p *Passing) Pairs(prefix netip.Prefix) []rtt.Pair {
	if passage := p.prefixes[prefix]; passage != nil {
		return slices.Collect(maps.Keys(passage.senders))
	}
	return nil
}
