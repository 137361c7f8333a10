// Package software is the RTT engine for captures. Sampler is the pure part;
// ReadCaptures feeds it from files.
package software

import (
	"net/netip"
	"time"

	"outrider/node/rtt"
	"outrider/node/rtt/capture"
)

// Direction is where a segment goes, seen from the home prefixes.
type Direction uint8

// The results of Sampler.Segment.
const (
	Outbound Direction = iota
	Inbound
	Internal // from home to home
	Transit  // neither end is at home
)

// Sampler turns TCP segments into windows. It is not safe for concurrent use.
type Sampler struct {
	// OnSample, if set, is given every sample with the remote address that gave it.
	OnSample func(remote capture.Addr, sample time.Duration)

	cfg    rtt.Config
	emit   func(rtt.Window)
	homes  *homes
	flows  *table[flowKey, flow]
	pairs  *table[pairKey, window]
	policy markPolicy
	stats  rtt.Stats

	latest     int64 // the highest time seen; windows and tables go by it, so they never run backwards
	blindUntil int64
	epoch      uint32
}

// The keys have no padding, so that maps hash them in one step.
type (
	flowKey struct {
		home, remote capture.Addr
		ports        uint64
	}
	pairKey struct{ home, remote uint64 }
)

type window struct {
	start       int64
	min         time.Duration
	samples     int
	retransmits uint64
}

// NewSampler returns a Sampler that calls emit, unless it is nil, with each closed window.
func NewSampler(cfg rtt.Config, emit func(rtt.Window)) (*Sampler, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	return &Sampler{
		cfg:    cfg,
		emit:   emit,
		homes:  newHomes(cfg.Home),
		flows:  newTable[flowKey, flow](cfg.MaxFlows),
		pairs:  newTable[pairKey, window](cfg.MaxPrefixes),
		policy: markPolicy{spacing: int64(cfg.Spacing()), spare: spareMarks},
		latest: -2 * int64(rtt.IdleTime),
	}, nil
}

// ThinLikeKernel times only as many segments of a flow as the eBPF engine can,
// so that the two give the same samples. Call it before the first segment.
func (s *Sampler) ThinLikeKernel() { s.policy.spare = 0 }

// Tick says that the link was being watched at now, in Unix nanoseconds.
// Segment implies it; call it for the packets that are not TCP.
func (s *Sampler) Tick(now int64) {
	if now-s.latest > int64(rtt.IdleTime) { // the start, or so long a gap that flows are forgotten
		s.blindUntil = now + int64(rtt.BlindTime)
	}
	s.latest = max(s.latest, now)
}

// ClockJumped says that times before and after this call cannot be compared.
func (s *Sampler) ClockJumped() { s.epoch++ }

// Segment takes the segment that passed at now, in Unix nanoseconds.
func (s *Sampler) Segment(now int64, seg *capture.Segment) Direction {
	s.Tick(now)
	srcHome, fromHome := s.homes.find(seg.Src)
	dstHome, toHome := s.homes.find(seg.Dst)
	switch {
	case fromHome && toHome:
		return Internal
	case fromHome:
		s.outbound(now, seg, srcHome)
		return Outbound
	case toHome:
		s.inbound(now, seg, dstHome)
		return Inbound
	}
	return Transit
}

func (s *Sampler) outbound(now int64, seg *capture.Segment, home int32) {
	s.stats.Packets++
	if seg.Flags&capture.RST != 0 {
		return
	}
	key := flowKey{seg.Src, seg.Dst, uint64(seg.SrcPort)<<16 | uint64(seg.DstPort)}
	e := s.flows.entries[key]
	switch {
	case e == nil:
		blind := s.latest < max(s.blindUntil, s.flows.lostAt+int64(rtt.BlindTime))
		if e = s.flows.add(key, s.latest, seg.Flags&capture.SYN != 0); e == nil {
			return
		}
		e.value.start(seg, blind, &s.policy)
	case e.value.foreign(seg):
		e.proven = false
		e.value.start(seg, true, &s.policy)
	}
	if !s.use(e, now).sent(seg, now, &s.policy) {
		return
	}
	s.stats.Retransmits++
	if w := s.window(home, seg.Dst, false); w != nil {
		w.retransmits++
	}
}

// inbound makes no state, so nothing from outside can fill a table by itself.
func (s *Sampler) inbound(now int64, seg *capture.Segment, home int32) {
	s.stats.Packets++
	e := s.flows.entries[flowKey{seg.Dst, seg.Src, uint64(seg.DstPort)<<16 | uint64(seg.SrcPort)}]
	if e == nil || !e.value.answers(seg) {
		return
	}
	e.proven = true
	if sample := s.use(e, now).received(seg, now); sample > 0 {
		s.record(sample, seg, home)
	}
}

func (s *Sampler) use(e *entry[flowKey, flow], now int64) *flow {
	s.flows.touch(e, s.latest)
	f := &e.value
	if f.epoch != s.epoch {
		f.epoch = s.epoch
		f.data.clear()
		f.echoes.clear()
	}
	f.expire(now)
	return f
}

func (s *Sampler) record(sample time.Duration, reply *capture.Segment, home int32) {
	s.stats.Samples++
	if s.OnSample != nil {
		s.OnSample(reply.Src, sample)
	}
	w := s.window(home, reply.Src, true)
	if w.samples == 0 {
		w.start, w.min = s.latest, sample
	}
	w.min = min(w.min, sample)
	w.samples++
	if w.samples < s.cfg.MinSamples || s.latest-w.start < int64(s.cfg.Window.Truncate(time.Microsecond)) {
		return
	}
	s.stats.Windows++
	if s.emit != nil {
		peer := reply.Src.Netip()
		s.emit(rtt.Window{
			Pair:  rtt.Pair{Home: s.homes.prefixes[home], Remote: rtt.RemotePrefix(peer)},
			Start: time.Unix(0, w.start), End: time.Unix(0, s.latest),
			Min: w.min, Samples: w.samples,
			Peer: netip.AddrPortFrom(peer, reply.SrcPort), TTL: reply.TTL,
		})
	}
	w.samples = 0
}

// window returns a pair's open window. Without a reply it may find no room, and returns nil.
func (s *Sampler) window(home int32, remote capture.Addr, replied bool) *window {
	key := pairKey{uint64(home), prefixKey(remote)}
	e := s.pairs.entries[key]
	if e == nil {
		if e = s.pairs.add(key, s.latest, !replied); e == nil {
			return nil
		}
		e.value = window{}
	}
	e.proven = e.proven || replied
	s.pairs.touch(e, s.latest)
	return &e.value
}

// prefixKey numbers the /24s and the /48s apart.
func prefixKey(addr capture.Addr) uint64 {
	if addr.Is4() {
		return 1<<63 | addr.Lo>>(32-rtt.RemoteBits4)
	}
	return addr.Hi >> (64 - rtt.RemoteBits6)
}

// Retransmits is as in rtt.Engine.
func (s *Sampler) Retransmits(p rtt.Pair) uint64 {
	var count uint64
	for id, home := range s.homes.prefixes {
		if home != p.Home {
			continue
		}
		if e := s.pairs.entries[pairKey{uint64(id), prefixKey(capture.AddrFrom(p.Remote.Addr()))}]; e != nil {
			count += e.value.retransmits
		}
	}
	return count
}

// Stats counts the work so far.
func (s *Sampler) Stats() rtt.Stats {
	stats := s.stats
	stats.FlowEvictions, stats.PrefixEvictions = s.flows.evictions, s.pairs.evictions
	return stats
}
