package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"outrider/sbas/tunnel"
)

const pingInterval = 250 * time.Millisecond

// ping reports whether the PoP has lately answered inside the tunnel, until ctx ends.
func ping(ctx context.Context, device string, l leg, report func(works bool)) error {
	network, request, reply := "ip4:icmp", icmp.Type(ipv4.ICMPTypeEcho), icmp.Type(ipv4.ICMPTypeEchoReply)
	if l.pop.Is6() {
		network, request, reply = "ip6:ipv6-icmp", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), device) })
		return errors.Join(controlErr, err)
	}}
	conn, err := config.ListenPacket(context.WithoutCancel(ctx), network, l.own.String())
	if errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%w (run as root, or with CAP_NET_RAW)", err)
	}
	if err != nil {
		return fmt.Errorf("pinging %s: %w", l.pop, err)
	}
	defer conn.Close()

	token, buffer := []byte(rand.Text()), make([]byte, tunnel.MTU)
	var heard time.Time
	for sequence := 0; ctx.Err() == nil; sequence++ {
		echo, err := (&icmp.Message{Type: request, Body: &icmp.Echo{ID: os.Getpid(), Seq: sequence, Data: token}}).Marshal(nil)
		if err == nil {
			err = conn.SetDeadline(time.Now().Add(pingInterval))
		}
		if err != nil {
			return err
		}
		// A ping that cannot be sent is one that gets no answer.
		_, _ = conn.WriteTo(echo, &net.IPAddr{IP: l.pop.AsSlice()})
		for {
			n, _, err := conn.ReadFrom(buffer)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			}
			answer, err := icmp.ParseMessage(reply.Protocol(), buffer[:n])
			if err == nil && answer.Type == reply && bytes.HasSuffix(buffer[:n], token) {
				heard = time.Now()
				report(true)
			}
		}
		if time.Since(heard) > tunnel.HoldTime-pingInterval {
			report(false)
		}
	}
	return nil
}
