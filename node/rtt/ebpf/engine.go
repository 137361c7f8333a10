// Package ebpf is the RTT engine for live interfaces. The program in bpf/
// matches segments and takes window minima in the kernel; this side loads it,
// attaches it, reads one record for each closed window and sets restrictions.
package ebpf

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"outrider/node/rtt"
)

// ErrClosed is returned by an Engine after Close.
var ErrClosed = errors.New("the eBPF engine is closed")

// Engine is safe for concurrent use. All its interfaces share one set of tables.
type Engine struct {
	settings settings
	homes    atomic.Pointer[rtt.Homes]
	records  *ringbuf.Reader
	wallTime func(sinceBoot time.Duration) time.Time

	mu         sync.Mutex
	loaded     *ebpf.Collection
	attached   map[string]attachment
	restricted map[pairKey]rtt.Restriction // what the kernel holds
	closed     bool
}

var _ rtt.Engine = (*Engine)(nil)

// Run implements rtt.Engine. It first passes on the windows that are waiting,
// and returns ErrClosed if Close ends it.
func (e *Engine) Run(ctx context.Context, emit func(rtt.Window)) error {
	// Flush fails only on a closed reader, which ends the loop too.
	defer context.AfterFunc(ctx, func() { _ = e.records.Flush() })()
	var record ringbuf.Record
	for {
		switch err := e.records.ReadInto(&record); {
		case err == nil:
			if w := e.window(record.RawSample); w.Pair.Home.IsValid() {
				emit(w)
			}
		case errors.Is(err, ringbuf.ErrFlushed), errors.Is(err, ringbuf.ErrClosed) && ctx.Err() != nil:
			if ctx.Err() != nil {
				return nil
			}
		case errors.Is(err, ringbuf.ErrClosed):
			return ErrClosed
		default:
			return fmt.Errorf("reading the eBPF ring buffer: %w", err)
		}
	}
}

// window has no home prefix if that is gone by now. It reads struct record of bpf/rtt.c:
//
//	0: | start | end |  16: | min | samples | home | port | IP version | TTL |  32: | peer |
func (e *Engine) window(record []byte) rtt.Window {
	order := binary.NativeEndian
	start := time.Duration(order.Uint64(record)) * time.Microsecond
	end := time.Duration(order.Uint64(record[8:])) * time.Microsecond
	peer := netip.AddrFrom16([16]byte(record[32:]))
	if record[30] == 4 {
		peer = netip.AddrFrom4([4]byte(record[32:]))
	}
	closed := e.wallTime(end)
	home, _ := e.homes.Load().Prefix(order.Uint32(record[24:]))
	return rtt.Window{
		Pair:    rtt.Pair{Home: home, Remote: rtt.RemotePrefix(peer)},
		Start:   closed.Add(start - end),
		End:     closed,
		Min:     time.Duration(order.Uint32(record[16:])) * time.Microsecond,
		Samples: int(order.Uint32(record[20:])),
		Peer:    netip.AddrPortFrom(peer, order.Uint16(record[28:])),
		TTL:     record[31],
	}
}

// sinceBoot reads the clock that the program uses, which setting the date does not move.
func sinceBoot() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // it fails only for an unknown clock
	return time.Duration(now.Nano())
}

// wallTime reads both clocks, and again if it was held up between them.
func wallTime(t time.Duration) time.Time {
	for tries := 3; ; tries-- {
		earlier, now, later := sinceBoot(), time.Now(), sinceBoot()
		if later-earlier < time.Millisecond || tries == 1 {
			return now.Add(t - later)
		}
	}
}

// Close detaches from every interface and frees the tables. It may be called again.
func (e *Engine) Close() error {
	// Outside the lock: it waits for Run's read, and Run's caller may be asking for Stats.
	errs := []error{e.records.Close()}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil
	}
	e.closed = true
	for name, a := range e.attached {
		if err := a.detach(); err != nil {
			errs = append(errs, fmt.Errorf("detaching from %s: %w", name, err))
		}
	}
	e.loaded.Close()
	return errors.Join(errs...)
}
