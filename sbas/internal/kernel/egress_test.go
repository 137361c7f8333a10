package kernel

import (
	"errors"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"outrider/internal/testenv"
)

func TestEgressChurnLeavesNoWork(t *testing.T) {
	table := NewEgress(nil, []string{"lo"}, slog.Default())
	fleeting, inFlight := netip.MustParsePrefix("198.18.0.0/24"), netip.MustParsePrefix("198.18.1.0/24")
	table.writing = map[netip.Prefix]Exit{inFlight: 1}
	table.Set(map[netip.Prefix]Exit{fleeting: 1})
	table.Set(map[netip.Prefix]Exit{fleeting: NoExit, inFlight: NoExit})
	if len(table.pending) != 1 || table.pending[inFlight] != NoExit {
		t.Fatalf("pending: %v", table.pending)
	}
}

// BenchmarkEgressWrite fills the kernel's table. The peer is the same netlink calls with no bookkeeping.
func BenchmarkEgressWrite(b *testing.B) {
	const routes = 100_000
	entries := map[netip.Prefix]Exit{}
	for i := range routes {
		entries[netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18 + byte(i>>16), byte(i >> 8), byte(i)}), 32)] = 1
	}
	timed := func(fill func(*Egress, *netlink.Handle) error) (took time.Duration) {
		table := NewEgress([]Family{IPv4}, []string{"lo"}, slog.Default())
		table.links = []int{0, loopbackIndex}
		testenv.Equal(b, testenv.Namespace(b).Do(func() error {
			handle, err := newHandle()
			if err != nil {
				return err
			}
			defer handle.Close()
			began := time.Now()
			err = fill(table, handle)
			took = time.Since(began)
			return err
		}), nil)
		return took
	}
	for b.Loop() {
		ours := timed(func(table *Egress, handle *netlink.Handle) error {
			table.Set(entries)
			return table.flush(b.Context(), handle)
		})
		bare := timed(func(table *Egress, handle *netlink.Handle) (err error) {
			for prefix, exit := range entries {
				err = errors.Join(err, table.write(handle, prefix, exit))
			}
			return err
		})
		b.ReportMetric(float64(ours)/routes, "ns/route")
		b.ReportMetric(float64(ours)/float64(bare), "time/bare")
	}
}
