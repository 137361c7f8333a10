package gossip

import (
	"slices"
	"sync"

	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// maxQueued is each PoP's share of the broadcasts that wait. The rest goes by stream.
	maxQueued = 8
	// maxBroadcast fits a datagram.
	maxBroadcast = 1100
)

type broadcast struct {
	// key has only its PoP set for a roll.
	key   message.AlarmKey
	frame frame
	left  int
}

// queue holds what goes out in datagrams. The PoPs take turns, which they do not in memberlist's own queue.
type queue struct {
	mu     sync.Mutex
	shares map[ids.PoP][]broadcast
	turns  []ids.PoP
}

// add reports whether there was room. A broadcast takes the place of an earlier one with its key.
func (q *queue) add(b broadcast) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	share, waiting := q.shares[b.key.PoP]
	if !waiting {
		q.turns = slices.Insert(q.turns, 0, b.key.PoP)
	}
	share = slices.DeleteFunc(share, func(old broadcast) bool { return old.key == b.key })
	room := len(share) < maxQueued && len(b.frame) <= maxBroadcast
	if room {
		share = slices.Insert(share, 0, b)
	}
	q.shares[b.key.PoP] = share
	return room
}

// take fills a datagram.
func (q *queue) take(overhead, limit int) (frames [][]byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	var passed, served []ids.PoP
	for _, pop := range q.turns {
		share := q.shares[pop]
		switch {
		case len(share) == 0:
			delete(q.shares, pop)
		case overhead+len(share[0].frame) > limit:
			passed = append(passed, pop)
		default:
			b := share[0]
			frames, limit, served = append(frames, b.frame), limit-overhead-len(b.frame), append(served, pop)
			share = slices.Delete(share, 0, 1)
			if b.left--; b.left > 0 {
				share = append(share, b)
			}
			q.shares[pop] = share
		}
	}
	q.turns = slices.Concat(passed, served)
	return frames
}
