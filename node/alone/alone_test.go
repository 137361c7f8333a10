package alone

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

const ms = time.Millisecond

var (
	start = time.Unix(1_800_000_000, 0).UTC()
	home  = netip.MustParsePrefix("198.18.16.0/23")
)

func surge(i int) message.Alarm {
	peer := netip.AddrFrom4([4]byte{198, 19, byte(i), 0})
	return message.Alarm{
		PoP: "a", Time: start, Raised: true, Pair: message.Pair{Home: home, Remote: netip.PrefixFrom(peer, 24)}, Peer: netip.AddrPortFrom(peer, 443),
		Before: 20 * ms, After: 80 * ms, Threshold: 30 * ms, Surge: 10 * ms,
	}
}

// world is PoP a under an outbound hijack, which a shift by b or c cures.
type world struct {
	*Pilot
	View
	now              time.Time
	probe, reference time.Duration
	// by is the round trip of the traffic by each PoP; zero loses it all.
	by          map[ids.PoP]time.Duration
	window      time.Time
	retransmits uint64
	alarmed     []ids.PoP
	coordinated bool
	secure      bool
	said        string
}

func newWorld() *world {
	w := &world{Pilot: New("a", start), now: start, probe: 80 * ms, reference: 10 * ms, by: map[ids.PoP]time.Duration{"": 80 * ms, "b": 25 * ms, "c": 28 * ms}}
	w.View = View{
		Policy: config.Default().Policy, Raised: []message.Alarm{surge(1)},
		Prefixes: []message.EnrolledPrefix{{Prefix: home, Mode: message.Auto}, {Prefix: netip.MustParsePrefix("198.18.20.0/23"), Mode: message.Manual}},
		Links:    []message.Link{{To: "c", Up: true, RTT: 9 * ms}, {To: "b", Up: true, RTT: 5 * ms}},
		Alarmed:  func(pop ids.PoP, _ netip.Prefix) bool { return slices.Contains(w.alarmed, pop) },
	}
	w.Policy.HoldDown = 20 * time.Second
	return w
}

func (w *world) via() ids.PoP { return append(w.Shifts(), Shift{})[0].Via }

// run returns the ways that the traffic took.
func (w *world) run(d time.Duration) (ways []ids.PoP) {
	for end := w.now.Add(d); w.now.Before(end); {
		w.now = w.now.Add(100 * ms)
		if w.coordinated {
			w.Heard(w.now)
		}
		level := message.Level{RTT: w.by[w.via()], Span: 50 * ms}
		if level.RTT > 0 {
			w.window = w.now
		} else {
			w.retransmits++
			level.RTT = w.by[""]
		}
		level.Age, level.Retransmits = w.now.Sub(w.window), w.retransmits
		for _, watch := range w.Watches() {
			m := message.Measurement{Watch: watch.ID, Probe: w.probe, Levels: []message.Level{level}, Secure: w.secure}
			if watch.References {
				m.Levels[0].RTT = w.by[""] // it is not shifted
			}
			if w.reference > 0 {
				m.References = []message.Reference{{Baseline: 10 * ms, Probe: w.reference}}
			}
			w.Measured(w.now, m)
		}
		for _, act := range w.Step(w.now, w.View) {
			w.said += act.What + ": " + act.Why + "\n"
		}
		ways = append(ways, w.via())
	}
	return slices.Compact(ways)
}

func shifted(t *testing.T) *world {
	w := newWorld()
	testenv.Equal(t, w.run(After), []ids.PoP{""})
	testenv.Equal(t, w.run(time.Second), []ids.PoP{"", "b"})
	return w
}

