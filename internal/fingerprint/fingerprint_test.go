package fingerprint

import (
	"math/rand/v2"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/testenv"
)

var epoch = time.Date(2026, 1, 1, 23, 59, 55, 0, time.UTC)

type scope int

const (
	global scope = iota
	zero
	anyValue
	perPeer
	perProtocol // and peer, with gaps, as on Linux
	perConnection
	scopes
)

// model is a host. Its counters start anywhere, so they often wrap around.
type model struct {
	ids, clock      scope
	hertz, traffic  float64
	options         string
	firstID, uptime uint32
	wrongBy         time.Duration
}

func anyModel(r *rand.Rand) model {
	m := model{
		ids: scope(r.IntN(int(scopes))), clock: scope(r.IntN(int(scopes))), hertz: []float64{2, 100, 250, 1000, 1e6}[r.IntN(5)],
		traffic: []float64{0, 5, 100, 2000, 50_000}[r.IntN(5)], options: []string{linuxOptions, "\x02\x01\x03\x04\x08"}[r.IntN(2)],
		firstID: r.Uint32(), uptime: []uint32{r.Uint32(), 1<<32 - 2000}[r.IntN(2)], wrongBy: time.Duration(r.IntN(2)) * time.Duration(r.Int64N(int64(day))),
	}
	if m.clock == perPeer || m.clock == perProtocol {
		// Only these are known to have an offset for each peer.
		if m.options != linuxOptions {
			m.hertz = 1000
		}
	}
	return m
}

// print is one PoP's, at a time after the epoch, with loss, jitter and a clock that is up to 2 s off.
func (m model) print(r *rand.Rand, at time.Duration, loss float64) Print {
	p := Print{Time: epoch.Add(at + time.Duration(r.Int64N(4e9)-2e9)), EchoTTL: 64}
	if r.Float64() >= loss {
		p.Ports = []Port{{Number: 443, Open: true, TTL: 64, Window: uint16(65535 - r.IntN(1460)), Options: m.options}}
	}
	rtt, peer := time.Duration(1+r.IntN(150))*time.Millisecond, r.Uint32()
	var now time.Duration
	read := func(samples *[]Sample, value func(seconds float64) uint32) {
		s := Sample{At: now, RTT: rtt + time.Duration(r.ExpFloat64()*1e7)}
		s.Value = value((at + now + time.Duration(r.Int64N(int64(s.RTT)))).Seconds())
		if now += s.RTT; r.Float64() >= loss {
			*samples = append(*samples, s)
		}
	}
	id := func(protocol uint32) func(float64) uint32 {
		return func(seconds float64) uint32 {
			p.Asked++
			return [scopes]uint32{
				m.firstID + p.Asked + uint32(int64(m.traffic*seconds)), 0, r.Uint32(), peer + p.Asked, protocol * (peer + uint32(int64(100*seconds))), r.Uint32(),
			}[m.ids] & 0xffff
		}
	}
	for range 5 {
		now += 60 * time.Millisecond
		read(&p.TCPIDs, id(0))
		read(&p.EchoIDs, id(1))
		read(&p.TCPClock, func(seconds float64) uint32 {
			ticks := m.uptime + uint32(int64(m.hertz*seconds*(1+50e-6)))
			return [scopes]uint32{ticks, 0, r.Uint32(), ticks + peer, ticks + peer, ticks + r.Uint32()}[m.clock]
		})
		read(&p.ICMPClock, func(seconds float64) uint32 {
			return uint32(epoch.Add(m.wrongBy+time.Duration(seconds*1e9)).UnixMilli() % day.Milliseconds())
		})
	}
	return p
}

func TestOneHostIsNeverDifferent(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	const trials = 50_000
	for range trials {
		m, loss := anyModel(r), []float64{0, 0.3}[r.IntN(2)]
		a, later := m.print(r, 0, loss), time.Duration(r.Int64N(int64([]time.Duration{5 * time.Second, time.Minute, day}[r.IntN(3)])))
		if later > 15*time.Second && r.IntN(2) == 0 {
			// It has rebooted, and its time was set.
			m.firstID, m.uptime, m.wrongBy = r.Uint32(), -uint32(int64(m.hertz*(later.Seconds()-1))), 0
		}
		b := m.print(r, later, loss)
		got := Compare(a, b)
		for _, part := range []Likeness{got.Stack, got.IPID, got.TCPClock, got.ICMPClock, got.Overall()} {
			if part == Different {
				t.Fatalf("%+v after %s: %+v\n%+v\n%+v", m, later, got, a, b)
			}
		}
		if m.ids != global && m.ids != perPeer && got.IPID != Unknown || m.clock != global && got.TCPClock != Unknown {
			t.Fatalf("%+v is not unknown: %+v", m, got)
		}
		if got != Compare(b, a) {
			t.Fatalf("the order matters: %+v and %+v", got, Compare(b, a))
		}
	}
}

