package probe

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	sourcePorts   = 18
	receiveBuffer = 1 << 20
)

// family has the sending sockets of IPv4 or IPv6, by Way.
type family [2]outlet

type outlet struct {
	// raw takes whole packets, IP header included.
	raw *net.IPConn
	// compass is a UDP socket that never sends. Connecting it shows which source address the kernel picks.
	compass syscall.RawConn
	mu      sync.Mutex
}

func control(conn syscall.RawConn, do func(fd int) error) (err error) {
	return errors.Join(conn.Control(func(fd uintptr) { err = do(int(fd)) }), err)
}

func setMark(fd int, mark uint32) error {
	if mark == 0 {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(mark))
}

// keep makes a descriptor the Prober's to close.
func (p *Prober) keep(fd int) *os.File {
	file := os.NewFile(uintptr(fd), "probe socket")
	p.sockets = append(p.sockets, file)
	return file
}

// reservePorts binds TCP ports without listening, so that no connection of the host shares one with a probe.
func (p *Prober) reservePorts() error {
	for range sourcePorts {
		var everywhere unix.Sockaddr = &unix.SockaddrInet6{}
		fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err == nil {
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0) // cannot fail before bind
		} else if fd, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err == nil {
			everywhere = &unix.SockaddrInet4{}
		} else {
			return err
		}
		p.keep(fd)
		if err := unix.Bind(fd, everywhere); err != nil {
			return err
		}
		bound, err := localAddress(fd)
		if err != nil {
			return err
		}
		p.ports = append(p.ports, bound.Port())
	}
	return nil
}

func localAddress(fd int) (netip.AddrPort, error) {
	name, err := unix.Getsockname(fd)
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(name.Addr), uint16(name.Port)), nil
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(name.Addr), uint16(name.Port)), nil
	}
	return netip.AddrPort{}, err
}

func (p *Prober) listen(network string, mark uint32) (*net.IPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		return control(conn, func(fd int) error { return setMark(fd, mark) })
	}}
	conn, err := config.ListenPacket(context.Background(), network, "")
	if err != nil {
		return nil, err
	}
	p.sockets = append(p.sockets, conn)
	return conn.(*net.IPConn), nil
}

func (p *Prober) openFamily(domain int) (*family, error) {
	network, icmpNumber, icmpProtocol := "ip4:", "1", uint8(unix.IPPROTO_ICMP)
	if domain == unix.AF_INET6 {
		network, icmpNumber, icmpProtocol = "ip6:", "58", unix.IPPROTO_ICMPV6
	}
	f := &family{}
	for way, mark := range p.marks {
		fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		if f[way].compass, err = p.keep(fd).SyscallConn(); err != nil {
			return nil, err
		}
		if err := setMark(fd, mark); err != nil {
			return nil, err
		}
		if f[way].raw, err = p.listen(network+"255", mark); err != nil {
			return nil, err
		}
	}
	for protocol, number := range map[uint8]string{icmpProtocol: icmpNumber, unix.IPPROTO_TCP: "6"} {
		conn, err := p.listen(network+number, 0)
		if err != nil {
			return nil, err
		}
		if err := p.tune(conn, domain, protocol); err != nil {
			return nil, err
		}
		p.readers.Go(func() { p.receive(conn, protocol) })
	}
	return f, nil
}

// tune keeps the host's own TCP traffic out of a receiving socket, and asks for IPv6's hop limit.
func (p *Prober) tune(conn *net.IPConn, domain int, protocol uint8) error {
	if err := conn.SetReadBuffer(receiveBuffer); err != nil {
		return err
	}
	setFilter := ipv4.NewPacketConn(conn).SetBPF
	program := []bpf.Instruction{bpf.LoadMemShift{}, bpf.LoadIndirect{Off: 2, Size: 2}}
	if domain == unix.AF_INET6 {
		conn6 := ipv6.NewPacketConn(conn)
		if err := conn6.SetControlMessage(ipv6.FlagHopLimit, true); err != nil {
			return err
		}
		setFilter, program = conn6.SetBPF, []bpf.Instruction{bpf.LoadAbsolute{Off: 2, Size: 2}}
	}
	if protocol != unix.IPPROTO_TCP {
		return nil
	}
	for i, port := range p.ports {
		program = append(program, bpf.JumpIf{Val: uint32(port), SkipTrue: uint8(len(p.ports) - i)})
	}
	filter, err := bpf.Assemble(append(program, bpf.RetConstant{}, bpf.RetConstant{Val: 0xffff}))
	if err != nil {
		return err
	}
	return setFilter(filter)
}

func (p *Prober) receive(conn *net.IPConn, protocol uint8) {
	buffer, ancillary := make([]byte, 512), ipv6.NewControlMessage(ipv6.FlagHopLimit)
	for {
		n, extra, _, from, err := conn.ReadMsgIP(buffer, ancillary)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		now := time.Now()
		source, _ := netip.AddrFromSlice(from.IP)
		in := packet{from: source, protocol: protocol, payload: buffer[:n]}
		if source.Is4() {
			in = parseIP(buffer[:n])
		} else {
			var header ipv6.ControlMessage
			_ = header.Parse(ancillary[:extra]) // without it, the hop limit is unknown
			in.ttl = uint8(header.HopLimit)
		}
		p.deliver(in, now)
	}
}

// source returns the address from which the kernel would send to a host.
func (o *outlet) source(to netip.Addr) (from netip.Addr, err error) {
	var peer unix.Sockaddr = &unix.SockaddrInet6{Addr: to.As16(), Port: tracePortUDP}
	if to.Is4() {
		peer = &unix.SockaddrInet4{Addr: to.As4(), Port: tracePortUDP}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	err = control(o.compass, func(fd int) error {
		// A socket keeps its source until it is connected to AF_UNSPEC, for which package unix has no type.
		var nowhere unix.RawSockaddr
		if _, _, errno := unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&nowhere)), unsafe.Sizeof(nowhere)); errno != 0 {
			return errno
		}
		if err := unix.Connect(fd, peer); err != nil {
			return err
		}
		local, err := localAddress(fd)
		from = local.Addr()
		return err
	})
	return from, err
}

func (o *outlet) write(out packet) error {
	_, err := o.raw.WriteToIP(out.marshal(), &net.IPAddr{IP: out.to.AsSlice()})
	return err
}
