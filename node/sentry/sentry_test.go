package sentry

import (
	"net/netip"
	"strconv"
	"testing"
	"time"

	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/node/rtt"
)

const ms = time.Millisecond

var home = netip.MustParsePrefix("198.18.0.0/24")

func remote(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 24)
}

type bench struct {
	*Sentry
	now time.Time
	// rtts holds each remote's round trip.
	rtts []time.Duration
}

// profiled returns a sentry that knows some remotes at 30 ms.
func profiled(remotes int) *bench {
	cfg := rtt.DefaultConfig()
	cfg.Home, cfg.Profile = []netip.Prefix{home}, 500*ms
	b := &bench{Sentry: New("a", cfg, nil), now: time.Unix(1_800_000_000, 0)}
	for range remotes {
		b.rtts = append(b.rtts, 30*ms)
	}
	b.windows(10)
	return b
}

func (b *bench) windows(count int) (alarms []message.Alarm) {
	for range count {
		b.now = b.now.Add(100 * ms)
		for i, minimum := range b.rtts {
			if alarm, ok := b.Observe(rtt.Window{
				Pair: rtt.Pair{Home: home, Remote: remote(i)}, Start: b.now.Add(-100 * ms), End: b.now,
				Min: minimum, Samples: 5, Peer: netip.AddrPortFrom(remote(i).Addr().Next(), 443),
			}); ok {
				alarms = append(alarms, alarm)
			}
		}
	}
	return alarms
}

func (b *bench) raise(t *testing.T, i int) message.Alarm {
	b.rtts[i] = 110 * ms
	alarms := b.windows(1)
	if len(alarms) != 1 {
		t.Fatalf("alarms: %v", alarms)
	}
	return alarms[0]
}

func TestAlarmsStayInOrderWhenTheClockIsSetBack(t *testing.T) {
	b := profiled(1)
	raised := b.raise(t, 0)
	testenv.Equal(t, raised, message.Alarm{
		PoP: "a", Time: b.now, Raised: true, Pair: message.Pair{Home: home, Remote: remote(0)}, Peer: netip.MustParseAddrPort("10.0.0.1:443"),
		Before: 30 * ms, After: 110 * ms, Threshold: 40 * ms, Surge: 10 * ms,
	})
	b.now, b.rtts[0] = b.now.Add(-time.Hour), 30*ms
	cleared := b.windows(3)[0]
	if again := b.raise(t, 0); cleared.Raised || !cleared.Time.After(raised.Time) || !again.Time.After(cleared.Time) {
		t.Errorf("%v, then %v, then %v", raised.Time, cleared.Time, again.Time)
	}
}

func TestAlarmsBeyondTheLimitWaitForRoom(t *testing.T) {
	b := profiled(MaxRaised + 1)
	for i := range b.rtts {
		b.rtts[i] = 110 * ms
	}
	testenv.Equal(t, len(b.windows(2)), MaxRaised)
	b.rtts[0] = 30 * ms
	if alarms := b.windows(1); len(alarms) != 2 || !alarms[1].Raised || alarms[1].Pair.Remote != remote(MaxRaised) || alarms[1].Before != 30*ms {
		t.Errorf("%v", alarms)
	}
}

func TestRelearningHappensOnceAndSparesALaterAlarm(t *testing.T) {
	b := profiled(1)
	first := b.raise(t, 0)
	order := []message.Relearn{{Pair: first.Pair, AlarmTime: first.Time}}
	if cleared := b.Relearn(b.now, order); len(cleared) != 1 || cleared[0].Raised {
		t.Fatalf("%v", cleared)
	}
	testenv.Equal(t, b.windows(10), nil)
	b.Relearn(b.now, order)
	b.rtts[0] = 200 * ms
	testenv.Equal(t, b.windows(1)[0].Threshold, 120*ms)
	b.Relearn(b.now, nil)
	testenv.Equal(t, b.Relearn(b.now, order), nil)
	testenv.Equal(t, len(b.Raised()), 1)
}

func TestOnlyAStaleAlarmOfOursIsDisowned(t *testing.T) {
	b := profiled(1)
	alarm := b.raise(t, 0)
	if _, ok := b.Disown(b.now, alarm); ok {
		t.Error("disowned a live alarm")
	}
	if cleared, ok := profiled(1).Disown(b.now, alarm); !ok || cleared.Raised || !cleared.Time.After(alarm.Time) {
		t.Errorf("after a restart: %v, %v", cleared, ok)
	}
	alarm.PoP = "b"
	if _, ok := profiled(1).Disown(b.now, alarm); ok {
		t.Error("disowned another PoP's alarm")
	}
}

func TestReferencesAndCensusLeaveOutOtherStories(t *testing.T) {
	b := profiled(6)
	b.raise(t, 0) // an older attack
	b.windows(150)
	b.raise(t, 1)
	watch := message.Watch{Alarm: b.raise(t, 2), References: true}
	watch.Pairs = []message.Pair{watch.Alarm.Pair}
	peer, references := b.Targets(b.now, watch, func(p netip.Prefix) bool { return p == remote(3) })
	testenv.Equal(t, peer, watch.Alarm.Peer)
	testenv.Equal(t, message.Map(references, func(r Target) string { return r.Peer.String() }), []string{"10.0.4.1:443", "10.0.5.1:443", "10.0.1.1:443"})
	testenv.Equal(t, b.Measure(b.now.Add(20*ms), watch), message.Measurement{
		Levels: []message.Level{{Pair: watch.Alarm.Pair, RTT: 110 * ms, Age: 20 * ms, Span: 100 * ms}},
		Home:   message.Census{Active: 5, Surged: 2}, All: message.Census{Active: 5, Surged: 2},
	})
	watch.Alarm.PoP, watch.Pairs, watch.References = "b", nil, false
	testenv.Equal(t, b.Measure(b.now, watch), message.Measurement{Threshold: 40 * ms})
}

func TestTheOtherFamilyIsAReferenceOnlyForALonePrefix(t *testing.T) {
	b := profiled(2)
	v6 := message.Pair{Home: netip.MustParsePrefix("2001:db8:1::/48"), Remote: netip.MustParsePrefix("2001:db8:9::/48")}
	b.SetHome(b.now, []netip.Prefix{home, v6.Home})
	for range 10 {
		b.windows(1)
		b.Observe(rtt.Window{Pair: rtt.Pair(v6), Start: b.now.Add(-100 * ms), End: b.now, Min: 30 * ms, Peer: netip.MustParseAddrPort("[2001:db8:9::1]:443")})
	}
	for pair, want := range map[message.Pair]int{v6: 2, {Home: home, Remote: remote(0)}: 1} {
		watch := message.Watch{Alarm: message.Alarm{PoP: "a", Pair: pair}, References: true}
		_, references := b.Targets(b.now, watch, func(netip.Prefix) bool { return false })
		testenv.Equal(t, len(references), want)
		testenv.Equal(t, b.Measure(b.now, watch).All.Active, want+1)
	}
}

// A round holds the detector's lock, so its cost must not grow with the table.
func BenchmarkRound(b *testing.B) {
	for _, remotes := range []int{100, 65536} {
		b.Run(strconv.Itoa(remotes), func(b *testing.B) {
			s := profiled(remotes)
			s.rtts[0] = 110 * ms
			watch := message.Watch{Alarm: s.windows(1)[0], References: true}
			s.look(s.now)
			for b.Loop() {
				s.Targets(s.now, watch, func(netip.Prefix) bool { return false })
				s.Measure(s.now, watch)
			}
		})
	}
}
