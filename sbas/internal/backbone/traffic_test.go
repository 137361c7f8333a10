package backbone_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/testenv"
)

// pingSize is the payload of a ping or a UDP datagram that makes a packet of the size.
func pingSize(to netip.Addr, size int) int {
	if to.Is4() {
		return size - 20 - 8
	}
	return size - 40 - 8
}

// expectPing waits for the output of a ping that must not be fragmented to hold a text.
func (h host) expectPing(t *testing.T, to netip.Addr, size int, want string) {
	t.Helper()
	ping := fmt.Sprintf("%s -n -c1 -W0.3 -Mdo -s%d %s 2>&1 || true", testenv.Program(t, "ping"), pingSize(to, size), to)
	testenv.Eventually(t, func() error {
		out, err := h.Run("sh", "-c", ping)
		if err == nil && !strings.Contains(strings.ReplaceAll(out, " = ", "="), want) {
			err = fmt.Errorf("no %q in %s", want, out)
		}
		return err
	})
}

func (w world) expectTraffic(t *testing.T) {
	t.Helper()
	for _, to := range addresses(1, 2) {
		w.users[0].expectPing(t, to, 100, " 1 received")
	}
}

// expectFullSize has users with an MTU of 1500 talk over a backbone with a smaller one.
func (w world) expectFullSize(t *testing.T, mtu int) {
	t.Helper()
	for family, to := range addresses(1, 2) {
		w.users[0].expectPing(t, to, mtu, " 1 received")
		for _, user := range w.users {
			user.run(t, "ip -4 route flush cache")
			user.run(t, "ip -6 route flush cache")
			user.run(t, "nft add table inet deaf ; add chain inet deaf in { type filter hook input priority 0 ; } ; "+
				"add rule inet deaf in icmp type destination-unreachable drop ; add rule inet deaf in icmpv6 type packet-too-big drop")
		}
		w.expectTCP(t, to)
		for _, user := range w.users {
			user.run(t, "nft delete table inet deaf")
		}
		w.users[0].expectPing(t, to, 1500, fmt.Sprint("mtu=", mtu))
		w.expectUDP(t, addresses(0, 2)[family], to)
	}
}

func (w world) expectTCP(t *testing.T, to netip.Addr) {
	t.Helper()
	var listener net.Listener
	check(t, w.users[1].Do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(to, 0).String())
		return err
	}))
	defer listener.Close()
	var client net.Conn
	check(t, w.users[0].Do(func() (err error) {
		client, err = net.DialTimeout("tcp", listener.Addr().String(), time.Minute)
		return err
	}))
	defer client.Close()
	server, err := listener.Accept()
	check(t, err)
	defer server.Close()
	sent, got := make([]byte, 100_000), make([]byte, 100_000)
	_, _ = rand.Read(sent)
	go func() { _, _ = io.Copy(server, server) }()
	go func() { _, _ = client.Write(sent) }()
	check(t, client.SetDeadline(time.Now().Add(time.Minute)))
	if _, err := io.ReadFull(client, got); err != nil || !bytes.Equal(sent, got) {
		t.Fatalf("TCP to %s was not echoed: %v", to, err)
	}
}

// expectUDP sends both ways. The far user has yet to hear that its packets are too big.
func (w world) expectUDP(t *testing.T, from, to netip.Addr) {
	t.Helper()
	ends := [2]*net.UDPConn{w.users[0].udp(t, netip.AddrPortFrom(from, 0)), w.users[1].udp(t, netip.AddrPortFrom(to, 0))}
	size := pingSize(to, 1500)
	for i, sender := range ends {
		testenv.Eventually(t, func() error {
			_, err := sender.WriteTo(make([]byte, size), ends[1-i].LocalAddr())
			_ = ends[1-i].SetReadDeadline(time.Now().Add(50 * time.Millisecond))
			if n, readErr := ends[1-i].Read(make([]byte, 2000)); n != size {
				return fmt.Errorf("%d bytes arrived: %w", n, errors.Join(err, readErr))
			}
			return nil
		})
	}
}