func TestTellingHostsAreToldApart(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	const trials = 2000
	same, different := map[string]int{}, map[string]int{}
	for range trials {
		host := func() model {
			return model{hertz: 100, traffic: 100, options: "\x02\x01\x03", firstID: r.Uint32(), uptime: r.Uint32(), wrongBy: time.Duration(r.Int64N(int64(day)))}
		}
		m := host()
		usual := m.print(r, 0, 0)
		count := func(counts map[string]int, c Comparison, want Likeness) {
			for name, got := range map[string]Likeness{"IP ID": c.IPID, "TCP clock": c.TCPClock, "ICMP clock": c.ICMPClock, "overall": c.Overall()} {
				counts[name] += map[bool]int{true: 1}[got == want]
			}
		}
		count(same, Compare(usual, m.print(r, 2*time.Second, 0)), Same)
		count(different, Compare(usual, host().print(r, 2*time.Second, 0)), Different)
		testenv.Equal(t, Compare(usual, m.print(r, 5*time.Hour, 0)).TCPClock, Same)
		m.hertz = 1000
		testenv.Equal(t, Compare(usual, m.print(r, 5*time.Hour, 0)).TCPClock, Different)
	}
	t.Logf("of %d: same %v, different %v", trials, same, different)
	for name := range same {
		if min(same[name], different[name]) < trials*3/4 {
			t.Errorf("%s says too little", name)
		}
	}
}

func TestStacksAndKeys(t *testing.T) {
	usual := func() Print {
		return Print{Time: epoch, EchoTTL: 64, Key: [32]byte{1}, Trusted: true, Ports: []Port{{443, true, 64, 7, 65160, linuxOptions}, {Number: 22}}}
	}
	for name, c := range map[string]struct {
		change              func(*Print)
		stack, key, overall Likeness
	}{
		"nothing":                {func(*Print) {}, Same, Same, Same},
		"silence":                {func(p *Print) { *p = Print{} }, Unknown, Unknown, Unknown},
		"only the stack is seen": {func(p *Print) { p.Key = [32]byte{} }, Same, Unknown, Unknown},
		"a filtered port":        {func(p *Print) { p.Ports = p.Ports[1:] }, Unknown, Same, Same},
		"a rounded window":       {func(p *Print) { p.Ports[0].Window -= 1400 }, Same, Same, Same},
		"another window":         {func(p *Print) { p.Ports[0].Window = 8192 }, Different, Same, Unknown},
		"another scale":          {func(p *Print) { p.Ports[0].Scale++ }, Different, Same, Unknown},
		"another TTL":            {func(p *Print) { p.Ports[0].TTL = InitialTTL(65) }, Different, Same, Unknown},
		"another echo":           {func(p *Print) { *p = Print{EchoTTL: InitialTTL(200)} }, Different, Unknown, Different},
		"an open port":           {func(p *Print) { *p = Print{Ports: []Port{{Number: 22, Open: true}}} }, Different, Unknown, Different},
		"another key at once":    {func(p *Print) { p.Key[0]++ }, Same, Different, Different},
		"renewed with a new key": {func(p *Print) { p.Key[0]++; p.Time = epoch.Add(time.Hour) }, Same, Unknown, Unknown},
		"a self-made new key":    {func(p *Print) { p.Key[0]++; p.Time, p.Trusted = epoch.Add(time.Hour), false }, Same, Different, Different},
	} {
		p := usual()
		c.change(&p)
		if got := Compare(usual(), p); got != (Comparison{Stack: c.stack, Certificate: c.key}) || got.Overall() != c.overall {
			t.Errorf("%s: %+v, overall %s", name, got, got.Overall())
		}
	}
}

func TestHintsCountOnlyInPairs(t *testing.T) {
	for c, want := range map[Comparison]Likeness{
		{Stack: Same, ICMPClock: Same}: Unknown, {IPID: Same}: Unknown, {IPID: Different}: Unknown, {ICMPClock: Different}: Unknown,
		{IPID: Same, Stack: Same}: Same, {IPID: Different, ICMPClock: Different}: Different, {IPID: Same, Stack: Different}: Different,
	} {
		testenv.Equal(t, c.Overall(), want)
		testenv.Equal(t, ParseComparison(c.Proto()), c)
	}
}

func TestWire(t *testing.T) {
	samples := []Sample{{time.Second, time.Microsecond, 1<<32 - 1}}
	for _, p := range []Print{{}, {epoch, 64, []Port{{443, true, 64, 7, 65160, "\x02\xfe"}}, samples, samples, 3, samples, samples, [32]byte{1}, true}} {
		got, err := Parse(p.Proto())
		testenv.Equal(t, err, nil)
		testenv.Equal(t, got, p)
	}
	for want, wire := range map[string]*api.Fingerprint{
		"16 ports": {Ports: make([]*api.Fingerprint_Port, 17)}, "16 samples": {TcpClock: make([]*api.Fingerprint_Sample, 17)},
		"SHA-256": {Key: []byte{1}}, "TTL": {EchoTtl: 256}, "port 65536": {Ports: []*api.Fingerprint_Port{{Number: 65536}}},
		"port 1 of": {Ports: []*api.Fingerprint_Port{{Number: 1, Options: make([]byte, 41)}}}, "twice": {Ports: []*api.Fingerprint_Port{{}, {}}},
	} {
		_, err := Parse(wire)
		testenv.WantError(t, err, want)
	}
}

func FuzzAPrintDoesNotDifferFromItself(f *testing.F) {
	r := rand.New(rand.NewPCG(5, 6))
	for range 20 {
		seed, _ := proto.Marshal(anyModel(r).print(r, 0, 0).Proto())
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var wire api.Fingerprint
		_ = proto.Unmarshal(data, &wire) // what it did read is as good an input
		if p, _ := Parse(&wire); Compare(p, p).Overall() == Different {
			t.Errorf("%+v", p)
		}
	})
}
