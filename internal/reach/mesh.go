package reach

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"outrider/internal/identity"
	"outrider/internal/ids"
)

// deadAfter is how long a connection between coordinators may go unacknowledged. The next one takes whichever way still works.
const deadAfter = 1500 * time.Millisecond

// Mesh carries Raft between coordinators, and takes nobody else.
type Mesh struct {
	*Listener
	host Host
}

// Mesh returns one that listens nowhere yet. Closed says why it takes no connection for now.
func (h Host) Mesh(closed func() error) Mesh {
	return Mesh{host: h, Listener: NewListener(h.ID, Policy{Admit: func(peer identity.Subject) error {
		if listed, _ := h.ID.Current().Member(peer.Name); !peer.Coordinator || !listed.Coordinator {
			return fmt.Errorf("%s is no coordinator", peer.Name)
		}
		return closed()
	}})}
}

// Accept implements net.Listener.
func (m Mesh) Accept() (net.Conn, error) {
	for {
		conn, err := m.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if peer := conn.(*Peer); peer.Refusal == nil && hasten(peer.NetConn()) == nil {
			return peer, nil
		}
		_ = conn.Close()
	}
}

// Dial connects to a coordinator by the faster of its ways.
func (m Mesh) Dial(ctx context.Context, to ids.PoP) (net.Conn, error) {
	member, _ := m.host.ID.Current().Member(to)
	if !member.Coordinator {
		return nil, fmt.Errorf("the roster has no coordinator %s", to)
	}
	// The kernel repeats a lost SYN ever more seldom. Raft dials again.
	ctx, cancel := context.WithTimeout(ctx, 2*deadAfter)
	defer cancel()
	go func() {
		select {
		case <-m.closed:
			cancel()
		case <-ctx.Done():
		}
	}()
	ways := m.host.ways(member, member.RaftAddr())
	// From the address that it listens on, so that the others' firewalls can go by the roster.
	if own := m.host.Bind(m.host.ID.RaftAddr()).Addr(); !own.IsUnspecified() && own.Is4() == member.Address.Is4() && own.IsLoopback() == member.Address.IsLoopback() {
		ways[0].from = own
	}
	conn, err := race(ctx, ways, m.handshake, func(loser *tls.Conn) { _ = loser.NetConn().Close() })
	if err != nil {
		return nil, err
	}
	peer := m.admit(conn)
	if peer.Refusal != nil {
		return nil, errors.Join(peer.Refusal, peer.Close())
	}
	return peer, nil
}

func (m Mesh) handshake(ctx context.Context, w way) (*tls.Conn, error) {
	raw, err := w.dial(ctx)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(raw, m.host.clientTLS(w.name))
	if err := errors.Join(hasten(raw), conn.HandshakeContext(ctx)); err != nil {
		_ = raw.Close()
		return nil, err
	}
	return conn, nil
}

// hasten has the kernel give up on a way that has gone silent, also while the connection is idle.
func hasten(conn net.Conn) error {
	tcp := conn.(*net.TCPConn)
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	failed := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds()))
	})
	return errors.Join(failed, err, tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second, Count: 2}))
}
