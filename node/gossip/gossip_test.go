package gossip

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"
	"google.golang.org/protobuf/encoding/protowire"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/testenv"
)

func TestAlarmsReachEveryMemberOnceEvenALateOne(t *testing.T) {
	t.Parallel()
	names := []ids.PoP{"a", "b", "c", "d", "e", "f", "g", "late"}
	dir := identitytest.Dir(t, names...)
	members := startAll(t, dir, names[:7])
	members[0].Publish(members[0].alarm(1, true, 0))
	waitForAlarms(t, 1, members[1:]...)
	members = append(members, start(t, load(t, dir, "late")))
	waitForAlarms(t, 1, members[1:]...)
	members[0].Publish(members[0].alarm(1, false, 0))
	waitForAlarms(t, 0, members[1:]...)
	waitFor(t, members[1:], "news", func(m *member) int { return int(m.news.Load()) }, 2)
}

// backboneDir has its internal addresses on loopback too.
func backboneDir(t *testing.T, names ...ids.PoP) string {
	dir, network := t.TempDir(), [4]byte{127, byte(1 + rand.N(254)), byte(rand.N(256))}
	must(t, identity.Init(dir, identity.Roster{Internal4: netip.PrefixFrom(netip.AddrFrom4(network), 24)}))
	network[2]++
	for _, name := range names {
		network[3]++
		must(t, identity.Add(dir, identity.Member{Subject: identity.Subject{Name: name, Operator: "op", PoP: true}, Address: netip.AddrFrom4(network)}))
	}
	return dir
}

func TestTheBackboneAloneCarriesAllAndAPartitionHeals(t *testing.T) {
	t.Parallel()
	var cut atomic.Bool
	dir := backboneDir(t, "a", "b")
	var members []*member
	for _, name := range []ids.PoP{"a", "b"} {
		m := open(t, load(t, dir, name), OverBackbone(func(identity.Member) bool { return !cut.Load() }))
		must(t, m.transport.ways[0].close())
		testenv.Background(t, func(ctx context.Context) error { return ignore(m.Run(ctx), net.ErrClosed) })
		members = append(members, m)
	}
	a, b := members[0], members[1]
	waitFor(t, members, "members", (*member).Members, 2)
	a.Publish(a.alarm(1, true, 0))
	waitForAlarms(t, 1, b)
	waitFor(t, members, "answered pings", func(m *member) int { return len(m.Skew()) }, 1)

	cut.Store(true)
	a.Publish(a.alarm(2, true, 0))
	b.Publish(b.alarm(1, true, 0))
	waitFor(t, members, "PoPs with broadcasts", func(m *member) int {
		m.queue.mu.Lock()
		defer m.queue.mu.Unlock()
		return len(m.queue.turns)
	}, 0)
	cut.Store(false)
	waitForAlarms(t, 2, b)
	waitForAlarms(t, 1, a)
}

func ignore(err, expected error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}

func TestWithoutABackboneInternalAddressesAreNotUsed(t *testing.T) {
	a := start(t, load(t, backboneDir(t, "a", "b"), "a"))
	b, err := a.transport.contact("b")
	must(t, err)
	testenv.Equal(t, fmt.Sprint(message.Map(a.transport.routes(b), func(r route) netip.AddrPort { return r.to })), fmt.Sprint([]netip.AddrPort{b.member.GossipAddr()}))
}

func adopt(t *testing.T, dir string, m *member) {
	bulletin, err := identity.ReadBulletin(identity.BulletinFile(dir))
	must(t, err)
	_, err = m.id.Adopt(bulletin)
	must(t, err)
}

