package traffic

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"sync"
	"time"
)

// TrickleInterval is the time between two datagrams of a Trickle.
const TrickleInterval = 10 * time.Millisecond

// Trickle is a steady stream of datagrams. Unlike TCP it never backs off, so it shows just when a path is open.
type Trickle struct {
	client, server *net.UDPConn

	mu       sync.Mutex
	arrivals []time.Time
	sent     []datagram // by the number that each carries
}

type datagram struct {
	sent, arrived time.Time
	punctual      bool // the machine let it leave on time
}

// OpenTrickle opens both ends. Run closes them.
func OpenTrickle(p Path) (*Trickle, error) {
	t, server := &Trickle{}, net.UDPAddrFromAddrPort(p.Server)
	if err := p.To.Do(func() (err error) { t.server, err = net.ListenUDP("udp", server); return err }); err != nil {
		return nil, err
	}
	if err := p.From.Do(func() (err error) {
		t.client, err = net.DialUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(p.Client, 0)), server)
		return err
	}); err != nil {
		_ = t.server.Close()
		return nil, err
	}
	return t, nil
}

// Run sends until ctx ends.
func (t *Trickle) Run(ctx context.Context) error {
	var receiver sync.WaitGroup
	defer receiver.Wait()
	defer t.server.Close()
	defer t.client.Close()
	receiver.Go(func() {
		for buffer := make([]byte, 4); ; {
			if _, err := t.server.Read(buffer); err != nil {
				return
			}
			t.mu.Lock()
			now := time.Now()
			t.arrivals = append(t.arrivals, now)
			if number := int(binary.BigEndian.Uint32(buffer)); number < len(t.sent) {
				t.sent[number].arrived = now
			}
			t.mu.Unlock()
		}
	})
	for ctx.Err() == nil {
		// A stalled sender leaves datagrams out. It never catches up.
		due := time.Now().Truncate(TrickleInterval).Add(TrickleInterval)
		time.Sleep(time.Until(due))
		t.mu.Lock()
		number := uint32(len(t.sent))
		t.sent = append(t.sent, datagram{sent: time.Now(), punctual: time.Since(due) < TrickleInterval/2})
		t.mu.Unlock()
		_, _ = t.client.Write(binary.BigEndian.AppendUint32(nil, number)) // a datagram that is refused shows as a gap
	}
	return nil
}

// Outage is what became of the datagrams sent since some time.
type Outage struct {
	// Gap is the longest wait for an arrival.
	Gap time.Duration
	// Lost counts those that a later one has overtaken, and Punctual those of them that left on time.
	Lost, Punctual int
	// Since counts the arrivals after the last loss. It is zero if the latest arrival is not recent.
	Since int
}

// OutageSince looks at the datagrams sent after a time.
func (t *Trickle) OutageSince(start time.Time) Outage {
	t.mu.Lock()
	defer t.mu.Unlock()
	return outage(t.sent, start)
}

func outage(sent []datagram, start time.Time) (o Outage) {
	const inFlight = 20 // this many may be on their way
	previous, missing, punctual := start, 0, 0
	for _, d := range sent {
		switch {
		case d.sent.Before(start):
		case d.arrived.IsZero():
			missing++
			if d.punctual {
				punctual++
			}
		default:
			if missing > 0 {
				o.Lost, o.Punctual, o.Since = o.Lost+missing, o.Punctual+punctual, 0
			}
			o.Gap, o.Since = max(o.Gap, d.arrived.Sub(previous)), o.Since+1
			previous, missing, punctual = d.arrived, 0, 0
		}
	}
	if missing > inFlight {
		o.Since = 0
	}
	return o
}

// Around returns the last arrival before a time and the first after it. Either may be zero.
func (t *Trickle) Around(at time.Time) (before, after time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, arrival := range t.arrivals {
		if arrival.After(at) {
			return before, arrival
		}
		before = arrival
	}
	return before, time.Time{}
}
