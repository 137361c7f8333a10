package traffic

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"outrider/internal/netns"
)

// patience only ends a hang.
const patience = time.Minute

// Path names the two ends of a connection. Both addresses must exist already.
type Path struct {
	From, To *netns.Namespace
	Client   netip.Addr
	Server   netip.AddrPort
}

func (p Path) connect(ctx context.Context) (client, server *net.TCPConn, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()

	var listener net.Listener
	if err := p.To.Do(func() (err error) {
		config := net.ListenConfig{Control: useReno}
		config.SetMultipathTCP(false)
		listener, err = config.Listen(ctx, "tcp", p.Server.String())
		return err
	}); err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()

	// Dialling one literal address opens the socket on the calling thread, and so in its namespace.
	dialer := net.Dialer{Control: useReno}
	if err := p.From.Do(func() (err error) {
		client, err = dialer.DialTCP(ctx, "tcp", netip.AddrPortFrom(p.Client, 0), p.Server)
		return err
	}); err != nil {
		return nil, nil, err
	}
	for {
		accepted, err := listener.Accept()
		if err != nil {
			abort(client)
			return nil, nil, errors.Join(ctx.Err(), err)
		}
		if accepted.RemoteAddr().String() == client.LocalAddr().String() {
			return client, accepted.(*net.TCPConn), nil
		}
		_ = accepted.Close() // a PoP's probe
	}
}

// useReno makes runs alike on all machines. Every kernel has Reno, and unlike BBR it fills queues and never pauses.
func useReno(_, _ string, raw syscall.RawConn) error {
	var err error
	errControl := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
	})
	return errors.Join(errControl, err)
}

// abort drops what is unsent, so that no socket outlives its namespace's links.
func abort(conns ...*net.TCPConn) {
	for _, conn := range conns {
		_ = conn.SetLinger(0)
		_ = conn.Close()
	}
}

// Transfer sends so many pseudo-random bytes at once, and so in the largest packets that TCP will make, and checks them.
func Transfer(ctx context.Context, path Path, size int) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	client, server, err := path.connect(ctx)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { abort(server) })()
	want, got := make([]byte, size), make([]byte, size)
	_, _ = rand.Read(want)
	var sending sync.WaitGroup
	sending.Go(func() { _, _ = client.Write(want) }) // the reader reports a failure
	arrived, err := io.ReadFull(server, got)
	abort(client, server)
	sending.Wait()
	if err != nil {
		return fmt.Errorf("only %d of %d bytes arrived: %w", arrived, size, err)
	}
	if !bytes.Equal(got, want) {
		return errors.New("the bytes arrived altered")
	}
	return nil
}

// Bulk uploads as fast as TCP can for the given time, or until ctx ends, and returns how many bytes arrived.
func Bulk(ctx context.Context, path Path, length time.Duration) (int64, error) {
	client, server, err := path.connect(ctx)
	if err != nil {
		return 0, err
	}
	defer context.AfterFunc(ctx, func() { abort(server) })()
	sending := make(chan struct{})
	go func() {
		defer close(sending)
		block := make([]byte, 16<<10)
		for {
			if _, err := client.Write(block); err != nil {
				return // the reader reports it, unless it was the abort below
			}
		}
	}()
	var arrived int64
	if err = server.SetReadDeadline(time.Now().Add(length)); err == nil {
		arrived, err = io.Copy(io.Discard, server)
	}
	abort(client, server)
	<-sending
	if errors.Is(err, os.ErrDeadlineExceeded) || ctx.Err() != nil {
		return arrived, nil
	}
	return arrived, errors.Join(fmt.Errorf("the upload to %s ended early", path.Server), err)
}
