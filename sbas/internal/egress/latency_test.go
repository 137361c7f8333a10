package egress

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/testenv"
)

const ms = time.Millisecond

func everyPoP(netip.Addr) []PoP { return []PoP{0, 1, 2} }

func TestMeter(t *testing.T) {
	meter, host := NewMeter(3), addr("2001:db8:1::7")
	for _, step := range []struct {
		name   string
		rounds int
		times  [3]time.Duration
		want   Verdict
	}{
		{"too few echoes", 2, [3]time.Duration{50 * ms, 45 * ms, 90 * ms}, Verdict{}},
		{"within the margin", 3, [3]time.Duration{50 * ms, 45 * ms, 90 * ms}, Verdict{Fastest: []PoP{0, 1, 2}}},
		{"a short spell", 2, [3]time.Duration{Lost, 10 * ms, 90 * ms}, Verdict{Fastest: []PoP{0, 1, 2}}},
		{"clearly faster", 5, [3]time.Duration{50 * ms, 30 * ms, 90 * ms}, Verdict{Fastest: []PoP{1, 0, 2}}},
		{"still a little faster", 5, [3]time.Duration{50 * ms, 45 * ms, 90 * ms}, Verdict{Fastest: []PoP{1, 0, 2}}},
		{"a draw", 5, [3]time.Duration{50 * ms, 50 * ms, 90 * ms}, Verdict{Fastest: []PoP{0, 1, 2}}},
		{"a silent host", 5, [3]time.Duration{Lost, Lost, Lost}, Verdict{}},
		{"one drops", 5, [3]time.Duration{200 * ms, Lost, 90 * ms}, Verdict{Fastest: []PoP{2, 0}, Dropping: []PoP{1}}},
	} {
		var verdicts map[netip.Prefix]Verdict
		for range step.rounds {
			echoes := meter.Plan([]netip.Addr{host}, everyPoP, epoch)
			for i := range echoes {
				echoes[i].RTT = step.times[echoes[i].Via]
			}
			verdicts = meter.Judge(echoes)
		}
		t.Run(step.name, func(t *testing.T) {
			testenv.Equal(t, verdicts[prefix("2001:db8:1::/48")], step.want)
			testenv.Equal(t, verdicts[everything[1]].Dropping, step.want.Dropping)
			testenv.Equal(t, verdicts[everything[0]], Verdict{})
		})
	}
}

func TestMeterBoundsItsWork(t *testing.T) {
	var hosts []netip.Addr
	for i := range 2000 {
		hosts = append(hosts, netip.AddrFrom4([4]byte{198, 18 + byte(i/1024), byte(i / 4), byte(i % 4)}))
	}
	meter := NewMeter(3)
	testenv.Equal(t, len(meter.Plan(hosts, everyPoP, epoch)), 3*maxBlocks)
	testenv.Equal(t, len(meter.Plan(hosts[:4], everyPoP, epoch.Add(2*blockLifetime))), 3)
}

func TestMeterLeavesSilentHost(t *testing.T) {
	meter, hosts := NewMeter(3), []netip.Addr{addr("198.18.0.1"), addr("198.18.0.2"), addr("198.18.0.3")}
	for _, want := range hosts {
		for range window {
			echoes := meter.Plan(hosts, everyPoP, epoch)
			testenv.Equal(t, echoes[0].Host.String(), want.String())
			meter.Judge(echoes)
		}
	}
}
