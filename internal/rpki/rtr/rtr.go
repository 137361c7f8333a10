// Package rtr fetches VRPs from an RPKI cache over the RPKI-to-Router protocol,
// version 1 (RFC 8210) or 0 (RFC 6810), on plain TCP.
package rtr

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"outrider/internal/rpki"
)

// ErrNoData says that the cache has no VRPs, as before its first validation run.
var ErrNoData = errors.New("the cache has no data yet")

type client struct {
	server string
	dial   func(ctx context.Context, network, address string) (net.Conn, error)
	// patience is how long the cache may take over one PDU.
	patience time.Duration
	// firstRetry doubles with each failure, up to the cache's retry interval.
	firstRetry time.Duration
	bounds
	// queries keeps a cache that always has news from having the set rebuilt without a pause.
	queries *rate.Limiter
}

func newClient(server string) client {
	return client{
		server: server, dial: (&net.Dialer{Timeout: 30 * time.Second}).DialContext, patience: time.Minute, firstRetry: time.Second,
		bounds: bounds{records: rpki.MaxVRPs, answerTime: 10 * time.Minute}, queries: rate.NewLimiter(rate.Every(5*time.Second), 20),
	}
}

// Fetch returns the present set of the cache at server, a host:port.
func Fetch(ctx context.Context, server string) (*rpki.Set, error) {
	return newClient(server).fetch(ctx)
}

func (c client) fetch(ctx context.Context) (set *rpki.Set, err error) {
	err = c.connect(ctx, func(s *session) error {
		err := s.sync()
		set = s.set
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("RTR cache %s: %w", c.server, err)
	}
	return set, nil
}

// Run follows the cache at server until ctx ends, and then returns nil. It calls
// deliver with the whole set at each End of Data: with the same pointer if
// nothing changed, and never with an empty set. While the cache is lost it
// delivers nothing, so the time of the last call is the age of the data.
func Run(ctx context.Context, server string, log *slog.Logger, deliver func(*rpki.Set)) error {
	if _, _, err := net.SplitHostPort(server); err != nil {
		return fmt.Errorf("RTR cache: %w; write it as host:port", err)
	}
	newClient(server).run(ctx, log.With("server", server), deliver)
	return nil
}

func (c client) run(ctx context.Context, log *slog.Logger, deliver func(*rpki.Set)) {
	retry, longest := c.firstRetry, defaultTimers.retry
	failed := func(cause error) (wait time.Duration) {
		wait = min(retry, longest)
		retry = 2 * wait
		log.Warn("no VRPs from the RTR cache", "cause", cause, "retry", wait)
		return wait
	}
	follow := func(s *session) error {
		for first := true; ; {
			select {
			case <-time.After(c.queries.Reserve().Delay()):
			case <-ctx.Done():
				return ctx.Err()
			}
			var wait time.Duration
			switch err := s.sync(); {
			case errors.Is(err, ErrNoData):
				wait = failed(err)
			case err != nil:
				return err
			default:
				if first {
					log.Info("RTR session up", "version", s.version, "vrps", s.set.Len())
				}
				first, wait, retry, longest = false, s.timers.refresh, c.firstRetry, s.timers.retry
				deliver(s.set)
			}
			if err := s.wait(wait); err != nil {
				return err
			}
		}
	}
	for {
		cause := c.connect(ctx, follow)
		if errors.Is(cause, ctx.Err()) {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(failed(cause)):
		}
	}
}

// connect runs use on a new session, and again in version 0 if the cache turns
// version 1 down. Each session starts from nothing, since a restarted cache can
// reuse its session and serial numbers for other data.
func (c client) connect(ctx context.Context, use func(*session) error) error {
	refused, err := c.attempt(ctx, 1, use)
	if refused {
		_, err = c.attempt(ctx, 0, use)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, io.EOF):
		return errors.New("the cache closed the connection")
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the cache did not answer for %s", c.patience)
	}
	return err
}

func (c client) attempt(ctx context.Context, version uint8, use func(*session) error) (refused bool, err error) {
	conn, err := c.dial(ctx, "tcp", c.server)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	s := &session{conn: conn, in: bufio.NewReaderSize(conn, maxPDUSize), patience: c.patience, bounds: c.bounds, version: version}
	err = use(s)
	if v, ok := errors.AsType[violation](err); ok {
		_ = s.send(v.pdu(s.version)) // a courtesy
	}
	// An old cache may also just hang up on a version that it does not know.
	r, reported := errors.AsType[report](err)
	return !s.agreed && (reported && r.code == codeBadVersion || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)), err
}