func TestABulletinSpreadsAndPutsARevokedMemberOut(t *testing.T) {
	t.Parallel()
	dir, a, b, c := trio(t)
	asleep := load(t, dir, "late")
	c.Publish(c.alarm(1, true, 0))
	waitForAlarms(t, 1, a, b)
	oldKey, _ := b.id.GossipKeys(time.Now())
	must(t, identity.Remove(dir, "c"))
	adopt(t, dir, a)
	a.Publish(a.alarm(1, true, 0))
	a.Publish(a.alarm(2, true, 0))
	late := start(t, asleep)
	waitFor(t, []*member{b, late}, "as serial", func(m *member) int { return int(m.id.Serial()) }, int(a.id.Serial()))
	waitForAlarms(t, 0, a)
	waitForAlarms(t, 2, b, late)
	waitFor(t, []*member{a, b, late}, "members", (*member).Members, 3)
	if key, _ := b.id.GossipKeys(time.Now()); bytes.Equal(key, oldKey) {
		t.Error("the key is the old one")
	}
	// Only datagrams under the new key can answer these pings.
	waitFor(t, []*member{late}, "answered pings", func(m *member) int { return len(m.Skew()) }, 2)

	before := a.Dropped()[message.Revoked]
	b.send(t, a, framed(c.alarm(2, true, 0)))
	if a.Dropped()[message.Revoked] == before || len(a.Heard()) != 0 {
		t.Errorf("dropped %v, heard %v", a.Dropped(), a.Heard())
	}
	// In TLS 1.3 the client may write, and meet the closed socket, before it reads why it was refused.
	testenv.Eventually(t, func() error {
		_, err := c.list.Join([]string{"a/" + a.id.GossipAddr().String()})
		if err == nil {
			t.Error("a revoked member has joined")
		} else if !strings.Contains(err.Error(), "bad certificate") {
			return err
		}
		return nil
	})
}

func TestAlarmsFlowThroughAKeyRotation(t *testing.T) {
	t.Parallel()
	dir, a, b, c := trio(t)
	must(t, identity.RotateGossip(dir))
	adopt(t, dir, a)
	waitFor(t, []*member{a, b, c}, "keys", func(m *member) int {
		m.mu.Lock()
		defer m.mu.Unlock()
		return len(m.keys)
	}, 2)
	// a has gone over to the new key and b has not. No stream carries this alarm, and no roll ends it.
	_, keys := a.id.GossipKeys(time.Now().Add(identity.GossipKeyDelay))
	ahead := &transport{id: a.id, ways: a.transport.ways}
	ahead.directory.Store(newDirectory(a.id, a.id.Current(), keys, &directory{}))
	packet := append([]byte{userMsg}, framed(a.alarm(1, true, -time.Minute))...)
	waitFor(t, []*member{b}, "news", func(m *member) int {
		_, err := ahead.WriteToAddress(packet, memberlist.Address{Name: "b"})
		must(t, err)
		return int(m.news.Load())
	}, 1)
}

func TestAStandingAlarmOutlivesItsCertificate(t *testing.T) {
	t.Parallel()
	dir, a, b, c := trio(t)
	a.Publish(a.alarm(1, true, 0))
	waitForAlarms(t, 1, b, c)
	home, answer := identity.MemberDir(dir, "a"), filepath.Join(t.TempDir(), "answer.pem")
	request, err := identity.WriteRequest(home, a.id.Member, false)
	must(t, err)
	must(t, identity.Answer(dir, request, answer, func(identity.Standing) (identity.Member, error) { return a.id.Member, nil }))
	_, err = identity.Join(home, answer, identity.Fingerprint{})
	must(t, err)
	adopt(t, dir, b)
	must(t, a.id.Reload())
	renewed, _ := a.id.Sign(nil)
	waitFor(t, []*member{b, c}, "alarms under the new certificate", func(m *member) int {
		return len(slices.DeleteFunc(m.Heard(), func(a message.AnyAlarm) bool { return !bytes.Equal(a.Head().Seal.Certificate, renewed) }))
	}, 1)
	testenv.Equal(t, b.news.Load(), 1)
}

