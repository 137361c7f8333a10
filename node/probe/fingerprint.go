package probe

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/message"
)

const (
	// readings is how often counters and clocks are read, each time from another port.
	readings   = 5
	readingGap = 60 * time.Millisecond
	// tlsPackets is about what our side of a TLS handshake takes. The kernel sends them, so they are paid ahead.
	tlsPackets = 8
	tlsWait    = 3 * time.Second

	optionEnd, optionNothing, optionScale, optionTimestamp = 0, 1, 3, 8
)

// printer is one fingerprint at work.
type printer struct {
	*exchange
	fingerprint.Print
	tellsTime bool
	slowest   time.Duration
}

// Fingerprint probes a host's traits. Without any port in the target it tries
// 443. A host that answers nothing has the zero print.
func (p *Prober) Fingerprint(ctx context.Context, target message.Target, way Way) (fingerprint.Print, error) {
	if len(target.Ports) > message.MaxPorts {
		return fingerprint.Print{}, fmt.Errorf("a target has at most %d ports", message.MaxPorts)
	}
	e, err := p.begin(target.Host, way)
	if err != nil {
		return fingerprint.Print{}, err
	}
	ports := slices.Compact(slices.Sorted(slices.Values(append([]uint16{0, target.TLSPort}, target.Ports...))))[1:]
	if len(ports) == 0 {
		ports = []uint16{tracePortTCP}
	}
	f := &printer{exchange: e, Print: fingerprint.Print{Time: time.Now()}}
	if err := f.scan(ctx, ports); err != nil || f.slowest == 0 {
		return fingerprint.Print{}, err
	}
	if err := f.read(ctx); err != nil {
		return fingerprint.Print{}, err
	}
	if slices.ContainsFunc(f.Ports, func(port fingerprint.Port) bool { return port.Open && port.Number == target.TLSPort }) {
		if err := f.handshake(ctx, target, p.marks[way]); err != nil {
			return fingerprint.Print{}, err
		}
	}
	return f.Print, nil
}

// patience is how long to wait for a host that has answered before.
func (f *printer) patience() time.Duration {
	if f.slowest == 0 {
		return defaultWait
	}
	return 2*f.slowest + defaultWait/4
}

func (f *printer) timestamp(out packet) packet { return out.timestamp(f.prober.ports[0]) }

// scan asks everything at once, to learn what the host answers. Tags are port numbers, or these.
func (f *printer) scan(ctx context.Context, ports []uint16) error {
	const echoTag, timestampTag = -1, -2
	defer f.forget()
	probes := map[int]func(packet) packet{echoTag: f.prober.echo}
	if f.to.Is4() {
		probes[timestampTag] = f.timestamp
	}
	for _, port := range ports {
		probes[int(port)] = func(out packet) packet { return out.syn(f.prober.nextPort(), port) }
	}
	for tag, build := range probes {
		if err := f.send(ctx, tag, message.MaxHops, build); err != nil {
			return err
		}
	}
	sent := time.Now()
	for range probes {
		r, err := f.next(ctx, sent.Add(f.patience()))
		if err != nil {
			return err
		}
		if r.outcome != answered {
			continue
		}
		switch f.slowest = max(f.slowest, r.rtt); r.tag {
		case echoTag:
			f.EchoTTL = fingerprint.InitialTTL(r.ttl)
		case timestampTag:
			f.tellsTime = true
		default:
			port, _, _ := r.traits()
			f.Ports = append(f.Ports, port)
		}
	}
	slices.SortFunc(f.Ports, func(a, b fingerprint.Port) int { return int(a.Number) - int(b.Number) })
	return nil
}

