package gossip

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	handshakeTimeout, streamTimeout = 3 * time.Second, 10 * time.Second
	// headStart is how long the backbone has before the Internet is tried as well.
	headStart = 150 * time.Millisecond
	// Handshakes under way: from one address, and from all that are not on the roster.
	maxKnocks, maxStrangers = 16, 256
	// framesMsg starts a stream of frames, where memberlist's start with their type.
	framesMsg = 'F'
)

// door counts the connections that have not yet shown a certificate.
type door struct {
	mu        sync.Mutex
	knocks    map[netip.Addr]int
	strangers int
}

func (d *door) enter(source netip.Addr, stranger bool) (leave func(), ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.knocks[source] >= maxKnocks || stranger && d.strangers >= maxStrangers {
		return nil, false
	}
	count := func(change int) {
		if d.knocks[source] += change; d.knocks[source] == 0 {
			delete(d.knocks, source)
		}
		if stranger {
			d.strangers += change
		}
	}
	count(1)
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		count(-1)
	}, true
}

func (t *transport) accept(w *way) {
	for {
		conn, err := w.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(headStart) // out of descriptors
			continue
		}
		source := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
		listed := slices.ContainsFunc(t.directory.Load().ring, func(c *contact) bool { return source == c.member.Address || source == c.internal.Addr() })
		if leave, ok := t.door.enter(source, !listed); ok {
			t.running.Go(func() { t.serve(conn, leave) })
		} else {
			_ = conn.Close()
		}
	}
}

// secure shakes hands with a member, and says which. A PoP's certificate has no host name.
func (t *transport) secure(ctx context.Context, raw net.Conn, end func(net.Conn, *tls.Config) *tls.Conn) (*tls.Conn, ids.PoP, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	settings := t.id.TLS()
	// Its VerifyConnection still checks the CA's signature, the dates and revocation.
	settings.InsecureSkipVerify, settings.SessionTicketsDisabled = true, true
	conn := end(raw, settings)
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, "", errors.Join(err, raw.Close())
	}
	return conn, identity.SubjectOf(conn.ConnectionState().PeerCertificates[0]).Name, conn.SetDeadline(time.Now().Add(streamTimeout))
}

func (t *transport) serve(raw net.Conn, leave func()) {
	conn, name, err := t.secure(t.ctx, raw, tls.Server)
	leave()
	if errors.Is(err, identity.ErrRevoked) {
		t.drops.count(message.Revoked, ids.PoP(raw.RemoteAddr().String()))
	}
	if err != nil {
		return
	}
	defer conn.Close()
	defer context.AfterFunc(t.ctx, func() { _ = raw.Close() })()
	c, err := t.contact(name)
	if err != nil {
		return
	}
	from := c.peer
	defer from.open.Add(-1)
	if from.open.Add(1) > maxStreams || !from.streams.Allow() {
		t.drops.count(message.Flood, name)
		return
	}
	s := t.newStream(conn, from)
	if kind, err := s.wire.Peek(1); err != nil {
		return
	} else if kind[0] == framesMsg {
		if frames, err := io.ReadAll(io.LimitReader(s.wire, 1+maxState+1)); len(frames) > 1+maxState {
			t.drops.count(message.Oversized, name)
		} else if err == nil {
			t.receive(delivery{from: from}, frames[1:])
		}
		return
	}
	select {
	case t.streams <- s:
		select {
		case <-s.closed:
		case <-t.ctx.Done():
		}
	case <-t.ctx.Done():
	}
}

// dial takes the first way on which the PoP proves who it is.
func (t *transport) dial(c *contact) (*tls.Conn, error) {
	ctx, cancel := context.WithTimeout(t.ctx, handshakeTimeout)
	defer cancel()
	var (
		mu       sync.Mutex
		won      *tls.Conn
		errs     []error
		attempts sync.WaitGroup
	)
	for _, r := range t.routes(c) {
		ended := make(chan struct{})
		attempts.Go(func() {
			defer close(ended)
			conn, err := t.dialBy(ctx, r, c.name)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err != nil:
				errs = append(errs, err)
			case won != nil:
				_ = conn.Close()
			default:
				won = conn
				cancel()
			}
		})
		select {
		case <-ended:
		case <-time.After(headStart):
		}
	}
	if attempts.Wait(); won == nil {
		return nil, errors.Join(errs...)
	}
	return won, nil
}

func (t *transport) dialBy(ctx context.Context, r route, want ids.PoP) (*tls.Conn, error) {
	var dialer net.Dialer
	if r.local.Is4() == r.to.Addr().Is4() && !r.local.IsUnspecified() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.local, 0))
	}
	raw, err := dialer.DialContext(ctx, "tcp", r.to.String())
	if err != nil {
		return nil, err
	}
	conn, name, err := t.secure(ctx, raw, tls.Client)
	if err == nil && name != want {
		return nil, errors.Join(fmt.Errorf("%s answers at %s's address", name, want), conn.Close())
	}
	return conn, err
}

// deliver sends frames by stream, and waits until the PoP has dealt with them.
func (t *transport) deliver(c *contact, frames []byte) error {
	conn, err := t.dial(c)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(t.ctx, func() { _ = conn.NetConn().Close() })()
	if _, err := io.Copy(conn, &net.Buffers{{framesMsg}, frames}); err != nil {
		return err
	} else if err := conn.CloseWrite(); err != nil {
		return err
	}
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (t *transport) DialAddressTimeout(to memberlist.Address, _ time.Duration) (net.Conn, error) {
	c, err := t.contact(ids.PoP(to.Name))
	if err != nil {
		return nil, err
	}
	conn, err := t.dial(c)
	if err != nil {
		return nil, err
	}
	return t.newStream(conn, c.peer), nil
}

// stream is memberlist's end of a connection. It reads one message, which is screened first.
type stream struct {
	net.Conn
	wire     *bufio.Reader
	screened func() (*bytes.Reader, error)
	closed   chan struct{}
	close    func() error
}

func (t *transport) newStream(conn *tls.Conn, from *peer) *stream {
	// Beside the frames there is room for the list of members.
	s := &stream{Conn: conn, wire: bufio.NewReader(io.LimitReader(conn, maxState+256<<10)), closed: make(chan struct{})}
	forget := context.AfterFunc(t.ctx, func() { _ = conn.NetConn().Close() })
	var state []byte
	s.screened = sync.OnceValues(func() (_ *bytes.Reader, err error) {
		var screened []byte
		if screened, state, err = screenStream(from.name, s.wire); errors.Is(err, errOversized) {
			t.drops.count(message.Oversized, from.name)
		}
		return bytes.NewReader(screened), err
	})
	s.close = sync.OnceValue(func() error {
		defer close(s.closed)
		forget()
		err := conn.Close()
		// Only now, so that the other end does not wait while signatures are checked.
		t.receive(delivery{from: from, state: true}, state)
		return err
	})
	return s
}

func (s *stream) Read(p []byte) (int, error) {
	screened, err := s.screened()
	if err != nil {
		return 0, err
	}
	return screened.Read(p)
}

func (s *stream) Close() error { return s.close() }