func TestAMemberThatABulletinAddsIsHeard(t *testing.T) {
	t.Parallel()
	dir, a, b, c := trio(t)
	must(t, identity.Add(dir, identity.Member{Subject: identity.Subject{Name: "new", Operator: "new", PoP: true}, Address: a.id.Address, GossipPort: 7950}))
	added := start(t, load(t, dir, "new"))
	added.Publish(added.alarm(1, true, 0))
	adopt(t, dir, c)
	waitForAlarms(t, 1, a, b, c)
}

func TestAStrangerCannotJoin(t *testing.T) {
	a := start(t, identitytest.Federation(t, "a", "b")["a"])
	stranger := start(t, identitytest.Federation(t, "a", "b")["b"])
	_, err := stranger.transport.dialBy(t.Context(), route{stranger.transport.ways[0], a.id.GossipAddr()}, "a")
	testenv.WantError(t, err, "not a valid certificate")
	testenv.Equal(t, a.Members(), 1)
}

// padded returns a true route alarm, the only kind that may be large, with a field of a later release.
func (m *member) padded(t *testing.T, number, size int) message.AnyAlarm {
	prefix, now := m.alarm(number, true, 0).Head().Key.Pair.Remote, time.Now()
	signed := message.SignedForm(message.RouteAlarm{
		PoP: m.id.Name, Time: now, Started: now, Last: now, Confidence: rules.Certain, RouteKey: message.RouteKey{Prefix: prefix, Type: "E|0|-|-"},
	}.Signed(m.id))
	signed.Payload = protowire.AppendBytes(protowire.AppendTag(signed.Payload, 100, protowire.BytesType), make([]byte, size))
	signed.Certificate, signed.Signature = m.id.Sign(signedContent(&api.Alarm{}, signed.Payload))
	alarm, err := message.OpenAlarm(m.id, signed)
	must(t, err)
	return alarm
}

func TestLargeAlarmsAndBurstsGoByStream(t *testing.T) {
	t.Parallel()
	_, a, b, c := trio(t)
	const burst = 500
	a.Publish(a.padded(t, burst, 100<<10))
	for i := range burst {
		a.Publish(a.alarm(i, true, 0))
	}
	waitForAlarms(t, burst+1, b, c)
	waitFor(t, []*member{a}, "parcels for b", func(m *member) int {
		m.mu.Lock()
		defer m.mu.Unlock()
		return min(1, int(m.parcels-m.transport.directory.Load().byName["b"].delivered))
	}, 0)
}

func TestBadAlarmsAreDroppedAndCounted(t *testing.T) {
	federation := identitytest.Federation(t, "a", "b", "c")
	// Neither is run, so they say nothing of their own accord.
	a, b := open(t, federation["a"]), open(t, federation["b"])
	defer a.Close()
	defer b.Close()
	raised, stands := b.alarm(1, true, time.Minute), b.alarm(2, true, 0)
	b.send(t, a, framed(raised), framed(b.alarm(1, false, 0)), framed(stands), framed(stands))
	testenv.Equal(t, len(a.Dropped()), 0)
	a.mu.Lock()
	a.shares["b"].postings[raised.Head().Key].posted = time.Now().Add(-underWay)
	a.mu.Unlock()
	b.send(t, a,
		framed(raised), framed(b.alarm(3, true, time.Hour)), framed(b.alarm(4, true, -time.Hour)), framed(b.padded(t, 5, maxAlarm)),
		framed(unsigned("c", 1, true, time.Now()).Signed(b.id)), framed(unsigned("nobody", 1, true, time.Now()).Signed(b.id)),
		framed(unsigned("b", 6, true, time.Now()).Signed(identitytest.Federation(t, "b")["b"])),
		framed(b.alarm(4, true, 0)), frame{0xff, 0xff, 0xff, 0x7f})
	testenv.Equal(t, a.Dropped(), map[message.Drop]uint64{message.Replayed: 1, message.Stale: 2, message.Oversized: 1, message.Forged: 4})
	testenv.Equal(t, len(a.Heard()), 2)
}