func TestAShiftIsVerifiedAndReleasedAfterTheHoldDown(t *testing.T) {
	w := shifted(t)
	testenv.Equal(t, w.Shifts()[0].Shift, message.Shift{PoP: "a", Via: "b", Homes: []netip.Prefix{home}, Remote: surge(1).Pair.Remote})
	testenv.Equal(t, w.Shifts()[0].Verified, true)
	w.Raised = nil
	testenv.Equal(t, w.run(10*time.Minute), []ids.PoP{"b"})
	w.probe = 20 * ms
	w.run(10 * time.Second)
	w.probe = 0 // one lost probe
	w.run(100 * ms)
	w.probe = 20 * ms
	testenv.Equal(t, w.run(9*time.Second), []ids.PoP{"b"})
	testenv.Equal(t, w.run(2*time.Second), []ids.PoP{"b", ""})

	w.Raised, w.probe = []message.Alarm{surge(1)}, 80*ms
	testenv.Equal(t, w.run(5*time.Second), []ids.PoP{"", "b"})
	w.probe = 20 * ms
	testenv.Equal(t, w.run(39*time.Second), []ids.PoP{"b"}) // an attack that returns doubles it
	testenv.Equal(t, w.run(2*time.Second), []ids.PoP{"b", ""})
}

func order() []message.Order {
	return []message.Order{{Shift: &message.Shift{PoP: "a", Via: "c", Remote: surge(1).Pair.Remote}}}
}

func TestNothingMovesWithoutEveryCondition(t *testing.T) {
	for name, change := range map[string]func(*world){
		"a coordinator":    func(w *world) { w.coordinated = true },
		"forbidden":        func(w *world) { w.Forbidden = true },
		"manual":           func(w *world) { w.Prefixes[0].Mode = message.Manual },
		"a slow host":      func(w *world) { w.probe = 20 * ms },
		"no answer":        func(w *world) { w.probe = 0 },
		"a benign change":  func(w *world) { w.reference = 70 * ms },
		"traffic is fine":  func(w *world) { w.by[""] = 20 * ms },
		"on the backbone":  func(w *world) { w.secure = true },
		"all are diverted": func(w *world) { w.alarmed = []ids.PoP{"b", "c"} },
		"no link":          func(w *world) { w.Links[0].Up, w.Links[1].Up = false, false },
		"an order stands":  func(w *world) { w.Orders = order() },
	} {
		w := newWorld()
		if change(w); len(w.run(time.Minute)) != 1 || w.via() != "" {
			t.Errorf("%s: %s", name, w.said)
		}
	}
}

func TestWithNoReferenceOnlyTimeTellsADetour(t *testing.T) {
	w := newWorld()
	w.reference = 0
	testenv.Equal(t, w.run(After+unreferencedConfirmation), []ids.PoP{""})
	testenv.Equal(t, w.run(time.Second)[0], "b")
}

func TestAShiftThatFailsGoesStraightOnAndThenIsUndone(t *testing.T) {
	for words, spoil := range map[string]func(*world){
		"is still 80.0 ms": func(w *world) { w.by["b"], w.by["c"] = 80*ms, 80*ms },
		"gets no answer":   func(w *world) { w.by["b"], w.by["c"] = 0, 0 },
		"the kernel":       func(w *world) { w.Refused = map[netip.Prefix]string{surge(1).Pair.Remote: "the kernel refused it"} },
	} {
		w := newWorld()
		spoil(w)
		testenv.Equal(t, w.run(45*time.Second), []ids.PoP{"", "b", "c", ""})
		testenv.Equal(t, strings.Count(w.said, words), 2)
	}
}

func TestWhatEndsOrMovesAShift(t *testing.T) {
	for i, c := range []struct {
		change func(*world)
		ways   []ids.PoP
	}{
		{func(w *world) { w.Forbidden = true }, []ids.PoP{""}},
		{func(w *world) { w.Prefixes = nil }, []ids.PoP{""}},
		{func(w *world) { w.Orders = order() }, []ids.PoP{""}},
		{func(w *world) { w.probe = 0 }, []ids.PoP{"b", ""}},
		{func(w *world) { w.Links = w.Links[:1] }, []ids.PoP{"b", "c"}},
		{func(w *world) { w.alarmed = []ids.PoP{"b"} }, []ids.PoP{"b", "c"}},
		{func(w *world) { w.alarmed = []ids.PoP{"b", "c"} }, []ids.PoP{"b"}},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			w := shifted(t)
			c.change(w)
			testenv.Equal(t, w.run(2*time.Minute), c.ways)
		})
	}
}

