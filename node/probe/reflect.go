package probe

import (
	"context"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/message"
)

const (
	// A scan has this many rounds, of which one may go wrong.
	reflectRounds = 5
	// volley is how many packets are sent with a borrowed source at a time.
	volley = 16
	// borrowedPorts lie below the usual ephemeral ones, and so in no connection between the two hosts.
	borrowedPorts = 20000
	// settle is added to the time for which a volley may be on its way.
	settle = 40 * time.Millisecond
	// maxQuietAdvance is more than a counter can move by itself between two readings and still show a volley.
	maxQuietAdvance = 64 * volley
)

// ReflectScan asks whether the host that the Internet reaches at Suspect is the one that its owner's network reaches.
type ReflectScan struct {
	// Suspect is inside the disputed more-specific. Its address is borrowed as a source.
	Suspect netip.Addr
	// Reflector is an open TCP port in the owner's network, outside the more-specific.
	Reflector netip.AddrPort
	// Own are the operator's prefixes.
	Own []netip.Prefix
}

func (s ReflectScan) check() error {
	for _, host := range []netip.Addr{s.Suspect, s.Reflector.Addr()} {
		if !slices.ContainsFunc(s.Own, func(own netip.Prefix) bool { return own.Contains(host) }) {
			return fmt.Errorf("reflect-scan refused: %s is not in the operator's own prefixes", host)
		}
	}
	if s.Suspect == s.Reflector.Addr() || s.Suspect.Is4() != s.Reflector.Addr().Is4() || s.Reflector.Port() == 0 {
		return fmt.Errorf("reflect-scan refused: the reflector %s must be a port of another host of the same family as %s", s.Reflector, s.Suspect)
	}
	return nil
}

// span is how far the suspect's IP ID moved between two readings, not counting the second.
type span struct{ advance, seconds float64 }

// scanner is one reflect-scan at work.
type scanner struct {
	suspect, reflector *exchange
	port               uint16
	// question is a probe that the suspect answers, and last its latest answer.
	question func(packet) packet
	last     reply
	wait     time.Duration
}

// Reflect runs Hu and Mao's reflect-scan by the unprotected path. The result is
// empty unless it is clear, and always for IPv6, whose header has no ID.
//
// Each round reads the suspect's IP ID across three spans: a quiet one, which
// gives its own rate; one in which we send it what the reflector would, which
// shows that borrowed sources pass and that the counter is not kept for us
// alone; and one in which the reflector is made to send that.
func (p *Prober) Reflect(ctx context.Context, scan ReflectScan) (_ message.Reflection, err error) {
	if err := scan.check(); err != nil || !scan.Suspect.Is4() {
		return "", err
	}
	s := scanner{port: scan.Reflector.Port()}
	if s.suspect, err = p.begin(scan.Suspect, Unprotected); err != nil {
		return "", err
	}
	if s.reflector, err = p.begin(scan.Reflector.Addr(), Unprotected); err != nil {
		return "", err
	}
	if ok, err := s.prepare(ctx); !ok {
		return "", err
	}
	var spans [3][]span
	for round := range reflectRounds {
		for kind, send := range []func(port uint16) error{nil, s.sendDirect, s.sendReflected} {
			got, ok, err := s.measure(ctx, send, uint16(borrowedPorts+round*volley))
			if !ok || send == nil && got.advance > maxQuietAdvance {
				return "", err
			}
			spans[kind] = append(spans[kind], got)
		}
	}
	// A reflector that has gone would look like a hijack.
	if r, err := s.knock(ctx); !r.accepts() {
		return "", err
	}
	return judge(spans[0], spans[1], spans[2]), nil
}

func (s *scanner) syn(out packet) packet { return out.syn(s.suspect.prober.nextPort(), s.port) }

func (s *scanner) knock(ctx context.Context) (reply, error) {
	return s.reflector.ask(ctx, defaultWait, s.syn)
}

// prepare reports whether the reflector answers and the suspect has an IP ID.
func (s *scanner) prepare(ctx context.Context) (bool, error) {
	knocked, err := s.knock(ctx)
	if !knocked.accepts() {
		return false, err
	}
	for _, s.question = range []func(packet) packet{s.suspect.prober.echo, s.syn} {
		if ok, err := s.readID(ctx); ok || err != nil {
			s.wait = knocked.rtt + s.last.rtt + settle
			return ok, err
		}
	}
	return false, nil
}

func (s *scanner) readID(ctx context.Context) (ok bool, err error) {
	for try := 0; try < 2 && !ok && err == nil; try++ {
		s.last, err = s.suspect.ask(ctx, defaultWait, s.question)
		ok = s.last.outcome == answered
	}
	return ok, err
}

// measure sends a volley, unless send is nil, and reads the ID again. It fails on one that stands still.
func (s *scanner) measure(ctx context.Context, send func(port uint16) error, firstPort uint16) (span, bool, error) {
	for i := uint16(0); send != nil && i < volley; i++ {
		if err := s.suspect.prober.bucket.take(ctx, false); err != nil {
			return span{}, false, err
		}
		if err := send(firstPort + i); err != nil {
			return span{}, false, err
		}
	}
	if err := sleep(ctx, s.wait); err != nil {
		return span{}, false, err
	}
	before := s.last
	ok, err := s.readID(ctx)
	return span{float64(s.last.id - before.id - 1), s.last.sent.Sub(before.sent).Seconds()}, ok && s.last.id != before.id, err
}

func (s *scanner) sendDirect(port uint16) error {
	out := s.suspect.header(message.MaxHops)
	out.from = s.reflector.to
	return s.suspect.write(out.segment(s.port, port, wire.Uint32(random(4)), flagSYN|flagACK, nil))
}

func (s *scanner) sendReflected(port uint16) error {
	out := s.reflector.header(message.MaxHops)
	out.from = s.suspect.to
	return s.reflector.write(out.syn(port, s.port))
}

// judge looks for the volleys in what is left once the suspect's own traffic is taken off.
func judge(quiet, direct, reflected []span) message.Reflection {
	rates := message.Map(quiet, func(s span) float64 { return s.advance / s.seconds })
	slices.Sort(rates)
	shows := func(spans []span, packets float64) bool {
		misses := 0
		for _, s := range spans {
			if math.Abs(s.advance-rates[len(rates)/2]*s.seconds-packets) > volley/3 {
				misses++
			}
		}
		return misses <= 1
	}
	switch {
	case !shows(quiet, 0) || !shows(direct, volley):
	case shows(reflected, volley):
		return message.Reached
	case shows(reflected, 0):
		return message.Diverted
	}
	return ""
}
