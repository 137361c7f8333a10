package gossip

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func TestMain(m *testing.M) {
	// memberlist lets a probe that is under way run out after Shutdown.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/hashicorp/memberlist.(*Memberlist).probeNode"))
}

type member struct {
	*Overlay
	news atomic.Int64
	stop func()
}

func open(tb testing.TB, id *identity.Identity, options ...Option) *member {
	tb.Helper()
	m := &member{}
	var err error
	if m.Overlay, err = Open(id, id.GossipAddr(), slog.New(slog.DiscardHandler), func(message.AnyAlarm) { m.news.Add(1) }, options...); err != nil {
		tb.Fatal(err)
	}
	return m
}

func start(tb testing.TB, id *identity.Identity, options ...Option) *member {
	tb.Helper()
	m := open(tb, id, options...)
	m.stop = testenv.Background(tb, m.Run)
	return m
}

func load(tb testing.TB, dir string, name ids.PoP) *identity.Identity {
	tb.Helper()
	id, err := identity.Load(identity.MemberDir(dir, name))
	must(tb, err)
	return id
}

// startAll returns once the members know each other.
func startAll(tb testing.TB, dir string, names []ids.PoP, options ...Option) []*member {
	tb.Helper()
	members := message.Map(names, func(name ids.PoP) *member { return start(tb, load(tb, dir, name), options...) })
	waitFor(tb, members, "members", (*member).Members, len(names))
	return members
}

func trio(t *testing.T) (dir string, a, b, c *member) {
	dir = identitytest.Dir(t, "a", "b", "c", "late")
	members := startAll(t, dir, []ids.PoP{"a", "b", "c"})
	return dir, members[0], members[1], members[2]
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// unsigned returns an alarm whose key depends on the number.
func unsigned(pop ids.PoP, number int, raised bool, at time.Time) message.Alarm {
	remote := netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, byte(number >> 8), byte(number)})
	return message.Alarm{
		PoP: pop, Time: at, Raised: raised, Peer: netip.AddrPortFrom(remote.Next(), 443),
		Pair: message.Pair{Home: netip.MustParsePrefix("2001:db8:ffff::/48"), Remote: netip.PrefixFrom(remote, 48)},
	}
}

func (m *member) alarm(number int, raised bool, age time.Duration) message.Alarm {
	return unsigned(m.id.Name, number, raised, time.Now().Add(-age)).Signed(m.id)
}

// send delivers frames as they are.
func (m *member) send(t *testing.T, to *member, frames ...frame) {
	t.Helper()
	c, err := m.transport.contact(to.id.Name)
	must(t, err)
	testenv.Eventually(t, func() error { return m.transport.deliver(c, interleave(nil, [][]frame{frames}, maxState)) })
}

func framed(a message.AnyAlarm) frame { return alarmFrame(message.SignedForm(a)) }

func waitFor(tb testing.TB, members []*member, what string, count func(*member) int, want int) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		for _, m := range members {
			if got := count(m); got != want {
				return fmt.Errorf("%s has %d %s, want %d; dropped %v", m.id.Name, got, what, want, m.Dropped())
			}
		}
		return nil
	})
}

func waitForAlarms(t *testing.T, want int, members ...*member) {
	t.Helper()
	waitFor(t, members, "alarms", func(m *member) int { return len(m.Heard()) }, want)
}
