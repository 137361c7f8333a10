package probe

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"outrider/internal/message"
	"outrider/internal/testenv"
)

// unlimited keeps the bucket out of a test's way.
var unlimited = Config{Rate: 100_000}

func TestNetwork(t *testing.T) {
	w := newWorld(t)
	for name, at := range families {
		for what, test := range map[string]func(*testing.T, func(link, end int) netip.Addr){
			"one flow takes one path": w.testFlows, "silent hop": w.testSilentHop, "fallback": w.testFallback, "dead ends": w.testDeadEnds,
			"a changed path shows at once": w.testChange, "round trips": w.testRoundTrips, "errors": w.testErrors,
			"fingerprints": w.testFingerprints, "half-open": w.testHalfOpen,
		} {
			t.Run(name+"/"+what, func(t *testing.T) { test(t, at) })
		}
	}
	t.Run("sparing", w.testSparing)
	t.Run("a moved round trip spares nobody", w.testMovedRoundTrip)
	t.Run("sequential IDs", w.testSequentialIDs)
	t.Run("reflect-scan", w.testReflect)
}

func trace(t *testing.T, p *Prober, to netip.Addr, hint TraceHint) (Trace, []netip.Addr) {
	t.Helper()
	got, err := p.Trace(t.Context(), to, Unprotected, hint)
	check(t, err)
	return got, message.Map(got.Hops, func(hop Hop) netip.Addr {
		if hop.Address.IsValid() != (hop.RTT > 0) {
			t.Errorf("hop %v", hop)
		}
		return hop.Address
	})
}

// expectPath repeats a trace until it is right, since on a busy machine an answer may be too late to count.
func expectPath(t *testing.T, p *Prober, to netip.Addr, hint TraceHint, want ...netip.Addr) (got Trace) {
	t.Helper()
	testenv.Eventually(t, func() error {
		var path []netip.Addr
		if got, path = trace(t, p, to, hint); fmt.Sprint(path) != fmt.Sprint(want) {
			return fmt.Errorf("got %v; want %v", path, want)
		}
		return nil
	})
	return got
}

// keepLeft ends the balancing until the test ends, and returns the path.
func (w world) keepLeft(t *testing.T, at func(int, int) netip.Addr) []netip.Addr {
	t.Helper()
	w.first.route(t, targetLink, 2, 3)
	t.Cleanup(func() { w.first.route(t, targetLink, 2, 3, 4) })
	return []netip.Addr{at(1, 2), at(3, 2), at(5, 2), at(targetLink, 2)}
}

func (w world) testFlows(t *testing.T, at func(int, int) netip.Addr) {
	p, to := w.pop.open(t, unlimited), at(targetLink, 2)
	w.target.listen(t, 443)
	sides := map[netip.Addr]bool{}
	hints := []TraceHint{{Method: ICMP}, {Method: UDP}, {Method: TCP}}
	for port := range uint16(40) {
		hints = append(hints, TraceHint{Method: TCP, Port: 1 + port})
	}
	for _, hint := range hints {
		var side netip.Addr
		hint.Wait = time.Minute
		for range 8 {
			p.memory = traceMemory{} // so that every hop is asked
			got, path := trace(t, p, to, hint)
			if !got.Reached || got.Method != hint.Method || len(path) != 4 || got.ReplyTTL != 61 || path[3] != to {
				t.Fatalf("%+v: %+v", hint, got)
			}
			if side.IsValid() && path[1] != side {
				t.Fatalf("%+v went by %s and by %s", hint, side, path[1])
			}
			side, hint = path[1], hint.After(got)
		}
		sides[side] = true
	}
	testenv.Equal(t, sides, map[netip.Addr]bool{at(3, 2): true, at(4, 2): true})
}

func (w world) testSilentHop(t *testing.T, at func(int, int) netip.Addr) {
	want := w.keepLeft(t, at)
	w.left.filter(t, "output", "meta l4proto { icmp, ipv6-icmp } drop")
	want[1] = netip.Addr{}
	testenv.Equal(t, expectPath(t, w.pop.open(t, unlimited), want[3], TraceHint{Wait: 100 * time.Millisecond}, want...).Reached, true)
}

func (w world) testFallback(t *testing.T, at func(int, int) netip.Addr) {
	want, p := w.keepLeft(t, at), w.pop.open(t, unlimited)
	for method, protocol := range map[Method]string{ICMP: "{ icmp, ipv6-icmp }", TCP: "tcp", UDP: "udp"} {
		t.Run(method.String(), func(t *testing.T) {
			w.target.filter(t, "input", "meta l4proto != "+protocol+" drop")
			hint := TraceHint{Method: (method + 1) % 3, Length: 4, Wait: 50 * time.Millisecond}
			testenv.Equal(t, expectPath(t, p, want[3], hint, want...).Method, method)
		})
	}
}

