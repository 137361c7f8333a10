package backbone

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

const (
	// WireGuard keeps a 64 KiB buffer for each message of a batch.
	batchSize  = 16
	inboxDepth = 1024
	// A session lasts three minutes, in which WireGuard starts at most 36 more handshakes.
	sessionsKept = 64
)

// bind is the conn.Bind of a WireGuard device with a single peer.
type bind struct {
	remote endpoint
	send   func([][]byte) error
	inbox  chan *[]byte
	macs   device.CookieChecker

	mu     sync.Mutex
	closed chan struct{} // nil while the bind is not open
	// sessions holds the numbers that our latest handshakes gave the peer to address us by.
	sessions []uint32
}

var inboxBuffers = sync.Pool{New: func() any { return new([]byte) }}

func newBind(remote Address, own wgtypes.Key, send func([][]byte) error) *bind {
	b := &bind{remote: endpoint(remote), send: send, inbox: make(chan *[]byte, inboxDepth)}
	b.macs.Init(device.NoisePublicKey(own))
	return b
}

// deliver queues a copy of message, and reports whether it can be the peer's.
// A full inbox drops it, so that one slow device holds up neither probes nor other peers.
func (b *bind) deliver(message []byte) bool {
	if !b.isPlausible(message) {
		return false
	}
	buffer := inboxBuffers.Get().(*[]byte)
	*buffer = append((*buffer)[:0], message...)
	select {
	case b.inbox <- buffer:
	default:
		inboxBuffers.Put(buffer)
	}
	return true
}

// isPlausible finds the forgeries that show without a session's keys, which
// WireGuard would drop uncounted. The rest it authenticates itself.
func (b *bind) isPlausible(message []byte) bool {
	if len(message) < device.MinMessageSize {
		return false
	}
	switch binary.LittleEndian.Uint32(message) {
	case device.MessageInitiationType:
		return len(message) == device.MessageInitiationSize && b.macs.CheckMAC1(message)
	case device.MessageResponseType:
		return len(message) == device.MessageResponseSize && b.macs.CheckMAC1(message)
	case device.MessageCookieReplyType:
		return len(message) == device.MessageCookieReplySize && b.hasSession(message)
	case device.MessageTransportType:
		return b.hasSession(message)
	}
	return false
}

// session is the field after the type: the sender's number in a handshake, else the receiver's.
func session(message []byte) uint32 { return binary.LittleEndian.Uint32(message[4:]) }

func (b *bind) hasSession(message []byte) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Contains(b.sessions, session(message))
}

func (b *bind) Send(messages [][]byte, _ conn.Endpoint) error {
	for _, message := range messages {
		if message[0] == device.MessageInitiationType || message[0] == device.MessageResponseType {
			b.mu.Lock()
			b.sessions = slices.Insert(b.sessions[:min(len(b.sessions), sessionsKept-1)], 0, session(message))
			b.mu.Unlock()
		}
	}
	return b.send(messages)
}

func (b *bind) Open(port uint16) ([]conn.ReceiveFunc, uint16, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed != nil {
		return nil, 0, conn.ErrBindAlreadyOpen
	}
	closed := make(chan struct{})
	b.closed = closed
	receive := func(packets [][]byte, sizes []int, endpoints []conn.Endpoint) (n int, err error) {
		for n < len(packets) && (n == 0 || len(b.inbox) > 0) {
			select {
			case <-closed:
				return 0, net.ErrClosed
			case buffer := <-b.inbox:
				sizes[n], endpoints[n] = copy(packets[n], *buffer), &b.remote
				inboxBuffers.Put(buffer)
				n++
			}
		}
		return n, nil
	}
	return []conn.ReceiveFunc{receive}, port, nil
}

func (b *bind) isOpen() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.closed != nil
}

func (b *bind) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed != nil {
		close(b.closed)
		b.closed = nil
	}
	return nil
}

func (b *bind) ParseEndpoint(string) (conn.Endpoint, error) { return &b.remote, nil }
func (*bind) SetMark(uint32) error                          { return nil }
func (*bind) BatchSize() int                                { return batchSize }

// endpoint never roams: it is the peer's configured address.
type endpoint Address

func (e *endpoint) DstToString() string { return Address(*e).String() }
func (e *endpoint) DstToBytes() []byte  { return []byte(e.DstToString()) }
func (e *endpoint) DstIP() netip.Addr   { return e.Host.Addr() }
func (*endpoint) SrcIP() netip.Addr     { return netip.Addr{} }
func (*endpoint) SrcToString() string   { return "" }
func (*endpoint) ClearSrc()             {}
