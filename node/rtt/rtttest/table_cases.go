package rtttest

import (
	"cmp"
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/node/rtt"
	"outrider/node/rtt/capture"
)

// smallTable is the size at which every engine's replacement is exactly least-recently-used.
const smallTable = 6

// traffic builds frames out of order.
type traffic []Frame

func (tr *traffic) send(at time.Duration, from, to netip.AddrPort, flags capture.Flags, seq, ack uint32, payload int) {
	*tr = append(*tr, Segment{Src: from, Dst: to, Flags: flags, Seq: seq, Ack: ack, Payload: payload}.Frame(at))
}

// handshake gives one sample, at time at.
func (tr *traffic) handshake(at, sample time.Duration, home, remote netip.AddrPort) {
	tr.send(at-sample, home, remote, capture.SYN, 0, 0, 0)
	tr.send(at, remote, home, capture.SYN|capture.ACK, 0, 1, 0)
}

func (tr *traffic) sorted() []Frame {
	slices.SortStableFunc(*tr, func(a, b Frame) int { return cmp.Compare(a.At, b.At) })
	return *tr
}

func (f family) client(n int) netip.AddrPort { return netip.AddrPortFrom(f.inside, uint16(1000+n)) }
func server(addr netip.Addr) netip.AddrPort  { return netip.AddrPortFrom(addr, 443) }

func minima(windows []rtt.Window) []time.Duration {
	var all []time.Duration
	for _, w := range windows {
		all = append(all, w.Min)
	}
	return all
}

func testWindows(t *testing.T, f family, engine Engine) {
	samples := [][2]int{ // when, and how long, in milliseconds
		{100, 25}, {110, 21}, {120, 24}, {130, 23}, {140, 22}, {199, 26}, {200, 27}, // closed by time
		{210, 31}, {400, 30}, {600, 32}, {800, 33}, {1000, 34}, // stretched
		{1010, 44}, {1020, 43}, {1030, 42}, {1040, 41}, {1110, 40}, // least in the closing sample
		{1120, 9}, {1130, 9}, {1140, 9}, {5000, 9}, // never full
	}
	var tr traffic
	peer := server(f.remoteAt(0))
	for i, s := range samples {
		remote := server(f.remote)
		if s[0] == 200 {
			remote = peer
		}
		tr.handshake(time.Duration(s[0])*ms, time.Duration(s[1])*ms, f.client(i), remote)
	}
	window := func(start, end, least time.Duration, samples int, peer netip.AddrPort) rtt.Window {
		return rtt.Window{Pair: f.pair(), Start: Epoch.Add(start), End: Epoch.Add(end), Min: least, Samples: samples, Peer: peer, TTL: usualTTL}
	}
	Equal(t, "windows", engine(t, Config(), tr.sorted()).Windows, []rtt.Window{
		window(100*ms, 200*ms, 21*ms, 7, peer),
		window(210*ms, 1000*ms, 30*ms, 5, server(f.remote)),
		window(1010*ms, 1110*ms, 40*ms, 5, server(f.remote)),
	})
}

func testPairs(t *testing.T, f family, engine Engine) {
	inNarrow := netip.AddrPortFrom(f.narrow.Addr().Next(), 1000)
	var tr traffic
	for i := range 2 {
		at := time.Duration(100+100*i) * ms
		tr.handshake(at, 10*ms, f.client(i), server(f.remote))
		tr.handshake(at+ms, 20*ms, f.client(i), server(f.remoteAt(1)))
		tr.handshake(at+2*ms, 30*ms, inNarrow, netip.AddrPortFrom(f.remote, uint16(1+i)))
		tr.handshake(at+3*ms, 1*ms, f.client(i), inNarrow)                   // within home
		tr.handshake(at+4*ms, 2*ms, server(f.remoteAt(2)), server(f.remote)) // passing through
	}
	cfg := Config()
	cfg.MinSamples = 2
	// Neither host bits nor a repeat make another home.
	cfg.Home = append(cfg.Home, netip.PrefixFrom(f.inside, f.home.Bits()))
	got := engine(t, cfg, tr.sorted())
	var pairs []rtt.Pair
	for _, w := range got.Windows {
		pairs = append(pairs, w.Pair)
	}
	Equal(t, "pairs", pairs, []rtt.Pair{f.pair(), {Home: f.home, Remote: rtt.RemotePrefix(f.remoteAt(1))}, {Home: f.narrow, Remote: f.pair().Remote}})
	Equal(t, "minima", minima(got.Windows), []time.Duration{10 * ms, 20 * ms, 30 * ms})
	Equal(t, "packets", got.Stats.Packets, 12)
}

