package probe

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"outrider/internal/message"
)

// Method is the protocol of a trace.
type Method uint8

// The methods, in the order in which they are tried.
const (
	ICMP Method = iota
	TCP
	UDP
)

func (m Method) String() string { return [...]string{"icmp", "tcp", "udp"}[m] }

const (
	tracePortTCP = 443
	tracePortUDP = 33434
	defaultWait  = time.Second
	// stride is how many more hops are probed at once. As many silent ones end a trace, unless the target answers.
	stride = 5
)

// Hop is a router or the target. It is zero for a silent one.
type Hop struct {
	Address netip.Addr
	RTT     time.Duration
}

// Trace is the way to a host.
type Trace struct {
	// Hops ends with the target if it was Reached, and else with the last router that answered.
	Hops    []Hop
	Reached bool
	// ReplyTTL is what was left of the TTL of the target's answer.
	ReplyTTL int
	Method   Method
}

// TraceHint saves packets and time. The zero value will do.
type TraceHint struct {
	// Method is tried first.
	Method Method
	// Port is for TCP. Zero is 443.
	Port uint16
	// Length is the number of hops last time.
	Length int
	// Wait is how long an answer may take. Zero is a second. Once the
	// target has answered, routers get twice its round trip and a quarter of this.
	Wait time.Duration
}

// After returns the hint for the round after a trace.
func (h TraceHint) After(t Trace) TraceHint {
	if t.Reached {
		h.Method, h.Length = t.Method, len(t.Hops)
	}
	return h
}

// tracer is one trace at work.
type tracer struct {
	*exchange
	TraceHint
	// seen has the replies by TTL.
	seen [message.MaxHops + 1]reply
	// scouts has the replies to probes that went all the way, by Method.
	scouts [UDP + 1]reply
}

// Trace finds the routers on the way to a host. All its probes of one method
// are one flow, the same in every call. It falls back to another method if
// only that reaches the host.
//
// A router that was asked too often of late is left alone, and its hop is taken
// from a recent trace, provided that all else about the path is as it was.
func (p *Prober) Trace(ctx context.Context, to netip.Addr, way Way, hint TraceHint) (Trace, error) {
	e, err := p.begin(to, way)
	if err != nil {
		return Trace{}, err
	}
	hint.Port, hint.Wait = cmp.Or(hint.Port, tracePortTCP), cmp.Or(hint.Wait, defaultWait)
	hint.Method, hint.Length = min(hint.Method, UDP), min(max(hint.Length, 0), message.MaxHops)
	t := &tracer{exchange: e, TraceHint: hint}
	if err := t.run(ctx, way); err != nil {
		return Trace{}, err
	}
	return t.result(), nil
}

func (t *tracer) flow(way Way) flow { return flow{t.to, way, t.Method, t.Port} }

func (t *tracer) run(ctx context.Context, way Way) error {
	memory := &t.prober.memory
	last := memory.recall(t.flow(way), time.Now())
	var ttls, spared []int
	for ttl := 1; ttl <= t.Length; ttl++ {
		if len(last) == t.Length+1 && !memory.mayAsk(last[ttl], time.Now()) {
			spared = append(spared, ttl)
		} else {
			ttls = append(ttls, ttl)
		}
	}
	if err := t.wave(ctx, ttls, false); err != nil {
		return err
	}
	if !t.matches(last) || movedFar(last[len(last)-1].rtt, t.seen[t.length()].rtt) {
		method := t.Method
		if err := t.explore(ctx, spared); err != nil {
			return err
		}
		if t.Method != method || !t.matches(last) {
			last = nil
			if err := t.retry(ctx); err != nil {
				return err
			}
		}
	}
	path := t.seen[:t.length()+1]
	memory.charge(path, time.Now())
	for ttl := range last {
		if path[ttl].outcome == silent && time.Since(last[ttl].sent) < hopLife {
			path[ttl] = last[ttl]
		}
	}
	memory.remember(t.flow(way), path, time.Now())
	return nil
}

// movedFar reports whether a round trip has changed by more than jitter would: a path as long as the last may still be another.
func movedFar(before, now time.Duration) bool {
	return (now - before).Abs() > max(10*time.Millisecond, before/4)
}

// matches reports whether the path ends as the last did, and no router says otherwise.
func (t *tracer) matches(last []reply) bool {
	n := t.length()
	if n == 0 || len(last) != n+1 || t.seen[n].outcome != last[n].outcome || t.seen[n].ttl != last[n].ttl {
		return false
	}
	for ttl, r := range t.seen[:n+1] {
		if r.outcome != silent && last[ttl].outcome != silent && r.from != last[ttl].from {
			return false
		}
	}
	return t.seen[n].outcome.reached()
}

