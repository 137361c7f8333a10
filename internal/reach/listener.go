package reach

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"outrider/internal/identity"
	"outrider/internal/ids"
)

// The limits of one listener.
const (
	MaxConnections = 8192
	// MaxPerMember leaves room for its node, its coordinator and many commands.
	MaxPerMember = 32
	// MaxStrangers is how many connections may be in their handshake.
	MaxStrangers = 1024
	// MaxStrangersPerHost is how many of them may come from one IPv4 address or IPv6 /64.
	MaxStrangersPerHost = 128
	HandshakeTime       = 5 * time.Second
	// refusalTime is how long a connection over a limit stays open, to be told so.
	refusalTime = time.Second
)

// Peer is a connection whose other end has shown that it is a member.
type Peer struct {
	*tls.Conn
	Certificate *x509.Certificate
	Name        ids.PoP
	// Refusal is set where it is over a limit. It is closed soon, and serves only to say so.
	Refusal error

	listener *Listener
}

// Close closes the connection at once. TLS would first wait to say goodbye to a peer that may be gone.
func (p *Peer) Close() error {
	p.listener.forget(p)
	return p.NetConn().Close()
}

// Policy says whom a Listener takes.
type Policy struct {
	// Protocols are offered by ALPN.
	Protocols []string
	// Admit, if set, may refuse a member.
	Admit func(identity.Subject) error
	// Refused, if set, is told of each member that is turned away.
	Refused func(ids.PoP, error)
}

// Listener accepts members over mutual TLS, on any number of addresses.
type Listener struct {
	id       *identity.Identity
	policy   Policy
	tls      *tls.Config
	accepted chan *Peer
	closed   chan struct{}
	workers  sync.WaitGroup

	mu      sync.Mutex
	sockets map[netip.AddrPort]net.Listener
	// strangers are oldest first.
	strangers []stranger
	peers     map[*Peer]struct{}
	perMember map[ids.PoP]int
}

type stranger struct {
	conn net.Conn
	host netip.Prefix
}

// NewListener returns a listener that is bound to no address yet.
func NewListener(id *identity.Identity, policy Policy) *Listener {
	l := &Listener{
		id: id, policy: policy, tls: id.TLS(), accepted: make(chan *Peer), closed: make(chan struct{}),
		sockets: map[netip.AddrPort]net.Listener{}, peers: map[*Peer]struct{}{}, perMember: map[ids.PoP]int{},
	}
	l.tls.NextProtos, l.tls.SessionTicketsDisabled = policy.Protocols, true
	// TLS has checked by then that the CA issued the certificate.
	l.tls.VerifyConnection = func(state tls.ConnectionState) error { return l.check(state.PeerCertificates[0]) }
	return l
}

func (l *Listener) check(cert *x509.Certificate) error {
	err := l.id.CheckPeer(cert)
	if err == nil && l.policy.Admit != nil {
		err = l.policy.Admit(identity.SubjectOf(cert))
	}
	if err != nil && l.policy.Refused != nil {
		l.policy.Refused(identity.SubjectOf(cert).Name, err)
	}
	return err
}

// Bind adds an address, unless the listener has it.
func (l *Listener) Bind(addr netip.AddrPort) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sockets == nil {
		return net.ErrClosed
	} else if l.sockets[addr] != nil {
		return nil
	}
	socket, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	if err == nil {
		l.sockets[addr] = socket
		l.workers.Go(func() { l.serve(socket) })
	}
	return err
}

func (l *Listener) serve(socket net.Listener) {
	for {
		conn, err := socket.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(redialWait) // out of file descriptors
		case l.meet(conn):
			l.workers.Go(func() { l.greet(conn) })
		default:
			_ = conn.Close()
		}
	}
}

// meet makes room for a stranger. The oldest gives way, so that idle connections cannot lock members out.
func (l *Listener) meet(conn net.Conn) bool {
	addr := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	host, _ := addr.Prefix(min(addr.BitLen(), 64))
	l.mu.Lock()
	defer l.mu.Unlock()
	oldest, same := 0, 0
	for i, s := range slices.Backward(l.strangers) {
		if s.host == host {
			oldest, same = i, same+1
		}
	}
	if same < MaxStrangersPerHost {
		oldest = 0
	}
	if same >= MaxStrangersPerHost || len(l.strangers) >= MaxStrangers {
		_ = l.strangers[oldest].conn.Close()
		l.strangers = slices.Delete(l.strangers, oldest, oldest+1)
	}
	l.strangers = append(l.strangers, stranger{conn, host})
	return l.sockets != nil
}

func (l *Listener) greet(raw net.Conn) {
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.strangers = slices.DeleteFunc(l.strangers, func(s stranger) bool { return s.conn == raw })
	}()
	conn := tls.Server(raw, l.tls)
	if raw.SetDeadline(time.Now().Add(HandshakeTime)) != nil || conn.Handshake() != nil || raw.SetDeadline(time.Time{}) != nil {
		_ = raw.Close()
		return
	}
	peer := l.admit(conn)
	select {
	case l.accepted <- peer:
	case <-l.closed:
		_ = peer.Close()
	}
	if peer.Refusal != nil {
		if l.policy.Refused != nil {
			l.policy.Refused(peer.Name, peer.Refusal)
		}
		select {
		case <-time.After(refusalTime):
		case <-l.closed:
		}
		_ = peer.Close()
	}
}

// ErrTooMany says that a connection is over a limit.
var ErrTooMany = errors.New("too many connections")

func (l *Listener) admit(conn *tls.Conn) *Peer {
	cert := conn.ConnectionState().PeerCertificates[0]
	peer := &Peer{Conn: conn, Certificate: cert, Name: identity.SubjectOf(cert).Name, listener: l}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.perMember[peer.Name] >= MaxPerMember:
		peer.Refusal = fmt.Errorf("%w: %s has %d open, which is the limit for a member", ErrTooMany, peer.Name, MaxPerMember)
	case len(l.peers) >= MaxConnections:
		peer.Refusal = fmt.Errorf("%w: %d are open, which is the limit", ErrTooMany, MaxConnections)
	default:
		l.peers[peer] = struct{}{}
		l.perMember[peer.Name]++
	}
	return peer
}

func (l *Listener) forget(peer *Peer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, counted := l.peers[peer]; counted {
		delete(l.peers, peer)
		l.perMember[peer.Name]--
	}
}

func (l *Listener) open() []*Peer {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.peers))
}

// CutRevoked closes the connections whose certificates have been revoked, or have ended.
func (l *Listener) CutRevoked() {
	for _, peer := range l.open() {
		if l.id.CheckPeer(peer.Certificate) != nil {
			_ = peer.Close()
		}
	}
}

// Accept implements net.Listener. Each connection is a *Peer.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case peer := <-l.accepted:
		return peer, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Addr implements net.Listener. It stands for all the addresses.
func (l *Listener) Addr() net.Addr { return &net.TCPAddr{} }

// Close stops listening and closes every connection.
func (l *Listener) Close() error {
	l.mu.Lock()
	if l.sockets != nil {
		close(l.closed)
	}
	for _, socket := range l.sockets {
		_ = socket.Close()
	}
	for _, s := range l.strangers {
		_ = s.conn.Close()
	}
	l.sockets = nil
	l.mu.Unlock()
	l.workers.Wait()
	for _, peer := range l.open() {
		_ = peer.Close()
	}
	return nil
}
