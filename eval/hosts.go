package eval

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"outrider/internal/fingerprint"
)

// The SYN-ACKs of some systems. Only the first two hide their IP IDs and clocks, as current Linux does.
var (
	currentStacks = []fingerprint.Port{
		{Number: 443, Open: true, TTL: 64, Scale: 7, Window: 65160, Options: "\x02\x04\x08\x01\x03"},
		{Number: 443, Open: true, TTL: 64, Scale: 9, Window: 43440, Options: "\x02\x04\x08\x01\x03"},
	}
	oldStacks = []fingerprint.Port{
		{Number: 443, Open: true, TTL: 128, Scale: 8, Window: 8192, Options: "\x02\x01\x03\x04\x08"},
		{Number: 443, Open: true, TTL: 64, Scale: 6, Window: 65535, Options: "\x02\x01\x03\x04\x08"},
	}
)

const (
	poolSize        = 3
	samplesPerPrint = 4
	sampleSpacing   = 50 * time.Millisecond
)

// host is one machine.
type host struct {
	stack fingerprint.Port
	old   bool
	// clock and id are an old stack's counters at the epoch; it sends packetRate packets a second.
	clock, id  uint32
	packetRate float64
	key        uint64
	trusted    bool
}

func newHost(random *rand.Rand) host {
	h := host{stack: pick(random, currentStacks), key: random.Uint64(), trusted: true}
	if h.old = chance(random, oldStackShare); h.old {
		h.stack = pick(random, oldStacks)
	}
	return h.clone(random)
}

// clone returns another machine that is set up the same.
func (h host) clone(random *rand.Rand) host {
	h.clock, h.id, h.packetRate = random.Uint32(), random.Uint32(), 50+random.ExpFloat64()*200
	return h
}

// impostor never has the key. A mimic has the stack, and a certificate that it got by means of the hijack.
func (h host) impostor(random *rand.Rand, mimic bool) host {
	other := newHost(random)
	if other.trusted = mimic; mimic {
		other.stack, other.old = h.stack, h.old
	}
	return other
}

// successor is any new machine. Half of them take over the key.
func (h host) successor(random *rand.Rand) host {
	next := newHost(random)
	if chance(random, 0.5) {
		next.key = h.key
	}
	return next
}

// hostPool is the machines behind one address.
type hostPool []host

func newPool(h host, random *rand.Rand, balanced bool) hostPool {
	pool := hostPool{h}
	for balanced && len(pool) < poolSize {
		pool = append(pool, h.clone(random))
	}
	return pool
}

// fingerprint returns what probes learn. A balancer sends all probes of one round to one machine, which is the case that misleads.
func (p hostPool) fingerprint(random *rand.Rand, now time.Time, rtt time.Duration, tls bool) fingerprint.Print {
	seen := fingerprint.Print{Time: now}
	if p == nil {
		return seen
	}
	h := pick(random, p)
	seen.EchoTTL, seen.Ports, seen.Asked = h.stack.TTL, []fingerprint.Port{h.stack}, 3*samplesPerPrint
	series := func(offset time.Duration, value func(since time.Duration) uint32) []fingerprint.Sample {
		samples := make([]fingerprint.Sample, samplesPerPrint)
		for i := range samples {
			at := time.Duration(2*i)*(rtt+sampleSpacing) + offset
			samples[i] = fingerprint.Sample{At: at, RTT: rtt, Value: value(now.Sub(epoch) + at + rtt/2)}
		}
		return samples
	}
	counter := func(since time.Duration) uint32 { return (h.id + uint32(since.Seconds()*h.packetRate)) & 0xffff }
	echoID, tcpID, clock := counter, counter, func(since time.Duration) uint32 { return h.clock + uint32(since/(10*time.Millisecond)) }
	if !h.old {
		echoID, tcpID = func(time.Duration) uint32 { return random.Uint32() & 0xffff }, func(time.Duration) uint32 { return 0 }
		clock = func(time.Duration) uint32 { return random.Uint32() }
	}
	seen.EchoIDs, seen.TCPIDs, seen.TCPClock = series(0, echoID), series(rtt+sampleSpacing, tcpID), series(rtt+sampleSpacing, clock)
	// Every host's time of day is right.
	seen.ICMPClock = series(0, func(since time.Duration) uint32 { return uint32(since.Milliseconds()) })
	if tls {
		binary.BigEndian.PutUint64(seen.Key[:], h.key)
		seen.Trusted = h.trusted
	}
	return seen
}
