// Package listener accepts routers' connections for a feed, and tells the
// feed's sink whether it has any.
package listener

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"outrider/node/feed"
)

// The limits leave room for a router whose old connections are not yet found dead.
const (
	MaxConnections = 512
	MaxPerRouter   = 8
	// MaxPerSecond bounds one address's new connections, each of which may start a table.
	MaxPerSecond = 50
	acceptPause  = 100 * time.Millisecond
)

// Listener serves one port.
type Listener struct {
	// Protocol names the feed in errors.
	Protocol string
	Address  netip.AddrPort
	Sink     feed.Sink
	// Admit says why a router may not connect.
	Admit func(router netip.Addr) error
	// Serve calls up once the connection carries a session, and returns why it
	// ended. It must return when ctx ends. The listener closes conn.
	Serve func(ctx context.Context, conn net.Conn, router netip.Addr, up func()) error

	mu          sync.Mutex
	byRouter    map[netip.Addr]int
	connections int
	sessions    int
	// lately counts the connections since second began.
	lately map[netip.Addr]int
	second time.Time
}

// Run serves until ctx ends and all connections are closed.
func (l *Listener) Run(ctx context.Context) error {
	socket, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(l.Address))
	if err != nil {
		return fmt.Errorf("listening for %s: %w", l.Protocol, err)
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	l.byRouter = map[netip.Addr]int{}
	l.Sink.Down(fmt.Errorf("no router has connected to %s yet", socket.Addr()))

	var group sync.WaitGroup
	defer group.Wait()
	for {
		conn, err := socket.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil { // out of descriptors, for one
			l.Sink.Skipped(err)
			time.Sleep(acceptPause)
			continue
		}
		router := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
		if err := l.admit(time.Now(), router); err != nil {
			l.Sink.Skipped(fmt.Errorf("refused a %s connection from %s: %w", l.Protocol, router, err))
			_ = conn.Close()
			continue
		}
		group.Go(func() { l.serve(ctx, conn, router) })
	}
}

func (l *Listener) admit(now time.Time, router netip.Addr) error {
	if err := l.Admit(router); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.connections >= MaxConnections || l.byRouter[router] >= MaxPerRouter {
		return fmt.Errorf("the limit is %d connections, and %d from one address", MaxConnections, MaxPerRouter)
	}
	if now.Sub(l.second) >= time.Second {
		l.second, l.lately = now, map[netip.Addr]int{}
	}
	if l.lately[router]++; l.lately[router] > MaxPerSecond {
		return fmt.Errorf("the limit is %d new connections a second from one address", MaxPerSecond)
	}
	l.connections++
	l.byRouter[router]++
	return nil
}

func (l *Listener) serve(ctx context.Context, conn *net.TCPConn, router netip.Addr) {
	defer conn.Close()
	isUp := false
	err := l.Serve(ctx, conn, router, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if isUp, l.sessions = true, l.sessions+1; l.sessions == 1 {
			l.Sink.Up()
		}
	})
	if errors.Is(err, io.EOF) {
		err = errors.New("the router closed the connection")
	}
	err = fmt.Errorf("%s from %s: %w", l.Protocol, router, err)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.connections--
	if l.byRouter[router]--; l.byRouter[router] == 0 {
		delete(l.byRouter, router)
	}
	if isUp {
		l.sessions--
	}
	switch {
	case ctx.Err() != nil:
	case l.sessions == 0:
		l.Sink.Down(err)
	default:
		slog.Warn("a router's session ended; the feed has others", "cause", err)
	}
}
