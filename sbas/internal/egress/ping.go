package egress

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"
)

const (
	echoInterval = time.Second / 50
	echoTimeout  = time.Second
	icmpHeader   = 8
)

// Way is how an echo is sent.
type Way struct {
	Source netip.Addr
	// Link is the index of the device that it must leave by.
	Link int
	// Backbone is set for a device that takes bare IP packets, for which no route is needed.
	Backbone bool
}

// token is an echo's payload, which nobody who has not seen it can guess.
type token [16]byte

type round struct {
	listeners map[netip.Addr]*net.IPConn
	listening sync.WaitGroup

	mu      sync.Mutex
	waiting map[token]flight
}

type flight struct {
	echo *Echo
	sent time.Time
}

// Ping sends the echoes at a bounded rate and fills in their times. It returns
// those that it could send, and the last reason why one could not be.
func Ping(ctx context.Context, echoes []Echo, way func(Echo) (Way, error)) (sent []Echo, err error) {
	r := &round{waiting: map[token]flight{}, listeners: map[netip.Addr]*net.IPConn{}}
	var flying []*Echo
	for _, echo := range echoes {
		w, failure := way(echo)
		if failure == nil {
			failure = r.send(&echo, w)
		}
		if failure == nil {
			flying = append(flying, &echo)
		} else {
			err = failure
		}
		if !Sleep(ctx, echoInterval) {
			break
		}
	}
	Sleep(ctx, echoTimeout)
	for _, conn := range r.listeners {
		_ = conn.Close()
	}
	r.listening.Wait()
	for _, echo := range flying {
		sent = append(sent, *echo)
	}
	return sent, err
}

// Sleep reports whether the time passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (r *round) send(echo *Echo, way Way) error {
	if r.listeners[way.Source] == nil {
		network := "ip6:58"
		if way.Source.Is4() {
			network = "ip4:1"
		}
		conn, err := net.ListenIP(network, &net.IPAddr{IP: way.Source.AsSlice()})
		if err != nil {
			return fmt.Errorf("listening for echoes, which needs CAP_NET_RAW: %w", err)
		}
		r.listeners[way.Source] = conn
		r.listening.Go(func() { r.listen(conn) })
	}
	var t token
	_, _ = rand.Read(t[:])
	r.mu.Lock()
	r.waiting[t] = flight{echo, time.Now()}
	r.mu.Unlock()
	return way.send(echo.Host, t)
}

func (r *round) listen(conn *net.IPConn) {
	b := make([]byte, 256)
	for {
		n, from, err := conn.ReadFromIP(b)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || n != icmpHeader+len(token{}) || b[0] != layers.ICMPv4TypeEchoReply && b[0] != layers.ICMPv6TypeEchoReply {
			continue
		}
		t := token(b[icmpHeader:n])
		r.mu.Lock()
		if f, ok := r.waiting[t]; ok && from.IP.Equal(f.echo.Host.AsSlice()) && time.Since(f.sent) <= echoTimeout {
			f.echo.RTT = time.Since(f.sent)
			delete(r.waiting, t)
		}
		r.mu.Unlock()
	}
}

func (w Way) send(host netip.Addr, t token) error {
	packet, err := echoRequest(w.Source, host, t)
	if err != nil {
		return err
	}
	var (
		domain, protocol               = unix.AF_INET6, unix.IPPROTO_RAW
		etherType                      = uint16(unix.ETH_P_IPV6)
		from, to         unix.Sockaddr = &unix.SockaddrInet6{Addr: w.Source.As16()}, &unix.SockaddrInet6{Addr: host.As16()}
	)
	if host.Is4() {
		domain, etherType = unix.AF_INET, unix.ETH_P_IP
		from, to = &unix.SockaddrInet4{Addr: w.Source.As4()}, &unix.SockaddrInet4{Addr: host.As4()}
	}
	kind := unix.SOCK_RAW
	if w.Backbone {
		domain, kind, protocol = unix.AF_PACKET, unix.SOCK_DGRAM, 0
		to = &unix.SockaddrLinklayer{Ifindex: w.Link, Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))}
	}
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return fmt.Errorf("opening a raw socket: %w", err)
	}
	defer unix.Close(fd)
	if !w.Backbone {
		// Tied to a device, the socket passes over the routes that lead into the backbone.
		err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, w.Link), unix.Bind(fd, from))
	}
	if err == nil {
		err = unix.Sendto(fd, packet, 0, to)
	}
	if err != nil {
		return fmt.Errorf("sending an echo to %s: %w", host, err)
	}
	return nil
}

func echoRequest(from, to netip.Addr, t token) ([]byte, error) {
	const hops = 64
	id := binary.BigEndian.Uint16(t[:])
	var headers []gopacket.SerializableLayer
	if to.Is4() {
		headers = append(headers,
			&layers.IPv4{Version: 4, TTL: hops, Protocol: layers.IPProtocolICMPv4, SrcIP: from.AsSlice(), DstIP: to.AsSlice()},
			&layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(layers.ICMPv4TypeEchoRequest, 0), Id: id})
	} else {
		ip := &layers.IPv6{Version: 6, HopLimit: hops, NextHeader: layers.IPProtocolICMPv6, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
		icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeEchoRequest, 0)}
		if err := icmp.SetNetworkLayerForChecksum(ip); err != nil {
			return nil, err
		}
		headers = append(headers, ip, icmp, &layers.ICMPv6Echo{Identifier: id})
	}
	buffer := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, append(headers, gopacket.Payload(t[:]))...)
	return buffer.Bytes(), err
}
