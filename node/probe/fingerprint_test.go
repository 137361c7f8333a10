package probe

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"outrider/internal/fingerprint"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

// serveTLS shows a new certificate for the same key in each handshake.
func (h host) serveTLS(t *testing.T) {
	t.Helper()
	public, key, err := ed25519.GenerateKey(nil)
	check(t, err)
	var serial int64
	listener := tls.NewListener(h.listen(t, 443), &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		serial++
		template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
		der, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
		return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
	}})
	var server sync.WaitGroup
	server.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.(*tls.Conn).Handshake()
			_ = conn.Close()
		}
	})
	t.Cleanup(func() { _ = listener.Close(); server.Wait() })
}

// print waits for one that lacks nothing through a late answer. It runs in the namespace, for the sake of TLS.
func (h host) print(t *testing.T, p *Prober, target message.Target, ports int) (got fingerprint.Print) {
	t.Helper()
	testenv.Eventually(t, func() error {
		check(t, h.Do(func() (err error) { got, err = p.Fingerprint(t.Context(), target, Unprotected); return err }))
		lacksKey := target.TLSPort != 0 && (got.Key == fingerprint.Print{}.Key || len(got.TCPClock) != readings)
		lacksSamples := target.Host.Is4() && len(got.EchoIDs)+len(got.TCPIDs)+len(got.ICMPClock) != 2*readings+3
		if len(got.Ports) != ports || got.EchoTTL == 0 || lacksKey || lacksSamples {
			return fmt.Errorf("incomplete: %+v", got)
		}
		return nil
	})
	return got
}

func (w world) testFingerprints(t *testing.T, at func(int, int) netip.Addr) {
	here, there := w.pop.open(t, unlimited), w.other.open(t, unlimited)
	target := message.Target{Host: at(targetLink, 2), Ports: []uint16{22, 25}, TLSPort: 443}
	w.target.serveTLS(t)
	usual := w.pop.print(t, here, target, 3)
	testenv.Equal(t, usual.Ports[2].Options, "\x02\x04\x08\x01\x03")

	t.Run("Linux from two sources, by a path that clamps and filters", func(t *testing.T) {
		w.first.filter(t, "forward", "tcp dport 25 drop", "tcp flags & syn == syn tcp option maxseg size set 1200")
		want := fingerprint.Comparison{Stack: fingerprint.Same, Certificate: fingerprint.Same}
		if target.Host.Is4() {
			want.ICMPClock = fingerprint.Same
		}
		got := fingerprint.Compare(usual, w.other.print(t, there, target, 2))
		testenv.Equal(t, got, want)
		testenv.Equal(t, got.Overall(), fingerprint.Same)
	})
	t.Run("a clock without an offset", func(t *testing.T) {
		w.target.sysctl(t, "ipv4/tcp_timestamps=2")
		defer w.target.sysctl(t, "ipv4/tcp_timestamps=1")
		testenv.Equal(t, fingerprint.Compare(w.pop.print(t, here, target, 3), w.other.print(t, there, target, 3)).TCPClock, fingerprint.Same)
	})
	t.Run("an impostor", func(t *testing.T) {
		w.hijack(t)
		w.impostor.serveTLS(t)
		got := fingerprint.Compare(usual, w.other.print(t, there, target, 3))
		testenv.Equal(t, [3]fingerprint.Likeness{got.Stack, got.Certificate, got.Overall()}, [3]fingerprint.Likeness{fingerprint.Same, fingerprint.Different, fingerprint.Different})
		w.impostor.sysctl(t, "ipv4/tcp_sack=0")
		defer w.impostor.sysctl(t, "ipv4/tcp_sack=1")
		testenv.Equal(t, fingerprint.Compare(usual, w.other.print(t, there, target, 3)).Stack, fingerprint.Different)
	})
}

func (w world) testHalfOpen(t *testing.T, at func(int, int) netip.Addr) {
	w.target.listen(t, 80)
	// The kernel's own resets do not get there, as when a secure route takes them.
	w.pop.filter(t, "output", fmt.Sprintf("meta mark != %d drop", testMark))
	// Nor does the host's repeated SYN-ACK end for a long time.
	w.target.sysctl(t, "ipv4/tcp_synack_retries=20")
	p := w.pop.open(t, Config{Rate: unlimited.Rate, Mark: testMark})
	target := message.Target{Host: at(targetLink, 2), Ports: []uint16{80}}
	testenv.Equal(t, w.pop.print(t, p, target, 1).Ports[0].Open, true)
	trace(t, p, target.Host, TraceHint{Method: TCP, Port: 80})
	testenv.Eventually(t, func() error {
		if left := w.target.run(t, "ss", "-Htn", "state", "connected", "sport", "80"); left != "" {
			return fmt.Errorf("left behind: %s", left)
		}
		return nil
	})
}

