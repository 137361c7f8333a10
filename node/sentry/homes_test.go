package sentry

import (
	"net/netip"
	"testing"

	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/node/rtt"
)

func TestAHomePrefixThatGoesTakesItsAlarmsAndProfiles(t *testing.T) {
	b := profiled(2)
	b.raise(t, 0)
	testenv.Equal(t, len(b.SetHome(b.now, []netip.Prefix{home, remote(9)})), 0)
	testenv.Equal(t, len(b.Hosts(b.now)), 2)
	testenv.Equal(t, len(b.Hosts(b.now.Add(message.Recent))), 0)

	cleared := b.SetHome(b.now, []netip.Prefix{remote(9)})
	testenv.Equal(t, message.Map(cleared, func(a message.Alarm) bool { return a.Raised }), []bool{false})
	b.windows(10)
	testenv.Equal(t, b.Health(), message.Health{})
}

func TestAnotherEgressIsLearnedAndRaisesNoAlarm(t *testing.T) {
	b := profiled(2)
	b.LeavesBy(rtt.Pair{Home: home, Remote: remote(0)}, "b")
	b.LeavesBy(rtt.Pair{Home: home, Remote: remote(1)}, "a")
	b.rtts[0] = 60 * ms
	testenv.Equal(t, b.raise(t, 1).Pair.Remote, remote(1))
	testenv.Equal(t, len(b.windows(10)), 0)

	b.LeavesBy(rtt.Pair{Home: home, Remote: remote(0)}, "b")
	testenv.Equal(t, b.raise(t, 0).Before, 60*ms)
	b.LeavesBy(rtt.Pair{Home: home, Remote: remote(0)}, "c")
	testenv.Equal(t, len(b.windows(10)), 0)
	testenv.Equal(t, len(b.Raised()), 2)
}

func TestAChangeOfAllPathsIsLearnedForIdlePairsToo(t *testing.T) {
	b := profiled(3)
	b.rtts = b.rtts[:2]
	alarm := b.raise(t, 0)
	b.windows(3)
	b.Relearn(b.now, []message.Relearn{{Pair: alarm.Pair, AlarmTime: alarm.Time, IdleToo: true}})
	b.rtts = append(b.rtts, 110*ms)
	testenv.Equal(t, len(b.windows(10)), 0)
	testenv.Equal(t, b.raise(t, 1).Before, 30*ms)
}
