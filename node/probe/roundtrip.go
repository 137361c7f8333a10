package probe

import (
	"context"
	"net/netip"
	"time"

	"outrider/internal/message"
)

const (
	// A ping is a few echoes, of which the fastest counts: one may be lost or queued.
	pingEchoes = 3
	echoGap    = 10 * time.Millisecond
	// synResend is when a host sends its SYN-ACK again. A later one may be a repeat.
	synResend = time.Second
)

// Ping returns the shortest round trip of a few echoes, or zero without an
// answer in time. Like PingOnce and Connect, it goes before other probes.
func (p *Prober) Ping(ctx context.Context, to netip.Addr, way Way, timeout time.Duration) (time.Duration, error) {
	return p.roundTrip(ctx, to, way, timeout, pingEchoes, p.echo)
}

// PingOnce is Ping with a single echo.
func (p *Prober) PingOnce(ctx context.Context, to netip.Addr, way Way, timeout time.Duration) (time.Duration, error) {
	return p.roundTrip(ctx, to, way, timeout, 1, p.echo)
}

// Connect times the answer to a TCP SYN, or returns zero. A refusal is an answer too.
func (p *Prober) Connect(ctx context.Context, peer netip.AddrPort, way Way, timeout time.Duration) (time.Duration, error) {
	return p.roundTrip(ctx, peer.Addr(), way, min(timeout, synResend), 1, func(out packet) packet { return out.syn(p.nextPort(), peer.Port()) })
}

func (p *Prober) echo(out packet) packet { return out.echo(p.ports[0]) }

func (p *Prober) roundTrip(ctx context.Context, to netip.Addr, way Way, timeout time.Duration, probes int, build func(packet) packet) (best time.Duration, err error) {
	e, err := p.begin(to, way)
	if err != nil {
		return 0, err
	}
	defer e.forget()
	e.urgent = true
	for i := 0; i < probes && err == nil; i++ {
		if err = sleep(ctx, time.Duration(min(i, 1))*echoGap); err == nil {
			err = e.send(ctx, i, message.MaxHops, build)
		}
	}
	if err != nil {
		return 0, err
	}
	deadline := time.Now().Add(timeout)
	for range probes {
		r, err := e.next(ctx, deadline)
		if best == 0 && err != nil {
			return 0, err
		}
		if r.outcome == silent {
			break
		}
		if r.outcome == answered && r.rtt <= timeout && (best == 0 || r.rtt < best) {
			// An answer that is later than this cannot be the fastest.
			best, deadline = r.rtt, e.flights[probes-1].sent.Add(r.rtt)
		}
	}
	return best, nil
}

// Meter measures the round trip to one endpoint again and again. It is not safe for concurrent use.
type Meter struct {
	prober *Prober
	way    Way
	// tcpWorks saves waiting for ICMP where only TCP was answered last time.
	tcpWorks bool
}

// Meter returns a Meter that tries ICMP first.
func (p *Prober) Meter(way Way) *Meter { return &Meter{prober: p, way: way} }

// Measure returns the round trip to a peer, or zero if neither ICMP nor TCP is answered within timeout each.
func (m *Meter) Measure(ctx context.Context, peer netip.AddrPort, timeout time.Duration) (time.Duration, error) {
	if !m.tcpWorks {
		if rtt, err := m.prober.Ping(ctx, peer.Addr(), m.way, timeout); rtt > 0 || err != nil {
			return rtt, err
		}
	}
	rtt, err := m.prober.Connect(ctx, peer, m.way, timeout)
	m.tcpWorks = rtt > 0
	return rtt, err
}