// traits reads a TCP answer, and its timestamp if it has one.
func (r reply) traits() (port fingerprint.Port, clock uint32, hasClock bool) {
	b := r.payload
	port = fingerprint.Port{Number: wire.Uint16(b), Open: r.accepts()}
	if !port.Open {
		return port, 0, false
	}
	port.TTL, port.Window = fingerprint.InitialTTL(r.ttl), wire.Uint16(b[14:])
	var kinds []byte
	for b = b[tcpHeader:min(len(b), max(tcpHeader, int(b[12]>>4)*4))]; len(b) > 0 && b[0] != optionEnd; {
		size := 1
		if b[0] != optionNothing {
			if len(b) < 2 || b[1] < 2 || int(b[1]) > len(b) {
				break
			}
			size = int(b[1])
		}
		if b[0] == optionScale && size == 3 {
			port.Scale = b[2]
		} else if b[0] == optionTimestamp && size == 10 {
			clock, hasClock = wire.Uint32(b[2:]), true
		}
		kinds, b = append(kinds, b[0]), b[size:]
	}
	port.Options = string(kinds)
	return port, clock, hasClock
}

// read samples the IP ID and the clocks, one probe at a time so that the answers are in order.
func (f *printer) read(ctx context.Context) error {
	asked := f.prober.askedOf(f.to)
	before := asked.Load()
	for i := range readings {
		if err := sleep(ctx, readingGap); err != nil {
			return err
		}
		var probes []func(packet) packet
		if len(f.Ports) > 0 {
			port := f.Ports[max(0, slices.IndexFunc(f.Ports, func(port fingerprint.Port) bool { return port.Open }))]
			probes = append(probes, func(out packet) packet { return out.syn(f.prober.nextPort(), port.Number) })
			if f.EchoTTL != 0 && f.to.Is4() {
				probes = append(probes, f.prober.echo)
			}
		}
		if f.tellsTime && i%2 == 0 {
			probes = append(probes, f.timestamp)
		}
		for _, build := range probes {
			r, err := f.ask(ctx, f.patience(), build)
			if err != nil {
				return err
			}
			f.note(r)
		}
	}
	f.Asked = asked.Load() - before
	return nil
}

func (f *printer) note(r reply) {
	add := func(samples *[]fingerprint.Sample, value uint32) {
		*samples = append(*samples, fingerprint.Sample{At: r.sent.Sub(f.Time), RTT: r.rtt, Value: value})
	}
	switch {
	case r.outcome != answered:
	case r.protocol == syscall.IPPROTO_TCP:
		if f.to.Is4() {
			add(&f.TCPIDs, uint32(r.id))
		}
		if _, clock, ok := r.traits(); ok {
			add(&f.TCPClock, clock)
		}
	case r.payload[0] == icmpTimestampReply:
		add(&f.ICMPClock, wire.Uint32(r.payload[16:]))
	default:
		add(&f.EchoIDs, uint32(r.id))
	}
}

// handshake learns the host's key. A handshake that fails leaves it unknown.
func (f *printer) handshake(ctx context.Context, target message.Target, mark uint32) error {
	for range tlsPackets {
		if err := f.prober.bucket.take(ctx, false); err != nil {
			return err
		}
	}
	f.prober.askedOf(f.to).Add(tlsPackets)
	limited, cancel := context.WithTimeout(ctx, tlsWait)
	defer cancel()
	dialer := net.Dialer{Control: func(_, _ string, conn syscall.RawConn) error {
		return control(conn, func(fd int) error { return setMark(fd, mark) })
	}}
	conn, err := dialer.DialTCP(limited, "tcp", netip.AddrPort{}, netip.AddrPortFrom(f.to, target.TLSPort))
	if err != nil {
		return ctx.Err()
	}
	defer conn.Close()
	_ = conn.SetLinger(0) // a reset leaves no state behind at either end
	// Any certificate will do. The handshake still checks that the host holds its key.
	client := tls.Client(conn, &tls.Config{ServerName: target.ServerName, InsecureSkipVerify: true})
	if client.HandshakeContext(limited) != nil {
		return ctx.Err()
	}
	chain := client.ConnectionState().PeerCertificates
	options := x509.VerifyOptions{DNSName: target.ServerName, Intermediates: x509.NewCertPool()}
	if target.ServerName == "" {
		options.DNSName = f.to.String()
	}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	_, err = chain[0].Verify(options)
	f.Key, f.Trusted = sha256.Sum256(chain[0].RawSubjectPublicKeyInfo), err == nil
	return nil
}
