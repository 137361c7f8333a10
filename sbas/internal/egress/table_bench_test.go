package egress

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/gaissmai/bart"

	"outrider/internal/ids"
)

const fullTable = 1_000_000

// fullOffers has 800,000 IPv4 and 200,000 IPv6 prefixes, one in 16 around the next ones. None is ever routed.
func fullOffers(seed uint64) []Update {
	random, updates := rand.New(rand.NewPCG(seed, 0)), make([]Update, fullTable)
	for i := range updates {
		n := 3 * i
		p := netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(1 + n>>16), byte(n >> 8), byte(n)}), 24)
		if i%5 == 0 {
			p = netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, byte(n >> 16), byte(n >> 8), byte(n)}), 48)
		}
		if i%16 == 0 {
			p = netip.PrefixFrom(p.Addr(), p.Bits()-4).Masked()
		}
		updates[i] = Update{Prefix: p, Offer: Offer{Origin: ids.ASN(64512 + i%1000), Length: uint8(2 + random.IntN(4))}}
	}
	return updates
}

// cpuTime counts the garbage collector, and not the wait for a busy core.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// cost returns the time that build takes, and the memory that its result keeps.
func cost[T any](build func() T) (result T, nanoseconds, bytes float64) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before, began := heap(), cpuTime()
	result = build()
	return result, float64(cpuTime() - began), heap() - before
}

// BenchmarkFullTables has four PoPs offer a million routes each. The peer is a plain routing table for each PoP.
func BenchmarkFullTables(b *testing.B) {
	const pops, routes = 4, 4 * fullTable
	var offers [pops][]Update
	for pop := range offers {
		offers[pop] = fullOffers(uint64(pop))
	}
	for b.Loop() {
		_, plainTime, plainBytes := cost(func() *[pops]bart.Table[Offer] {
			var tables [pops]bart.Table[Offer]
			for pop, updates := range offers {
				for _, u := range updates {
					tables[pop].Insert(u.Prefix, u.Offer)
				}
			}
			return &tables
		})
		policy, entries := newPolicy(pops, true), 0
		table, took, kept := cost(func() *Table {
			table := NewTable(policy, distrust)
			for pop, updates := range offers {
				if err := table.Apply(PoP(pop), updates, epoch); err != nil {
					b.Fatal(err)
				}
			}
			entries = len(table.Settle(epoch).Entries)
			return table
		})
		b.ReportMetric(took/routes, "ns/route")
		b.ReportMetric(kept/routes, "B/route")
		b.ReportMetric(took/plainTime, "time/plain")
		b.ReportMetric(kept/plainBytes, "memory/plain")
		b.ReportMetric(float64(entries), "entries")

		began := cpuTime()
		for i := range 10_000 {
			_ = table.Apply(1, offers[2][i*97:][:1], epoch)
			table.Settle(epoch)
		}
		b.ReportMetric(float64(cpuTime()-began)/10_000, "ns/change")
		began, policy.Usable[1] = cpuTime(), false
		table.SetPolicy(policy)
		table.Settle(epoch)
		b.ReportMetric(float64((cpuTime() - began).Milliseconds()), "ms/lost-PoP")
	}
}

// BenchmarkOwnOffers is what a PoP pays for being asked.
func BenchmarkOwnOffers(b *testing.B) {
	updates := fullOffers(0)
	for b.Loop() {
		_, took, kept := cost(func() *Offers {
			offers := NewOffers()
			for _, u := range updates {
				offers.See([]Sighting{{Prefix: u.Prefix, Origin: u.Origin, Length: u.Length, Loading: true}}, epoch)
			}
			return offers
		})
		var stream []byte
		for _, u := range updates {
			stream = appendUpdate(stream, u, epoch)
		}
		b.ReportMetric(took/fullTable, "ns/route")
		b.ReportMetric(kept/fullTable, "B/route")
		b.ReportMetric(float64(len(stream))/fullTable, "wire-B/route")
	}
}