func TestShiftsAreCapped(t *testing.T) {
	for limit, want := range map[int]int{3: 3, 0: message.MaxLocalShifts} {
		w := newWorld()
		for i := range 100 {
			w.Raised = append(w.Raised, surge(i+2))
		}
		w.Policy.MaxMitigations = limit
		w.run(20 * time.Second)
		testenv.Equal(t, len(w.Shifts()), want)
		testenv.Equal(t, len(w.Watches()) <= want+closeWatches, true)
	}
}

func TestAShiftStandsUntilTheCoordinatorHasPlainlyHeardOfIt(t *testing.T) {
	w := shifted(t)
	w.coordinated = true
	testenv.Equal(t, w.run(time.Minute), []ids.PoP{"b"})
	testenv.Equal(t, w.Owes(), true)
	for range 3 { // connections that break early
		h := w.Handover()
		testenv.Equal(t, h.Shifts, []message.LocalShift{{Alarm: surge(1), Via: "b"}})
		testenv.Equal(t, len(h.Acts), 1)
		testenv.Equal(t, w.run(Settled), []ids.PoP{"b"})
	}
	testenv.Equal(t, w.run(time.Second), []ids.PoP{""})
	testenv.Equal(t, message.Map(w.Acts(), func(a message.Act) string { return a.Why }), []string{"the coordinator is back, and gave no order for it"})
}

func TestAPersonsActOutlastsThePilots(t *testing.T) {
	p := New("a", start)
	p.Note(message.Act{User: "root"})
	for range 2 * message.MaxActs {
		p.Note(message.Act{})
	}
	testenv.Equal(t, len(p.Acts()), message.MaxActs)
	testenv.Equal(t, p.Acts()[0].User, "root")
}

// keyless signs and verifies as PoP a.
type keyless struct{}

func (keyless) Sign([]byte) (certificate, signature []byte) { return nil, nil }
func (keyless) Verify(_, _, _ []byte) (identity.Subject, error) {
	return identity.Subject{Name: "a", PoP: true}, nil
}

func comeAndGo(d *Diary, alarm message.Alarm) {
	d.Note(start, alarm.Signed(keyless{}))
	alarm.Raised = false
	d.Note(start, alarm.Signed(keyless{}))
}

// Every later release must read testdata/format1.json.
func TestWhatCameAndWentOutlastsARestart(t *testing.T) {
	var d Diary
	comeAndGo(&d, surge(1))
	d.Note(start, surge(2)) // stands, so the hello has it
	acts := []message.Act{{Time: start, User: "root", What: "hold", Why: "work"}}
	fresh, err := Encode(acts, d.Missed())
	testenv.Equal(t, err, nil)
	pinned, err := os.ReadFile("testdata/format1.json")
	testenv.Equal(t, err, nil)
	for _, text := range [][]byte{fresh, pinned} {
		p, d := New("a", start), &Diary{}
		testenv.Equal(t, Restore(start, keyless{}, text, p, d), nil)
		testenv.Equal(t, p.Acts(), acts)
		d.Delivered(start.Add(Settled - ms))
		testenv.Equal(t, message.Map(d.Missed(), func(a message.AnyAlarm) bool { return a.Head().Raised }), []bool{true, false})
		d.Delivered(start.Add(Settled))
		testenv.Equal(t, len(d.Missed()), 0)
	}
	testenv.WantError(t, Restore(start, keyless{}, []byte(`{"format":2}`), nil, nil), "upgrade")
	for range MaxEpisodes + 4 {
		comeAndGo(&d, surge(1))
	}
	testenv.Equal(t, []int{len(d.Missed()), d.TakeLost(), d.TakeLost()}, []int{2 * MaxEpisodes, 5, 0})
}
