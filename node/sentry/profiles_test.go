package sentry

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/node/rtt"
)

func restarted(t *testing.T, b *bench, after time.Duration) *bench {
	text, err := EncodeProfiles(b.Profiles())
	if err != nil {
		t.Fatal(err)
	}
	levels, err := LoadProfiles(testenv.File(t, ProfilesFile, string(text)))
	if err != nil {
		t.Fatal(err)
	}
	next := &bench{Sentry: New("a", b.cfg, nil), now: b.now.Add(after), rtts: b.rtts}
	next.Restore(next.now, levels)
	return next
}

func TestARestartDuringAnAttackRaisesTheAlarmAgain(t *testing.T) {
	b := profiled(2)
	b.raise(t, 0)
	b.windows(100)
	again := restarted(t, b, time.Minute).windows(1)
	if len(again) != 1 || again[0].Before != 30*ms || again[0].Threshold != 40*ms {
		t.Errorf("%v", again)
	}
	testenv.Equal(t, restarted(t, b, profileLife).Profiled(), 0)
	b.cfg.Home = []netip.Prefix{remote(9)}
	testenv.Equal(t, restarted(t, b, time.Minute).Profiled(), 0)
}

func TestNothingIsLearnedOfAPrefixThatIsAlarmedOrShifted(t *testing.T) {
	b := profiled(2)
	b.raise(t, 0)
	b.SetMoved([]netip.Prefix{remote(1)}, nil)
	b.SetHome(b.now, []netip.Prefix{home, netip.MustParsePrefix("198.18.1.0/24")})
	for i := range 3 {
		pair := rtt.Pair{Home: netip.MustParsePrefix("198.18.1.0/24"), Remote: remote(i)}
		b.Observe(rtt.Window{Pair: pair, Start: b.now, End: b.now.Add(time.Second), Min: 110 * ms})
		if _, learned := b.detector.Level(pair); learned != (i == 2) {
			t.Errorf("%s learned: %v", pair, learned)
		}
	}
}

func TestAShorterPathIsLearnedAfterAnHourUnlessACureMadeIt(t *testing.T) {
	b := profiled(2)
	b.SetMoved([]netip.Prefix{remote(1)}, nil)
	b.rtts = []time.Duration{5 * ms, 5 * ms}
	b.windows(int(time.Hour/(100*ms)) + 20)
	b.rtts = []time.Duration{30 * ms, 30 * ms}
	if alarms := b.windows(2); len(alarms) != 1 || alarms[0].Pair.Remote != remote(0) || alarms[0].Threshold != 15*ms {
		t.Errorf("%v", alarms)
	}
}

func TestASetThresholdHoldsUntilRelearning(t *testing.T) {
	b := profiled(2)
	testenv.Equal(t, len(b.Untuned()), 2)
	testenv.Equal(t, b.Untuned(), nil)
	far, off := rtt.Pair{Home: home, Remote: remote(0)}, rtt.Pair{Home: home, Remote: remote(1)}
	b.SetThreshold(far, 100*ms)
	b.SetThreshold(off, 0)
	b.rtts = []time.Duration{99 * ms, time.Second}
	testenv.Equal(t, b.windows(5), nil)
	testenv.Equal(t, b.raise(t, 0).Threshold, 100*ms)
	b.Relearn(b.now, []message.Relearn{{Pair: message.Pair(off)}})
	if untuned := b.Untuned(); len(untuned) != 1 || untuned[0].Profiled || untuned[0].Pair != off {
		t.Errorf("%v", untuned)
	}
}

func TestTheSurgeCanBeAShare(t *testing.T) {
	b := profiled(1)
	b.cfg.SurgeShare = 0.5
	alarm := restarted(t, b, 0).raise(t, 0)
	testenv.Equal(t, []time.Duration{alarm.Surge, alarm.Threshold}, []time.Duration{15 * ms, 45 * ms})
}

func TestProfilesFormat1(t *testing.T) {
	levels, err := LoadProfiles(testenv.File(t, ProfilesFile,
		`{"format":1,"profiles":[{"home":"198.18.0.0/24","remote":"10.0.0.0/24","baseline":1,"largest":2,"windows":4,"server_windows":3,"seen":"2026-01-02T03:04:05Z"}]}`))
	if err != nil {
		t.Fatal(err)
	}
	seen := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	testenv.Equal(t, levels, []rtt.Level{{
		Pair: rtt.Pair{Home: home, Remote: remote(0)}, Profiled: true, Baseline: 1, Largest: 2, Windows: 4, ServerWindows: 3,
		Last: rtt.Window{Start: seen, End: seen, Min: 1},
	}})
	_, err = LoadProfiles(testenv.File(t, ProfilesFile, `{"format":2,"profiles":{}}`))
	testenv.WantError(t, err, "format 2")
	if _, err = LoadProfiles(testenv.File(t, ProfilesFile, `{"format":1,"prof`)); !errors.Is(err, ErrDamaged) {
		t.Error(err)
	}
}
