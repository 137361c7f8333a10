// Package p4 is the RTT engine for a programmable switch. The program in
// program/ matches segments, takes window minima and holds traffic back; this
// side loads it over P4Runtime, keeps its tables filled and reads its digests.
package p4

//go:generate sh generate.sh

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"outrider/node/rtt"
)

// ErrClosed is returned by an Engine after Close.
var ErrClosed = errors.New("the P4 engine is closed")

var errNotConnected = errors.New("not connected")

// The pause before connecting again doubles from the first of these to the second.
const shortestPause, longestPause = 50 * time.Millisecond, 2 * time.Second

// Config says where the switch is.
type Config struct {
	Address  string // host:port of its P4Runtime server
	DeviceID uint64
	TLS      *tls.Config // nil for plain text
	Logger   *slog.Logger
}

// Engine drives one switch. It is safe for concurrent use.
type Engine struct {
	cfg      rtt.Config
	sw       Config
	log      *slog.Logger
	pipeline *pipeline
	homes    atomic.Pointer[rtt.Homes]
	changed  chan struct{} // the tables have something to write
	bid      election      // only Run uses it

	// Tests replace these.
	dial  func(ctx context.Context, address string) (net.Conn, error)
	epoch time.Time     // if set, the switch reads the time since then from each frame
	hold  time.Duration // how long an alarm restricts by itself

	mu          sync.Mutex // never held while waiting for the switch
	tables      tables
	policy      policy
	session     *session // nil unless we are in control
	trouble     error
	stats       rtt.Stats
	retransmits retransmits
	stop        func() // ends Run and waits for it; nil unless it runs
	closed      bool
}

var (
	_ rtt.Engine     = (*Engine)(nil)
	_ rtt.Restrictor = (*Engine)(nil)
	_ rtt.Tuner      = (*Engine)(nil)
)

// Open checks the settings. It does not reach for the switch: Run does.
func Open(cfg rtt.Config, sw Config) (*Engine, error) {
	p, err := embedded()
	if err != nil {
		return nil, err
	}
	return open(cfg, sw, p)
}

func open(cfg rtt.Config, sw Config, p *pipeline) (*Engine, error) {
	if err := errors.Join(cfg.Validate(), checkAddress(sw.Address)); err != nil {
		return nil, err
	}
	if cfg.Window > longestTime {
		return nil, fmt.Errorf("a window of %s is longer than the switch's clock can count", cfg.Window)
	}
	e := &Engine{
		cfg: cfg, sw: sw, pipeline: p, hold: alarmHold,
		log:     cmp.Or(sw.Logger, slog.Default()).With("switch", sw.Address),
		changed: make(chan struct{}, 1),
		bid:     election{high: uint64(time.Now().UnixNano())},
		tables:  newTables(),
		policy:  newPolicy(p),
		trouble: errNotConnected,
	}
	e.homes.Store(new(rtt.Homes))
	if err := e.SetHome(cfg.Home); err != nil {
		return nil, err
	}
	return e, nil
}

func checkAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if number, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "" || number == 0 {
		return fmt.Errorf("the switch's address %q is not host:port, such as 127.0.0.1:9559", address)
	}
	return nil
}

// Run implements rtt.Engine. It takes control of the switch, and again whenever
// that is lost; Trouble says why. When it ends it empties the switch's tables,
// which then only forwards. It returns ErrClosed if Close ends it.
func (e *Engine) Run(ctx context.Context, emit func(rtt.Window)) error {
	running, finish, err := e.begin(ctx)
	if err != nil {
		return err
	}
	defer finish()
	for pause := shortestPause; running.Err() == nil; pause = min(2*pause, longestPause) {
		started := time.Now()
		if err := e.control(running, emit); running.Err() == nil {
			e.report(err)
		}
		if time.Since(started) > longestPause {
			pause = shortestPause
		}
		select {
		case <-running.Done():
		case <-time.After(pause):
		}
	}
	if ctx.Err() == nil {
		return ErrClosed
	}
	return nil
}

func (e *Engine) begin(ctx context.Context) (running context.Context, finish func(), err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil, nil, ErrClosed
	}
	if e.stop != nil {
		return nil, nil, errors.New("the P4 engine is already running")
	}
	running, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	e.stop = func() { cancel(); <-done }
	return running, func() {
		cancel()
		e.mu.Lock()
		defer e.mu.Unlock()
		e.stop, e.trouble = nil, errNotConnected
		close(done)
	}, nil
}

// report logs a cause once, however often it recurs.
func (e *Engine) report(trouble error) {
	e.mu.Lock()
	previous := e.trouble
	e.trouble = trouble
	e.mu.Unlock()
	if previous == nil || previous.Error() != trouble.Error() {
		e.log.Warn("not in control of the P4 switch; trying again", "error", trouble)
	}
}

// Trouble says why the engine is not in control of the switch now, or is nil.
func (e *Engine) Trouble() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return ErrClosed
	}
	if trouble := cmp.Or(e.trouble, e.tables.refusal()); trouble != nil {
		return fmt.Errorf("P4 switch %s: %w", e.sw.Address, trouble)
	}
	return nil
}

// Close ends Run and waits for it, so Run's emit must not call it. It may be called again.
func (e *Engine) Close() error {
	e.mu.Lock()
	e.closed = true
	stop := e.stop
	e.mu.Unlock()
	if stop != nil {
		stop()
	}
	return nil
}