func testFlowTable(t *testing.T, f family, engine Engine) {
	const start = 10 * time.Second
	remote := server(f.remote)
	var tr traffic
	tr.send(0, remote, f.client(99), capture.ACK, 1, 1, 0)
	for i := range smallTable + 1 { // the last evicts the first
		tr.send(start+time.Duration(i)*ms, f.client(i), remote, capture.ACK, 1, 1, 100)
	}
	tr.send(start+21*ms, remote, f.client(1), capture.ACK, 1, 101, 0)
	// The first comes back, evicting the third, with a retransmission that it cannot know for one.
	tr.send(start+200*ms, f.client(0), remote, capture.ACK, 1, 1, 100)
	tr.send(start+201*ms, remote, f.client(0), capture.ACK, 1, 101, 0)
	tr.send(start+202*ms, remote, f.client(2), capture.ACK, 1, 101, 0)
	// Flows long idle make way without counting.
	tr.handshake(start+time.Hour, 30*ms, f.client(50), remote)

	cfg := eachSample()
	cfg.MaxFlows = smallTable
	got := engine(t, cfg, tr.sorted())
	Equal(t, "samples", minima(got.Windows), []time.Duration{20 * ms, 30 * ms})
	Equal(t, "evictions", got.Stats.FlowEvictions, 2)
}

func testFlood(t *testing.T, f family, engine Engine) {
	const flood = 200
	for established, evictions := range map[int]uint64{smallTable - 2: flood - 2, smallTable: flood} {
		remote := server(f.remote)
		var tr traffic
		var want []time.Duration
		for i := range established {
			tr.handshake(20*ms, 20*ms, f.client(i), remote)
			tr.send(30*ms, f.client(i), remote, capture.ACK, 1, 1, 100)
			tr.send(180*ms, remote, f.client(i), capture.ACK, 1, 101, 0)
			want = slices.Concat([]time.Duration{20 * ms}, want, []time.Duration{150 * ms})
		}
		for i := range flood {
			at, source := 40*ms+time.Duration(i)*100*time.Microsecond, server(f.remoteAt(1+i))
			tr.send(at, source, f.client(80), capture.SYN, 0, 0, 0)
			tr.send(at, f.client(80), source, capture.SYN|capture.ACK, 0, 1, 0)
		}
		cfg := eachSample()
		cfg.MaxFlows = smallTable
		got := engine(t, cfg, tr.sorted())
		Equal(t, "samples", minima(got.Windows), want)
		Equal(t, "evictions", got.Stats.FlowEvictions, evictions)
	}
}

func testPrefixTable(t *testing.T, f family, engine Engine) {
	var tr traffic
	for i := range smallTable + 1 { // the last evicts the first
		tr.handshake(time.Duration(100+i)*ms, time.Duration(10+i)*ms, f.client(0), server(f.remoteAt(i)))
	}
	// An unanswered prefix evicts none that is being measured.
	silent := server(f.remoteAt(20))
	tr.send(110*ms, f.client(0), silent, capture.SYN, 0, 0, 0)
	tr.send(210*ms, f.client(0), silent, capture.SYN, 0, 0, 0)
	tr.handshake(300*ms, 50*ms, f.client(1), server(f.remoteAt(1)))
	tr.handshake(310*ms, 50*ms, f.client(1), server(f.remoteAt(0)))
	tr.handshake(410*ms, 60*ms, f.client(2), server(f.remoteAt(0)))

	cfg := Config()
	cfg.MinSamples, cfg.MaxPrefixes = 2, smallTable
	got := engine(t, cfg, tr.sorted())
	Equal(t, "minima", minima(got.Windows), []time.Duration{11 * ms, 50 * ms})
	Equal(t, "evictions", got.Stats.PrefixEvictions, 3)
}
