package backbone

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// The default socket buffers overflow at a few dozen Mbit/s.
const socketBuffer = 4 << 20

// mesh is what the backbones share: a userspace WireGuard device for each peer, all over one UDP socket.
type mesh struct {
	conn    *net.UDPConn
	links   []*link
	dropped atomic.Uint64
}

func (m *mesh) listen(local netip.AddrPort) (err error) {
	m.conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	if errors.Is(err, unix.EADDRNOTAVAIL) {
		return fmt.Errorf("the backbone address %s is not on this host: add it to a device, or correct this PoP's entry in the roster", local.Addr())
	}
	if err != nil {
		return fmt.Errorf("opening the backbone socket: %w", err)
	}
	// The plain options are capped by sysctls; the forcing ones fail in some containers. Either will do.
	_, _ = m.conn.SetReadBuffer(socketBuffer), m.conn.SetWriteBuffer(socketBuffer)
	if raw, err := m.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
		})
	}
	return nil
}

// open makes each peer's link and device. If one fails, it closes the mesh.
func (m *mesh) open(cfg Config, linkTo func(Peer) (*link, error)) error {
	for _, peer := range cfg.Peers {
		l, err := linkTo(peer)
		if err == nil {
			err = l.openDevice(cfg.PrivateKey)
		}
		if err != nil {
			return errors.Join(fmt.Errorf("backbone to %s: %w", peer.Name, err), m.Close())
		}
		m.links = append(m.links, l)
	}
	return nil
}

// run probes the links until ctx ends. Meanwhile findPaths feeds each with
// paths, and receive takes each datagram and reports whether it was of any use.
func (m *mesh) run(ctx context.Context, findPaths func(context.Context, *link), receive func(datagram []byte, from netip.AddrPort) bool) error {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	for _, l := range m.links {
		running.Go(func() { findPaths(ctx, l) })
		running.Go(func() { l.probe(ctx) })
	}
	defer context.AfterFunc(ctx, func() { _ = m.conn.SetReadDeadline(time.Now()) })()
	buffer := make([]byte, 1<<16)
	for {
		n, from, err := m.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("reading the backbone socket: %w", err)
		}
		if !receive(buffer[:n], from) {
			m.dropped.Add(1)
		}
	}
}

func (m *mesh) Links() []Link {
	links := make([]Link, len(m.links))
	for i, l := range m.links {
		links[i] = l.status()
	}
	return links
}

func (m *mesh) Warnings() (warnings []string) {
	for _, l := range m.links {
		if trouble := l.trouble.get(); trouble != "" {
			warnings = append(warnings, fmt.Sprintf("backbone to %s: %s", l.peer.Name, trouble))
		}
	}
	return warnings
}

func (m *mesh) Dropped() uint64 { return m.dropped.Load() }

func (m *mesh) Close() error {
	for _, l := range m.links {
		l.device.Close()
	}
	return m.conn.Close()
}

// warning is a text that stands until it is replaced.
type warning struct{ text atomic.Value }

func (w *warning) get() string {
	text, _ := w.text.Load().(string)
	return text
}

// set reports whether there is something new to warn of.
func (w *warning) set(text string) (news bool) { return w.text.Swap(text) != text && text != "" }

// pause reports whether ctx outlasted d.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
