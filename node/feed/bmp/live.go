package bmp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"outrider/internal/config"
	"outrider/node/feed"
	"outrider/node/feed/listener"
)

// New returns a feed that listens for routers' BMP sessions.
func New(cfg config.BMP) feed.Feed { return &station{cfg: cfg, patience: 2 * time.Minute} }

type station struct {
	cfg config.BMP
	// patience is how long a message may take once it has begun. BMP has no
	// keepalives, so between messages only TCP's tell that a router is gone.
	patience time.Duration
	census   census
}

func (s *station) Run(ctx context.Context, sink feed.Sink) error {
	l := listener.Listener{Protocol: "BMP", Address: s.cfg.Listen, Sink: sink, Admit: s.admit}
	l.Serve = func(ctx context.Context, conn net.Conn, _ netip.Addr, up func()) error {
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		up()
		return s.serve(conn, sink)
	}
	return l.Run(ctx)
}

func (s *station) admit(router netip.Addr) error {
	if !slices.ContainsFunc(s.cfg.Allow, func(p netip.Prefix) bool { return p.Contains(router) }) {
		return errors.New("add the address to the feed's allow list if it is your router")
	}
	return nil
}

func (s *station) serve(conn net.Conn, sink feed.Sink) error {
	in, router := newStream(conn), newRouter(sink.Update, &s.census, time.Now)
	defer router.forget()
	// A router speaks first, so a connection that stays silent is none.
	for deadline := time.Now().Add(s.patience); ; deadline = (time.Time{}) {
		_ = conn.SetReadDeadline(deadline) // a closed connection fails the read too
		if err := in.wait(); errors.Is(err, os.ErrDeadlineExceeded) {
			return fmt.Errorf("no first message within %s", s.patience)
		} else if err != nil {
			return err
		}
		_ = conn.SetReadDeadline(time.Now().Add(s.patience))
		kind, body, err := in.next()
		if errors.Is(err, errFraming) {
			// Hanging up loses less than searching on: the router sends its tables again.
			sink.Skipped(err)
		}
		if err != nil {
			return err
		}
		switch err := router.handle(kind, body); {
		case err != nil:
			sink.Skipped(err)
		case kind == termination:
			return errors.New("the router ended the session")
		case kind == routeMonitoring, kind == peerUp, kind == peerDown:
			sink.Alive()
		}
	}
}
