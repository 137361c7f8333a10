package gossip

import (
	"time"

	"golang.org/x/time/rate"

	"outrider/internal/message"
)

const (
	// horizon is how long an alarm or a roll is believed by its date alone.
	horizon = 10 * time.Minute
	// maxAhead is how far in the future it may be dated.
	maxAhead = 5 * time.Minute
	// underWay is how long copies of an alarm may still be going round once it is outdated.
	underWay = 3 * time.Second

	// A PoP's share of the board.
	maxStanding   = 16 << 10
	maxPostings   = 2 * maxStanding
	maxShareBytes = 32 << 20
	// A PoP's allowance, in alarms; one counts again for each full KiB.
	alarmRate, alarmBurst = 200, 2*maxStanding + 1024
	// rollCost pays for the pass over the share that a roll causes.
	rollCost = 32
)

// known is the verdict on an ordinary duplicate, and fresh that on news.
const (
	known message.Drop = "known"
	fresh message.Drop = ""
)

func timely(now, dated time.Time) bool {
	return !dated.Before(now.Add(-horizon)) && !dated.After(now.Add(maxAhead))
}

type posting struct {
	alarm  message.AnyAlarm
	head   message.Head
	digest digest
	frame  frame
	posted time.Time
	// parcel numbers what goes by stream, and is zero for the rest.
	parcel uint64
	// published is set for what this process raised or cleared.
	published bool
}

type roll struct {
	time, posted time.Time
	certificate  []byte
	standing     map[digest]bool
	frame        frame
	parcel       uint64
}

// share is one PoP's part of the board: its latest roll, and its latest alarm with each key.
type share struct {
	roll      roll
	postings  map[message.AlarmKey]*posting
	byDigest  map[digest]*posting
	allowance *rate.Limiter

	// pruned is the date up to which clearings were removed to make room.
	pruned time.Time

	standing, bytes int
	// checksum is over the standing alarms.
	checksum digest
}

func newShare() *share {
	return &share{
		postings: map[message.AlarmKey]*posting{}, byDigest: map[digest]*posting{},
		allowance: rate.NewLimiter(alarmRate, alarmBurst),
	}
}

func (s *share) onRoll(now time.Time, d digest) bool {
	return s.roll.standing[d] && timely(now, s.roll.time)
}

func (p *posting) cost() int { return 1 + len(p.frame)>>10 }

// judge says whether an alarm would be news. It costs little and changes nothing, so it comes before the signature.
func (s *share) judge(now time.Time, p *posting) message.Drop {
	old, listed := s.postings[p.head.Key], s.onRoll(now, p.digest)
	switch {
	case s.byDigest[p.digest] != nil, old == nil && !p.head.Raised && !p.head.Time.After(s.pruned):
		return known
	case !listed && !timely(now, p.head.Time):
		return message.Stale
	// The roll overrules the dates of all that came before it.
	case old != nil && !p.head.Time.After(old.head.Time) && (!listed || old.head.Time.After(s.roll.time)):
		return outdated(now, old.posted)
	case !listed && p.head.Raised && !p.head.Time.After(s.roll.time):
		return outdated(now, s.roll.posted)
	case !s.hasRoom(p, old) || s.allowance.TokensAt(now) < float64(p.cost()):
		return message.Flood
	}
	return fresh
}

func outdated(now, since time.Time) message.Drop {
	if now.Sub(since) < underWay {
		return known
	}
	return message.Replayed
}

func (s *share) hasRoom(p, old *posting) bool {
	if old == nil {
		return len(s.postings) < maxPostings && s.bytes+len(p.frame) <= maxShareBytes && (!p.head.Raised || s.standing < maxStanding)
	}
	return s.bytes+len(p.frame)-len(old.frame) <= maxShareBytes && (!p.head.Raised || old.head.Raised || s.standing < maxStanding)
}

func (s *share) post(p *posting) {
	if old := s.postings[p.head.Key]; old != nil {
		s.remove(old)
	}
	s.postings[p.head.Key], s.byDigest[p.digest] = p, p
	s.count(p, 1)
}

func (s *share) remove(p *posting) {
	delete(s.postings, p.head.Key)
	delete(s.byDigest, p.digest)
	s.count(p, -1)
}

func (s *share) count(p *posting, sign int) {
	s.bytes += sign * len(p.frame)
	if p.head.Raised {
		s.standing += sign
		s.checksum ^= p.digest
	}
}

// sweep removes the alarms that the roll or the time has ended.
func (s *share) sweep(now time.Time) {
	crowded := len(s.postings) > maxPostings/2 || s.bytes > maxShareBytes/2
	if crowded {
		s.pruned = s.roll.time
	}
	for _, p := range s.postings {
		if p.head.Raised && (p.published || s.onRoll(now, p.digest)) {
			continue
		}
		// Once a later roll is known, a clearing is no longer needed to keep its alarm out.
		if !timely(now, p.head.Time) || !p.head.Time.After(s.roll.time) && (p.head.Raised || crowded) {
			s.remove(p)
		}
	}
}

// frames returns the roll, then the alarms in random order, of those whose parcel number is at least from.
func (s *share) frames(now time.Time, from uint64) (frames []frame) {
	if s.roll.parcel >= from && timely(now, s.roll.time) {
		frames = append(frames, s.roll.frame)
	}
	for _, p := range s.postings {
		if p.parcel >= from {
			frames = append(frames, p.frame)
		}
	}
	return frames
}
