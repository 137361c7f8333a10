package probe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"outrider/internal/message"
)

// linger is how long a late SYN-ACK still gets its reset. It covers the host's first repeats.
const linger = 5 * time.Second

// key finds a probe by the random number in the first eight bytes of its payload.
type key struct {
	to       netip.Addr
	protocol uint8
	nonce    uint32
}

func keyOf(p packet) key {
	if p.protocol == unix.IPPROTO_TCP {
		return key{p.to, p.protocol, wire.Uint32(p.payload[4:])}
	}
	return key{p.to, p.protocol, uint32(wire.Uint16(p.payload[6:]))}
}

// flight is a probe that awaits its reply.
type flight struct {
	packet
	exchange *exchange
	tag      int
	sent     time.Time
	// abandoned says that nobody waits for this SYN any more. The Prober's lock guards it.
	abandoned bool
}

type outcome uint8

const (
	silent outcome = iota
	// expired and refused are a router's: the TTL ran out, or there is no way on.
	expired
	refused
	// rejected is an ICMP error from the target itself, and answered its proper reply.
	rejected
	answered
)

func (o outcome) reached() bool { return o >= rejected }

type reply struct {
	packet
	outcome outcome
	tag     int
	sent    time.Time
	rtt     time.Duration
}

// accepts reports whether the reply is a SYN-ACK.
func (r reply) accepts() bool {
	return r.protocol == unix.IPPROTO_TCP && r.payload[13]&(flagSYN|flagRST) == flagSYN
}

// exchange is one caller's probes to one host. It is not safe for concurrent use.
type exchange struct {
	prober   *Prober
	outlet   *outlet
	marked   bool
	from, to netip.Addr
	urgent   bool
	replies  chan reply
	flights  []*flight
}

func checkHost(to netip.Addr) error {
	if !to.IsGlobalUnicast() && !to.IsLoopback() || to.Zone() != "" {
		return fmt.Errorf("cannot probe %s: it is not a routable address of one host", to)
	}
	return nil
}

func (p *Prober) begin(to netip.Addr, way Way) (*exchange, error) {
	to = to.Unmap()
	if err := checkHost(to); err != nil {
		return nil, err
	}
	f := p.v4
	if to.Is6() {
		f = p.v6
	}
	if f == nil {
		return nil, fmt.Errorf("cannot probe %s: this host has no IPv6", to)
	}
	from, err := f[way].source(to)
	if err != nil {
		return nil, fmt.Errorf("cannot probe %s: %w", to, err)
	}
	return &exchange{prober: p, outlet: &f[way], marked: p.marks[way] != 0, from: from, to: to, replies: make(chan reply, message.MaxHops+8)}, nil
}

// forget gives up on the probes sent so far. The exchange can be used again.
func (e *exchange) forget() {
	p := e.prober
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, f := range e.flights {
		switch k := keyOf(f.packet); {
		case p.pending[k] != f:
		case f.protocol == unix.IPPROTO_TCP:
			f.abandoned = true
			time.AfterFunc(linger, func() {
				p.mu.Lock()
				defer p.mu.Unlock()
				if p.pending[k] == f {
					delete(p.pending, k)
				}
			})
		default:
			delete(p.pending, k)
		}
	}
	e.flights = nil
	for len(e.replies) > 0 {
		<-e.replies
	}
}

// header starts a packet to the host. The kernel would replace an ID of zero.
func (e *exchange) header(ttl int) packet {
	return packet{from: e.from, to: e.to, ttl: uint8(ttl), id: max(1, wire.Uint16(random(2)))}
}

// send waits for a token and sends what build makes. The reply will carry the tag.
func (e *exchange) send(ctx context.Context, tag, ttl int, build func(packet) packet) error {
	p := e.prober
	if err := p.bucket.take(ctx, e.urgent); err != nil {
		return err
	}
	f := &flight{exchange: e, tag: tag}
	for taken := true; taken; {
		f.packet = build(e.header(ttl))
		p.mu.Lock()
		if _, taken = p.pending[keyOf(f.packet)]; !taken {
			f.sent, p.pending[keyOf(f.packet)] = time.Now(), f
		}
		p.mu.Unlock()
	}
	e.flights = append(e.flights, f)
	return e.write(f.packet)
}

func (e *exchange) write(out packet) error {
	e.prober.askedOf(e.to).Add(1)
	if err := e.outlet.write(out); err != nil {
		return fmt.Errorf("cannot probe %s: %w", e.to, errors.Unwrap(err))
	}
	return nil
}

