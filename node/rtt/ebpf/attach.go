package ebpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"outrider/node/rtt"
)

// attachment is the program on both hooks of one interface.
type attachment struct {
	index  int
	detach func() error
}

// attacher returns the function that undoes its work.
type attacher func(netlink.Link, *ebpf.Program) (func() error, error)

// Attach watches what enters and leaves an interface of the calling thread's
// network namespace, and applies restrictions there. Naming it again does
// nothing, unless it has been made anew.
func (e *Engine) Attach(ifname string) error { return e.attach(ifname, internetSide, attachAnyway) }

// AttachBackbone is Attach for a device that is never restricted, since rerouted
// traffic must pass, and whose TTLs are not reported. For a device that is given to both, the later call holds.
func (e *Engine) AttachBackbone(name string) error { return e.attach(name, backboneSide, attachAnyway) }

// side is what a device faces.
type side int

const (
	internetSide side = iota
	backboneSide
)

func (e *Engine) setSide(index int, faces side) error {
	if faces == internetSide {
		return e.loaded.Maps["internet_side"].Put(uint32(index), true)
	}
	return e.remove("internet_side", uint32(index))
}

// forget detaches from the device that had this name.
func (e *Engine) forget(ifname string) error {
	old := e.attached[ifname]
	delete(e.attached, ifname)
	for _, other := range e.attached {
		if other.index == old.index { // it was renamed, and attached again
			return old.detach()
		}
	}
	return errors.Join(old.detach(), e.remove("internet_side", uint32(old.index)))
}

func (e *Engine) attach(ifname string, faces side, how attacher) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return ErrClosed
	}
	device, err := netlink.LinkByName(ifname)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return fmt.Errorf("no interface is named %q (`ip link` lists them)", ifname)
	} else if err != nil {
		return fmt.Errorf("looking up interface %q: %w", ifname, err)
	}
	if old, ok := e.attached[ifname]; ok {
		if old.index == device.Attrs().Index {
			return e.setSide(old.index, faces)
		}
		if err := e.forget(ifname); err != nil {
			return fmt.Errorf("detaching from the earlier %s: %w", ifname, err)
		}
	}

	var program *ebpf.Program
	switch kind := device.Attrs().EncapType; kind {
	case "ether", "loopback":
		program = e.loaded.Programs["outrider_ether"]
	case "none", "ppp":
		program = e.loaded.Programs["outrider_ip"]
	default:
		return fmt.Errorf("interface %s has link type %s; the eBPF engine reads Ethernet, tun, WireGuard and PPP", ifname, kind)
	}
	if err := e.loaded.Variables["blind_until"].Set(uint64((sinceBoot() + rtt.BlindTime).Microseconds())); err != nil {
		return fmt.Errorf("attaching to %s: %w", ifname, err)
	}
	detach, err := how(device, program)
	if err != nil {
		return explain("attaching to "+ifname, err)
	}
	e.attached[ifname] = attachment{device.Attrs().Index, detach}
	return e.setSide(device.Attrs().Index, faces)
}

func attachAnyway(device netlink.Link, program *ebpf.Program) (func() error, error) {
	detach, err := attachTCX(device, program)
	if errors.Is(err, ebpf.ErrNotSupported) { // before Linux 6.6
		return attachClsact(device, program)
	}
	return detach, err
}

// attachTCX needs no clean-up after a crash: the kernel drops a link with its last descriptor.
func attachTCX(device netlink.Link, program *ebpf.Program) (func() error, error) {
	var links []link.Link
	detach := func() error {
		var errs []error
		for _, l := range links {
			// Close alone would wait for a child that has forked but not yet exec'd.
			errs = append(errs, l.Detach(), l.Close())
		}
		return errors.Join(errs...)
	}
	for _, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
		// First in line, so that no other program's verdict hides a packet.
		l, err := link.AttachTCX(link.TCXOptions{Interface: device.Attrs().Index, Program: program, Attach: hook, Anchor: link.Head()})
		if err != nil {
			return nil, errors.Join(err, detach())
		}
		links = append(links, l)
	}
	return detach, nil
}
