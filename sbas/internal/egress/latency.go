package egress

import (
	"math"
	"net/netip"
	"slices"
	"time"
)

const (
	maxBlocks = 256
	// This many hosts of a block are tried to find one that answers.
	maxTried = 16
	// A block is measured for this long after traffic to it was last reported.
	blockLifetime = 5 * time.Minute
	// A time is the median of up to window echoes, and needs at least quorum.
	window, quorum = 5, 3
	latencyMargin  = 5 * time.Millisecond
	// Lost is the time of an echo that got no answer.
	Lost = time.Duration(math.MaxInt64)
)

// Echo is one probe of a host through one PoP.
type Echo struct {
	Host netip.Addr
	Via  PoP
	RTT  time.Duration
}

// Meter turns echoes into a verdict for each /24 or /48. It does no I/O, and is not safe for concurrent use.
type Meter struct {
	pops   int
	blocks map[netip.Prefix]*block
}

type block struct {
	host     netip.Addr
	tried    []netip.Addr
	reported time.Time
	samples  [][]time.Duration // by PoP
	fastest  []PoP
	// silent is set when the host has answered through no PoP for a whole window.
	silent bool
}

// NewMeter returns a meter for that many PoPs.
func NewMeter(pops int) *Meter { return &Meter{pops: pops, blocks: map[netip.Prefix]*block{}} }

func blockOf(host netip.Addr) netip.Prefix {
	if host.Is4() {
		return netip.PrefixFrom(host, 24).Masked()
	}
	return netip.PrefixFrom(host, 48).Masked()
}

// Plan takes the hosts that traffic goes to, and returns the next round of echoes.
func (m *Meter) Plan(hosts []netip.Addr, candidates func(netip.Addr) []PoP, now time.Time) []Echo {
	for _, host := range hosts {
		b := m.blocks[blockOf(host)]
		if b == nil && len(m.blocks) >= maxBlocks {
			continue
		}
		if b == nil {
			b = &block{silent: true}
			m.blocks[blockOf(host)] = b
		}
		if b.silent && !slices.Contains(b.tried, host) && len(b.tried) < maxTried {
			*b = block{host: host, tried: append(b.tried, host), samples: make([][]time.Duration, m.pops)}
		}
		b.reported = now
	}
	var echoes []Echo
	for prefix, b := range m.blocks {
		if now.Sub(b.reported) > blockLifetime {
			delete(m.blocks, prefix)
			continue
		}
		pops := candidates(b.host)
		for pop := range PoP(m.pops) {
			if slices.Contains(pops, pop) {
				echoes = append(echoes, Echo{b.host, pop, Lost})
			} else {
				b.samples[pop] = nil
			}
		}
	}
	return echoes
}

// Judge takes the round that Plan gave, with its times, and returns all verdicts. A PoP through which
// no block of a family answers also gets a verdict on that whole family.
func (m *Meter) Judge(echoes []Echo) map[netip.Prefix]Verdict {
	for _, echo := range echoes {
		samples := &m.blocks[blockOf(echo.Host)].samples[echo.Via]
		*samples = append((*samples)[max(0, len(*samples)-window+1):], echo.RTT)
	}
	verdicts := map[netip.Prefix]Verdict{}
	for prefix, b := range m.blocks {
		if verdict := b.judge(); len(verdict.Fastest) > 0 {
			verdicts[prefix] = verdict
		}
	}
	for _, family := range everything {
		if dropping := m.droppingAll(family, verdicts); len(dropping) > 0 {
			verdicts[family] = Verdict{Dropping: dropping}
		}
	}
	return verdicts
}

// droppingAll leaves out Local, where unmeasured destinations stay.
func (m *Meter) droppingAll(family netip.Prefix, verdicts map[netip.Prefix]Verdict) (dropping []PoP) {
	for pop := Local + 1; int(pop) < m.pops; pop++ {
		var drops, delivers bool
		for prefix, verdict := range verdicts {
			if family.Overlaps(prefix) {
				drops = drops || slices.Contains(verdict.Dropping, pop)
				delivers = delivers || slices.Contains(verdict.Fastest, pop)
			}
		}
		if drops && !delivers {
			dropping = append(dropping, pop)
		}
	}
	return dropping
}

func (b *block) judge() Verdict {
	var (
		verdict Verdict
		times   = make([]time.Duration, len(b.samples))
		full    bool
	)
	for i, samples := range b.samples {
		pop := PoP(i)
		if times[pop] = Lost; len(samples) >= quorum {
			times[pop] = slices.Sorted(slices.Values(samples))[len(samples)/2]
		}
		full = full || len(samples) == window
		switch {
		case times[pop] != Lost && !slices.Contains(b.fastest, pop):
			b.fastest = append(b.fastest, pop)
		case times[pop] == Lost && len(samples) >= quorum:
			verdict.Dropping = append(verdict.Dropping, pop)
		}
	}
	b.fastest = slices.DeleteFunc(b.fastest, func(pop PoP) bool { return times[pop] == Lost })
	Reorder(b.fastest, times, latencyMargin)
	// To leave takes the margin, and to come back only a draw.
	if i := slices.Index(b.fastest, Local); i > 0 && times[Local] <= times[b.fastest[0]] {
		b.fastest = slices.Insert(slices.Delete(b.fastest, i, i+1), 0, Local)
	}
	b.silent = full && len(b.fastest) == 0
	if len(b.fastest) > 0 {
		b.tried = append(b.tried[:0], b.host)
	}
	verdict.Fastest = slices.Clone(b.fastest)
	return verdict
}