func TestTheRollTellsAStandingAlarmFromADeadOne(t *testing.T) {
	t.Parallel()
	dir, a, b, c := trio(t)
	const days = 72 * time.Hour
	a.Publish(a.alarm(1, true, days))
	forgotten := a.alarm(2, true, 0)
	a.Publish(forgotten)
	waitForAlarms(t, 2, b, c)

	// It restarts and restores only the first.
	a.stop()
	restarted := time.Now()
	a = start(t, load(t, dir, "a"))
	a.Publish(a.alarm(1, true, days))
	late := start(t, load(t, dir, "late"))
	waitFor(t, []*member{b, c, late}, "alarms on a's latest roll", func(m *member) int {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.shares["a"].roll.time.Before(restarted) {
			return 0
		}
		return len(m.shares["a"].roll.standing)
	}, 1)
	waitForAlarms(t, 1, b, c, late)
	b.send(t, late, framed(forgotten), framed(a.alarm(3, true, days)))
	if heard := late.Heard(); len(heard) != 1 || time.Since(heard[0].Head().Time) < days {
		t.Errorf("heard %v", heard)
	}
}

func TestALiarSpendsNobodysAllowanceButItsOwn(t *testing.T) {
	t.Parallel()
	_, a, b, liar := trio(t)
	a.mu.Lock()
	for _, s := range a.shares {
		s.allowance.SetLimit(0)
		s.allowance.SetBurst(200)
	}
	a.mu.Unlock()
	first := b.alarm(0, true, 0)
	b.Publish(first)
	waitForAlarms(t, 1, a)
	// These are dated ahead, so that no roll can end them meanwhile.
	var frames []frame
	for i := range 2 * faultBurst {
		frames = append(frames, framed(first), framed(liar.alarm(i, true, -time.Minute)))
	}
	liar.send(t, a, frames...)
	if a.Dropped()[message.Flood] < 2*faultBurst-200 {
		t.Errorf("dropped %v", a.Dropped())
	}
	frames = nil
	for i := range 2 * faultBurst {
		frames = append(frames, framed(unsigned("b", 1+i, true, time.Now().Add(time.Minute)).Signed(liar.id)))
	}
	sender, err := a.transport.contact("c")
	must(t, err)
	sender.faults.SetLimit(0)
	liar.send(t, a, frames...)
	testenv.Equal(t, a.Dropped()[message.Forged], faultBurst)
	b.Publish(b.alarm(1, true, 0))
	waitFor(t, []*member{a}, "alarms of b", func(m *member) int {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.shares["b"].standing
	}, 2)
}

func TestSilentConnectionsAreCappedAndKeepNoMemberOut(t *testing.T) {
	t.Parallel()
	federation := identitytest.Federation(t, "a", "b")
	a := start(t, federation["a"])
	var leaves []func()
	for i := range maxStrangers {
		leave, ok := a.transport.door.enter(netip.AddrFrom4([4]byte{198, 18, 0, byte(i / maxKnocks)}), true)
		testenv.Equal(t, ok, true)
		leaves = append(leaves, leave)
	}
	_, fromOne := a.transport.door.enter(netip.MustParseAddr("198.18.0.0"), false)
	_, fromAll := a.transport.door.enter(netip.MustParseAddr("198.18.1.0"), true)
	testenv.Equal(t, fromOne || fromAll, false)
	waitFor(t, []*member{a, start(t, federation["b"])}, "members", (*member).Members, 2)
	for _, leave := range leaves {
		leave()
	}
	silent, err := net.Dial("tcp", a.id.GossipAddr().String())
	must(t, err)
	defer silent.Close()
	must(t, silent.SetDeadline(time.Now().Add(time.Minute)))
	_, err = silent.Read(make([]byte, 1))
	testenv.WantError(t, err, "EOF")
}