// countIDs gives a host one IP ID counter for all its packets, which soon wraps around.
func (h host) countIDs(t *testing.T) {
	t.Helper()
	// Without a map nft would write the upper half of its 32-bit counter.
	ids := make([]string, 4000)
	for i := range ids {
		ids[i] = fmt.Sprintf("%d : %d", i, uint16(i-200))
	}
	h.filter(t, "postrouting", fmt.Sprintf("ip id set numgen inc mod %d map { %s }", len(ids), strings.Join(ids, ", ")))
}

func (w world) testSequentialIDs(t *testing.T) {
	here, there := w.pop.open(t, unlimited), w.other.open(t, unlimited)
	target := message.Target{Host: v4(targetLink, 2)}
	w.target.countIDs(t)
	testenv.Eventually(t, func() error {
		a, b := w.pop.print(t, here, target, 1), w.other.print(t, there, target, 1)
		if got := fingerprint.Compare(a, b).IPID; got != fingerprint.Same {
			return fmt.Errorf("%s: %v and %v", got, a.EchoIDs, b.EchoIDs)
		}
		return nil
	})
}

func (w world) testReflect(t *testing.T) {
	p := w.pop.open(t, unlimited)
	w.reflector.listen(t, 80)
	scan := ReflectScan{Suspect: v4(targetLink, 2), Reflector: netip.AddrPortFrom(v4(8, 2), 80), Own: []netip.Prefix{netip.MustParsePrefix("198.18.0.0/20")}}
	// A scan on a busy machine may be unclear, but never wrong.
	expect := func(t *testing.T, scan ReflectScan, want message.Reflection) {
		t.Helper()
		testenv.Eventually(t, func() error {
			got, err := p.Reflect(t.Context(), scan)
			if err != nil || got != want && got != "" {
				t.Fatalf("got %q and error %v; want %q", got, err, want)
			}
			if got != want {
				return errors.New("no clear result")
			}
			return nil
		})
	}
	t.Run("Linux", func(t *testing.T) { expect(t, scan, "") })
	w.target.countIDs(t)
	w.impostor.countIDs(t)
	t.Run("legitimate", func(t *testing.T) { expect(t, scan, message.Reached) })
	t.Run("hijacked", func(t *testing.T) { w.hijack(t); expect(t, scan, message.Diverted) })
	t.Run("borrowed sources are dropped", func(t *testing.T) {
		w.first.filter(t, "forward", "iifname link1 ip saddr != 198.18.1.1 drop")
		expect(t, scan, "")
	})
	t.Run("closed reflector", func(t *testing.T) {
		expect(t, ReflectScan{scan.Suspect, netip.AddrPortFrom(v4(8, 2), 81), scan.Own}, "")
	})
	t.Run("nothing is sent without leave", func(t *testing.T) {
		sent := w.pop.count(t, "meta l4proto != ipv6-icmp")
		for _, own := range [][]netip.Prefix{nil, {netip.PrefixFrom(scan.Suspect, 24)}, {netip.PrefixFrom(scan.Reflector.Addr(), 24)}} {
			_, err := p.Reflect(t.Context(), ReflectScan{scan.Suspect, scan.Reflector, own})
			testenv.WantError(t, err, "not in the operator's own prefixes")
		}
		expect(t, ReflectScan{v6(targetLink, 2), netip.AddrPortFrom(v6(8, 2), 80), []netip.Prefix{netip.MustParsePrefix("2001:db8::/32")}}, "")
		testenv.Equal(t, sent(), 0)
	})
}

func TestJudgeAllowsForTheHostsOwnTraffic(t *testing.T) {
	// The host sends 100 packets a second, and the spans differ in length.
	spans := func(seconds float64, extra ...float64) []span {
		return message.Map(extra, func(packets float64) span { return span{100*seconds + packets, seconds} })
	}
	quiet, direct := spans(0.05, 0, 1, -1, 0, 30), spans(0.2, 16, 15, 18, 16, 16)
	testenv.Equal(t, judge(quiet, direct, spans(0.2, 16, 14, 3, 17, 16)), message.Reached)
	testenv.Equal(t, judge(quiet, direct, spans(0.16, 0, 2, -1, 16, 0)), message.Diverted)
	testenv.Equal(t, judge(quiet, direct, spans(0.2, 8, 8, 0, 16, 0)), "")
	testenv.Equal(t, judge(spans(0.05, 0, 20, 9, 40, 30), direct, spans(0.2, 0, 0, 0, 0, 0)), "")
	// A counter for each destination never shows a volley.
	testenv.Equal(t, judge(quiet, spans(0.2, 0, 0, 0, 0, 0), spans(0.2, 0, 0, 0, 0, 0)), "")
}
