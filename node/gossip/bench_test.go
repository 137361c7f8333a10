package gossip

import (
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

// BenchmarkSpread times one alarm at a time, from a different one of 100 members each, to the other 99.
func BenchmarkSpread(b *testing.B) {
	const size, asked, giveUp = 100, time.Second, time.Minute
	var names []ids.PoP
	for i := range size {
		names = append(names, ids.PoP(fmt.Sprint("p", i)))
	}
	federation, delays := identitytest.Federation(b, names...), make(chan time.Duration, 10*size)
	members := message.Map(names, func(name ids.PoP) *member {
		id := federation[name]
		o, err := Open(id, id.GossipAddr(), slog.New(slog.DiscardHandler), func(a message.AnyAlarm) { delays <- time.Since(a.Head().Time) })
		must(b, err)
		testenv.Background(b, o.Run)
		return &member{Overlay: o}
	})
	waitFor(b, members, "members", (*member).Members, size)
	var all []time.Duration
	for i := 0; b.Loop(); i++ {
		from := members[i%size]
		from.Publish(from.alarm(i, true, 0))
		for range size - 1 {
			select {
			case delay := <-delays:
				all = append(all, delay)
			case <-time.After(giveUp):
				b.Fatalf("a member lacks alarm %d after %s", i, giveUp)
			}
		}
	}
	slices.Sort(all)
	inTime, _ := slices.BinarySearch(all, asked)
	b.ReportMetric(100*float64(inTime)/float64(len(all)), "%-within-1s")
	b.ReportMetric(all[len(all)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(all[len(all)*99/100].Seconds()*1000, "p99-ms")
}

// BenchmarkBurst times a PoP's whole share of alarms on its way to two others.
func BenchmarkBurst(b *testing.B) {
	for range b.N {
		b.StopTimer()
		members := startAll(b, identitytest.Dir(b, "a", "b", "c"), []ids.PoP{"a", "b", "c"})
		b.StartTimer()
		for i := range maxStanding {
			members[0].Publish(members[0].alarm(i, true, 0))
		}
		waitFor(b, members[1:], "alarms", func(m *member) int { return int(m.news.Load()) }, maxStanding)
	}
}