// next returns the next reply, or a silent one at the deadline.
func (e *exchange) next(ctx context.Context, deadline time.Time) (reply, error) {
	select {
	case r := <-e.replies:
		return r, nil
	case <-ctx.Done():
		return reply{}, ctx.Err()
	case <-time.After(time.Until(deadline)):
	}
	select {
	case r := <-e.replies:
		return r, nil
	default:
		return reply{}, ctx.Err()
	}
}

// ask sends one probe all the way, and waits for its reply.
func (e *exchange) ask(ctx context.Context, wait time.Duration, build func(packet) packet) (reply, error) {
	defer e.forget()
	if err := e.send(ctx, 0, message.MaxHops, build); err != nil {
		return reply{}, err
	}
	return e.next(ctx, time.Now().Add(wait))
}

// classify says what a packet would be a reply to, and how to check that against the probe.
func classify(in packet) (k key, o outcome, fits func(sent packet) bool) {
	b := in.payload
	if in.protocol == unix.IPPROTO_TCP {
		if len(b) < tcpHeader || b[13]&flagACK == 0 || b[13]&(flagSYN|flagRST) == 0 {
			return k, silent, nil
		}
		return key{in.from, in.protocol, wire.Uint32(b[8:]) - 1}, answered, func(sent packet) bool {
			return bytes.Equal(b[:2], sent.payload[2:4]) && bytes.Equal(b[2:4], sent.payload[:2])
		}
	}
	if len(b) < shortHeader {
		return k, silent, nil
	}
	is := func(v4, v6 byte) bool { return in.from.Is4() && b[0] == v4 || in.from.Is6() && b[0] == v6 }
	k = key{in.from, in.protocol, uint32(wire.Uint16(b[6:]))}
	switch {
	case is(icmpEchoReply, icmp6EchoReply):
		return k, answered, func(sent packet) bool { return bytes.Equal(b[4:], sent.payload[4:]) }
	case in.from.Is4() && b[0] == icmpTimestampReply && len(b) >= 20:
		return k, answered, func(sent packet) bool {
			return sent.payload[0] == icmpTimestamp && bytes.Equal(b[4:12], sent.payload[4:12])
		}
	case is(icmpExpired, icmp6Expired):
		o = expired
	case is(icmpUnreachable, icmp6Unreachable):
		o = refused
	}
	quoted := parseIP(b[shortHeader:])
	if o == silent || len(quoted.payload) < shortHeader {
		return k, silent, nil
	}
	if o == refused && in.from == quoted.to {
		o = rejected
	}
	return keyOf(quoted), o, quoted.quotes
}

// quotes reports whether an ICMP error repeats at least 32 random bits of a probe, those of its key included.
func (p packet) quotes(sent packet) bool {
	switch {
	case sent.protocol == unix.IPPROTO_TCP:
		return bytes.Equal(p.payload[:shortHeader], sent.payload[:shortHeader])
	case len(p.payload) >= len(sent.payload) && bytes.Equal(p.payload[shortHeader:len(sent.payload)], sent.payload[shortHeader:]):
		return true
	}
	return sent.to.Is4() && p.id == sent.id
}

// deliver hands a packet to the probe that it answers, if any.
func (p *Prober) deliver(in packet, now time.Time) {
	k, o, fits := classify(in)
	if o == silent {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	f := p.pending[k]
	if f == nil || !fits(f.packet) {
		return
	}
	delete(p.pending, k)
	in.payload = bytes.Clone(in.payload)
	r := reply{packet: in, outcome: o, tag: f.tag, sent: f.sent, rtt: max(1, now.Sub(f.sent))}
	if r.accepts() {
		f.reset()
	}
	if f.abandoned {
		return
	}
	select {
	case f.exchange.replies <- r:
	default: // no exchange has this many probes in flight
	}
}

// reset ends the half-open connection of a SYN. The kernel does so too, but
// without the mark, so that its reset may go to another host of that address.
func (f *flight) reset() {
	e := f.exchange
	e.prober.bucket.charge(1)
	if e.marked {
		e.prober.bucket.charge(1)
		from, to, sequence := wire.Uint16(f.payload), wire.Uint16(f.payload[2:]), wire.Uint32(f.payload[4:])
		_ = e.write(e.header(message.MaxHops).segment(from, to, sequence+1, flagRST, nil)) // or the host times it out
	}
}
