package sbas

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	way "outrider/sbas/internal/egress"
)

const (
	offersPort = 7179
	// These space the snapshots, which are costly to both ends.
	firstRetry, lastRetry = time.Second / 4, 30 * time.Second
)

// onDevice ties a socket to a member's device, on which WireGuard lets in that member alone.
func onDevice(member Member) func(_, _ string, conn syscall.RawConn) error {
	return func(_, _ string, conn syscall.RawConn) error {
		var err error
		controlErr := conn.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), member.Device()) })
		return errors.Join(controlErr, err)
	}
}

func offersAddress(member Member) string {
	return netip.AddrPortFrom(member.internal()[0], offersPort).String()
}

// serve answers one member until ctx ends.
func (e *egress) serve(ctx context.Context, member Member) {
	about := fmt.Sprintf("%s cannot ask what our upstreams offer", member.Name)
	for {
		listener, err := (&net.ListenConfig{Control: onDevice(member)}).Listen(ctx, "tcp", offersAddress(e.members[way.Local]))
		if err == nil {
			e.report(about, nil)
			err = e.accept(ctx, listener, member)
		}
		if ctx.Err() != nil {
			return
		}
		e.report(about, err)
		way.Sleep(ctx, reconcileInterval)
	}
}

// accept serves one connection at a time. A new one replaces the old, whose other end may have crashed.
func (e *egress) accept(ctx context.Context, listener net.Listener, member Member) error {
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	stop := func() {}
	defer func() { stop() }()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		// The member also forwards its customers' packets to us.
		if from, _ := netip.ParseAddrPort(conn.RemoteAddr().String()); from.Addr() != member.internal()[0] {
			_ = conn.Close()
			continue
		}
		stop()
		serving, cancel := context.WithCancel(ctx)
		done := make(chan struct{})
		stop = func() {
			cancel()
			<-done
		}
		go func() {
			defer close(done)
			err := e.own.offers.Serve(serving, conn, e.own.fill)
			e.p.cfg.Logger.Debug("a PoP no longer hears our offers", "pop", member.Name, "error", err)
		}()
		way.Sleep(ctx, firstRetry)
	}
}

// follow keeps one member's offers in the table until ctx ends.
func (c *chooser) follow(ctx context.Context, pop way.PoP) {
	member := c.members[pop]
	about := fmt.Sprintf("%s is no egress, since its offers are unknown", member.Name)
	dialer := net.Dialer{Control: onDevice(member), LocalAddr: &net.TCPAddr{IP: c.members[way.Local].internal()[0].AsSlice()}, Timeout: 3 * time.Second}
	for retry := firstRetry; way.Sleep(ctx, retry); {
		if !c.p.backbone.Links()[pop-1].Up {
			retry = firstRetry
			continue
		}
		conn, err := dialer.DialContext(ctx, "tcp", offersAddress(member))
		began, longest := time.Now(), reconcileInterval
		if err == nil {
			err = way.Follow(ctx, conn, func(updates []way.Update, complete bool) error {
				if err := c.apply(pop, updates); err != nil {
					return err
				}
				if complete && !c.known[pop].Swap(true) {
					c.report(about, nil)
				}
				return nil
			})
			longest = lastRetry
		}
		if ctx.Err() != nil {
			return
		}
		c.known[pop].Store(false)
		c.table.Forget(pop)
		c.report(about, err)
		if retry = min(2*retry, longest); time.Since(began) > lastRetry {
			retry = firstRetry
		}
	}
}
