package gossip

import (
	"bytes"
	"testing"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func sample(number int, raised bool, at time.Time) *posting {
	return &posting{head: unsigned("a", number, raised, at).Head(), digest: digest(at.UnixNano()<<16) + digest(number), frame: make(frame, 600)}
}

func offer(s *share, now time.Time, p *posting) message.Drop {
	verdict := s.judge(now, p)
	if verdict == fresh {
		s.allowance.AllowN(now, p.cost())
		p.posted = now
		s.post(p)
	}
	return verdict
}

func TestAShareTakesAFullBurstAndItsClearingButNoMore(t *testing.T) {
	s, now := newShare(), time.Now()
	for i := range maxStanding {
		testenv.Equal(t, offer(s, now, sample(i, true, now)), fresh)
	}
	testenv.Equal(t, offer(s, now, sample(maxStanding, true, now)), message.Flood)
	for i := range maxStanding {
		testenv.Equal(t, offer(s, now, sample(i, false, now.Add(1))), fresh)
	}
	for i := range alarmBurst - 2*maxStanding {
		testenv.Equal(t, offer(s, now, sample(i, true, now.Add(2))), fresh)
	}
	testenv.Equal(t, offer(s, now, sample(0, false, now.Add(3))), message.Flood)
	testenv.Equal(t, offer(s, now.Add(time.Second), sample(0, false, now.Add(3))), fresh)
}

func TestClearingsMakeRoomOnceTheRollCoversThemAndDoNotComeBack(t *testing.T) {
	s, now := newShare(), time.Now()
	for i := range maxPostings {
		offer(s, now, sample(i, false, now))
	}
	next := sample(maxPostings, true, now.Add(2))
	testenv.Equal(t, offer(s, now, next), message.Flood)
	s.roll.time = now.Add(1)
	s.sweep(now)
	testenv.Equal(t, offer(s, now, sample(0, false, now)), known)
	testenv.Equal(t, offer(s, now, next), fresh)
}

func TestAlarmsAreForgottenAndStayForgotten(t *testing.T) {
	s, now := newShare(), time.Now()
	cleared, raised := sample(1, false, now), sample(2, true, now)
	offer(s, now, cleared)
	offer(s, now, raised)
	now = now.Add(2 * horizon)
	s.roll = roll{time: now, standing: map[digest]bool{raised.digest: true}}
	s.sweep(now)
	testenv.Equal(t, len(s.postings), 1)
	testenv.Equal(t, offer(s, now, cleared), message.Stale)
	// Its PoP has sent no roll since.
	now = now.Add(2 * horizon)
	s.sweep(now)
	testenv.Equal(t, offer(s, now, raised), message.Stale)
	testenv.Equal(t, []int{len(s.postings), len(s.byDigest), s.standing, s.bytes, int(s.checksum)}, make([]int, 5))
}

func TestTheRollOverrulesADateFromAClockThatWasFast(t *testing.T) {
	s, now := newShare(), time.Now()
	cleared, raised := sample(1, false, now.Add(time.Minute)), sample(1, true, now)
	offer(s, now, cleared)
	s.roll = roll{time: cleared.head.Time.Add(1), standing: map[digest]bool{raised.digest: true}}
	testenv.Equal(t, offer(s, now, raised), fresh)
	testenv.Equal(t, offer(s, now, sample(1, false, s.roll.time.Add(1))), fresh)
	testenv.Equal(t, offer(s, now.Add(underWay), raised), message.Replayed)
}

func TestAStateThatIsTooLargeIsSharedByBytes(t *testing.T) {
	repeat := func(letter byte, size, count int) (frames []frame) {
		for range count {
			frames = append(frames, bytes.Repeat([]byte{letter}, size))
		}
		return frames
	}
	state := interleave(nil, [][]frame{repeat('L', 100_000, 100), repeat('s', 500, 10_000), repeat('1', 500, 1)}, 1_000_500)
	count := func(letter string) int { return bytes.Count(state, []byte(letter)) }
	if count("1") != 500 || count("L") < 400_000 || count("s") < 400_000 || len(state) > 1_000_500 {
		t.Errorf("%d, %d and %d bytes", count("1"), count("L"), count("s"))
	}
}

func TestPoPsTakeTurnsInTheQueue(t *testing.T) {
	q := queue{shares: map[ids.PoP][]broadcast{}}
	q.add(broadcast{key: message.AlarmKey{PoP: "b"}, frame: frame("b"), left: 3})
	for i := range 100 {
		testenv.Equal(t, q.add(broadcast{key: sample(i, true, time.Now()).head.Key, frame: frame("a"), left: 3}), i < maxQueued)
	}
	var sent []byte
	for range 8 {
		sent = append(sent, q.take(0, 1)[0]...)
	}
	testenv.Equal(t, string(sent), "abababaa")
}