func (w world) testDeadEnds(t *testing.T, at func(int, int) netip.Addr) {
	want, p := w.keepLeft(t, at), w.pop.open(t, unlimited)
	hint := TraceHint{Wait: 50 * time.Millisecond}
	hint = hint.After(expectPath(t, p, want[3], hint, want...))
	w.target.filter(t, "input", "drop")
	testenv.Equal(t, expectPath(t, p, want[3], hint, want[:3]...).Reached, false)
	w.left.filter(t, "forward", "reject with icmpx admin-prohibited")
	testenv.Equal(t, expectPath(t, p, want[3], hint, want[:2]...).Reached, false)
}

func (w world) testChange(t *testing.T, at func(int, int) netip.Addr) {
	want, p := w.keepLeft(t, at), w.pop.open(t, unlimited)
	hint := TraceHint{Wait: time.Minute}
	for range 2 * routerBurst {
		hint = hint.After(expectPath(t, p, want[3], hint, want...))
	}
	w.hijack(t)
	got, path := trace(t, p, want[3], hint)
	testenv.Equal(t, path, []netip.Addr{want[0], want[3]})
	testenv.Equal(t, got.ReplyTTL, 63)
}

func (w world) testSparing(t *testing.T) {
	want, p := w.keepLeft(t, v4), w.pop.open(t, unlimited)
	began := time.Now()
	hint := TraceHint{Wait: time.Minute}.After(expectPath(t, p, want[3], TraceHint{}, want...))
	sent, asked := w.pop.count(t, "meta nfproto ipv4"), w.left.count(t, "icmp type time-exceeded ip saddr "+want[1].String())
	const rounds = 50
	jolts, before := 1, time.Duration(0) // on a busy machine the round trip moves, and all are asked
	for range rounds {
		got, path := trace(t, p, want[3], hint)
		testenv.Equal(t, path, want)
		if movedFar(before, got.Hops[3].RTT) {
			jolts++
		}
		before = got.Hops[3].RTT
	}
	allowed := routerBurst + int(time.Since(began).Seconds())*routerRate + 1 + jolts
	if asked() > allowed || sent() > rounds+3*allowed {
		t.Errorf("%d rounds took %d packets, %d for one router, which is allowed %d", rounds, sent(), asked(), allowed)
	}
}

// The remembered path has another router and another round trip, but the same length.
func (w world) testMovedRoundTrip(t *testing.T) {
	want, p := w.keepLeft(t, v4), w.pop.open(t, unlimited)
	hint := TraceHint{Wait: time.Minute}.After(expectPath(t, p, want[3], TraceHint{}, want...))
	for _, path := range p.memory.paths {
		path[2].from, path[4].rtt = v4(4, 2), time.Hour
		for range 2 * routerBurst {
			p.memory.charge(path, time.Now())
		}
	}
	_, path := trace(t, p, want[3], hint)
	testenv.Equal(t, path, want)
}

func (w world) testRoundTrips(t *testing.T, at func(int, int) netip.Addr) {
	p := w.pop.open(t, unlimited)
	w.target.listen(t, 443)
	expect := func(timeout time.Duration, answered, byTCP bool) {
		t.Helper()
		for _, port := range []uint16{443, 1} {
			meter := p.Meter(Own)
			rtt, err := meter.Measure(t.Context(), netip.AddrPortFrom(at(targetLink, 2), port), timeout)
			if err != nil || rtt > 0 != answered || meter.tcpWorks != byTCP {
				t.Errorf("port %d: %s, by TCP %v, error %v", port, rtt, meter.tcpWorks, err)
			}
		}
	}
	expect(time.Minute, true, false)
	w.last.filter(t, "forward", "meta l4proto { icmp, ipv6-icmp } reject")
	expect(time.Second, true, true)
	w.target.filter(t, "input", "drop")
	expect(50*time.Millisecond, false, false)
}

func (w world) testErrors(t *testing.T, at func(int, int) netip.Addr) {
	p, to := w.pop.open(t, Config{Mark: testMark}), at(targetLink, 2)
	expect := func(ctx context.Context, way Way, want error) {
		t.Helper()
		_, traceErr := p.Trace(ctx, to, way, TraceHint{})
		_, pingErr := p.Ping(ctx, to, way, time.Minute)
		_, printErr := p.Fingerprint(ctx, message.Target{Host: to}, way)
		for _, err := range []error{traceErr, pingErr, printErr} {
			if !errors.Is(err, want) {
				t.Errorf("got error %v; want %v", err, want)
			}
		}
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	expect(cancelled, Own, context.Canceled)

	family := map[bool]string{true: "-4", false: "-6"}[to.Is4()]
	w.pop.run(t, "ip", family, "rule", "add", "fwmark", fmt.Sprint(testMark), "unreachable")
	expect(t.Context(), Unprotected, syscall.ENETUNREACH)
	expect(t.Context(), Own, nil)
	w.pop.run(t, "ip", family, "rule", "delete", "fwmark", fmt.Sprint(testMark))

	w.pop.filter(t, "output", fmt.Sprintf("meta mark %d drop", testMark))
	expect(t.Context(), Unprotected, syscall.EPERM)
	_, err := p.Trace(t.Context(), netip.Addr{}, Own, TraceHint{})
	testenv.WantError(t, err, "not a routable address")
}