// explore probes the given hops and goes on to the end of the path.
func (t *tracer) explore(ctx context.Context, ttls []int) error {
	for probed, scouted := t.Length, false; ; scouted = true {
		_, ended := t.end()
		goOn := t.scouts[t.Method].outcome.reached() || probed-t.length() < stride
		if !ended && goOn {
			for range min(stride, message.MaxHops-probed) {
				probed++
				ttls = append(ttls, probed)
			}
		}
		scout := !scouted && !t.seen[t.length()].outcome.reached()
		if len(ttls) == 0 && !scout {
			return nil
		}
		if err := t.wave(ctx, ttls, scout); err != nil {
			return err
		}
		ttls = nil
		if t.seen[t.length()].outcome.reached() || t.scouts[t.Method].outcome.reached() {
			continue
		}
		for method, r := range t.scouts {
			if r.outcome.reached() {
				// Another flow may take another path, so none of the hops can stay.
				t.Method, probed = Method(method), 0
				clear(t.seen[:])
				break
			}
		}
	}
}

// retry asks the silent hops of a new path again. A lost probe may have been the first to reach the target.
func (t *tracer) retry(ctx context.Context) error {
	if !t.seen[t.length()].outcome.reached() {
		return nil
	}
	var ttls []int
	for ttl := 1; ttl < t.length(); ttl++ {
		if t.seen[ttl].outcome == silent {
			ttls = append(ttls, ttl)
		}
	}
	return t.wave(ctx, ttls, false)
}

func (t *tracer) builder(method Method) func(packet) packet {
	port := t.prober.ports[0]
	switch method {
	case TCP:
		return func(out packet) packet { return out.syn(port, t.Port) }
	case UDP:
		return func(out packet) packet { return out.datagram(port, tracePortUDP) }
	default:
		return t.prober.echo
	}
}

// wave probes some hops at once, and with scout also the target by every method. Scouts have negative tags.
func (t *tracer) wave(ctx context.Context, ttls []int, scout bool) error {
	defer t.forget()
	open := map[int]bool{}
	for _, ttl := range ttls {
		if err := t.send(ctx, ttl, ttl, t.builder(t.Method)); err != nil {
			return err
		}
		open[ttl] = true
	}
	for method := ICMP; scout && method <= UDP; method++ {
		if err := t.send(ctx, ^int(method), message.MaxHops, t.builder(method)); err != nil {
			return err
		}
		open[^int(method)] = true
	}
	sent := time.Now()
	for wait := t.Wait; len(open) > 0; {
		end, ended := t.end()
		for _, r := range []reply{t.seen[end], t.scouts[t.Method]} {
			// A filter nearby may refuse one method and pass another.
			if r.outcome.reached() || r.outcome == refused && !scout {
				wait = min(wait, 2*r.rtt+t.Wait/4)
			}
		}
		r, err := t.next(ctx, sent.Add(wait))
		if r.outcome == silent {
			return err
		}
		if r.tag < 0 {
			t.scouts[^r.tag] = r
		} else if !ended || r.tag < end {
			t.seen[r.tag] = r
		}
		delete(open, r.tag)
		t.dropNeedless(open)
	}
	return nil
}

// dropNeedless stops the wait for hops beyond the end, and for scouts once the method works.
func (t *tracer) dropNeedless(open map[int]bool) {
	end, ended := t.end()
	works := t.seen[end].outcome.reached() || t.scouts[t.Method].outcome.reached()
	for tag := range open {
		if ended && tag > end || works && tag < 0 {
			delete(open, tag)
		}
	}
}

// end returns the first hop that is the target or refuses to go on.
func (t *tracer) end() (ttl int, ok bool) {
	for ttl, r := range t.seen {
		if r.outcome >= refused {
			return ttl, true
		}
	}
	return 0, false
}

// length returns the end, or else the last hop that answered.
func (t *tracer) length() int {
	ttl, ok := t.end()
	if !ok {
		for ttl = message.MaxHops; ttl > 0 && t.seen[ttl].outcome == silent; {
			ttl--
		}
	}
	return ttl
}

func (t *tracer) result() Trace {
	n := t.length()
	if t.seen[n].outcome == refused && t.seen[n].from == t.seen[n-1].from {
		n-- // a router that checks the TTL before the route answers twice
	}
	trace := Trace{Method: t.Method, Reached: t.seen[n].outcome.reached()}
	for _, r := range t.seen[1 : n+1] {
		trace.Hops = append(trace.Hops, Hop{r.from, r.rtt})
	}
	if trace.Reached {
		trace.ReplyTTL = int(t.seen[n].ttl)
	}
	return trace
}
