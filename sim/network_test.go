package sim

import (
	"time"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// weather is what messages suffer. Its zero value delivers each once, at once.
type weather struct {
	loss, duplication float64
	delay             time.Duration
}

// stream is a node's connection. It keeps order, as gRPC does, so a loss breaks it without a word.
type stream struct {
	pop    *pop
	leader *leader
	broken bool
	// up and down are when the last message in each direction arrives.
	up, down time.Duration
}

func (s *stream) carry(last *time.Duration, arrive func()) {
	w := s.pop.w
	if s.broken = s.broken || s.pop.cutOff != s.leader.cutOff || w.chance(w.weather.loss/10); s.broken {
		return
	}
	*last = max(*last, w.elapsed+w.upTo(w.weather.delay/4).Truncate(step))
	w.after(*last-w.elapsed, func() {
		if !s.broken {
			arrive()
		}
	})
}

// tell sends something to the engine, if that still leads when it arrives.
func (s *stream) tell(job func(*decide.Engine, time.Time)) {
	s.carry(&s.up, func() {
		if l := s.leader; l == l.w.leader && l.streams[s.pop.name] == s {
			job(l.engine, l.now())
		}
	})
}

func (s *stream) tellAlarm(alarm message.AnyAlarm) {
	s.tell(func(e *decide.Engine, now time.Time) { e.Alarm(now, s.pop.name, alarm) })
}

// parcel is an assignment. Only its orders go through the wire form, which the order book needs.
type parcel struct {
	message.Assignment
	signed []*api.Signed
	from   ids.PoP
}

// assign sends an assignment. Copies come late and out of order, as from a connection that was given up.
func (s *stream) assign(a parcel) {
	p, w := s.pop, s.pop.w
	s.carry(&s.down, func() {
		if p.stream == s && !p.receive(a) {
			p.hangUp()
		}
	})
	if w.chance(w.weather.duplication / 2) {
		w.after(w.upTo(5*w.weather.delay), func() { p.receive(a) })
	}
}

// gossip loses, repeats and reorders.
func (w *world) gossip(from, to *pop, alarm message.AnyAlarm) {
	if from.cutOff != to.cutOff || w.chance(w.weather.loss) {
		return
	}
	w.after(w.upTo(w.weather.delay), func() { to.hear(alarm) })
	if w.chance(w.weather.duplication) {
		w.after(w.upTo(5*w.weather.delay), func() { to.hear(alarm) })
	}
}
