package scionnet

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/scionproto/scion/pkg/addr"

	"outrider/sbas/internal/backbone"
)

// Distribute writes a network whose ASes run on separate hosts: each AS's files
// to homes[IA], and the keys of the trust root to authorityDir. A home works at
// any path, with the services started inside it. They listen on loopback, so
// that only the links face other hosts.
//
// A later run keeps the trust root and every key, and writes the ASes and links
// of that time. It returns when the network expires.
func Distribute(authorityDir string, homes map[string]string, n Network) (expires time.Time, err error) {
	if err := n.validate(); err != nil {
		return expires, fmt.Errorf("SCION network: %w", err)
	}
	a, err := openAuthority(authorityDir, homes, n)
	if err != nil {
		return expires, fmt.Errorf("%w; to start a new network, remove %s and each AS's directory, like %s", err, authorityDir, homes[n.ASes[0].IA])
	}
	if err := a.admit(n.ASes); err != nil {
		return expires, err
	}
	if err := a.write(authorityDir); err != nil {
		return expires, err
	}
	for _, as := range n.ASes {
		if err := writeAS(a, homes[as.IA], ".", onLoopback(as), n.Links); err != nil {
			return expires, err
		}
	}
	return a.validity().NotAfter, nil
}

func openAuthority(dir string, homes map[string]string, n Network) (*authority, error) {
	if exists(filepath.Join(dir, authorityFile)) {
		return readAuthority(dir, addr.MustParseIA(n.ASes[0].IA).ISD())
	}
	for _, as := range n.ASes {
		if exists(homes[as.IA]) {
			return nil, fmt.Errorf("%s holds a SCION AS already, but its network's keys are not in %s", homes[as.IA], dir)
		}
	}
	return n.newAuthority()
}

// DistributedDaemonAddress returns the host:port of the SCION daemon of an AS that Distribute wrote.
func DistributedDaemonAddress(as AS) string { return DaemonAddress(onLoopback(as)) }

// DistributedServices returns what to run inside a directory that Distribute wrote.
func DistributedServices() []Service { return servicesIn("") }

func onLoopback(as AS) AS {
	if as.Host.Is4() {
		return AS{as.IA, netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	}
	return AS{as.IA, netip.IPv6Loopback()}
}

// ASOf returns the AS to generate for a PoP's backbone socket, like 1-ff00:0:110,198.19.200.1:30100.
func ASOf(socket string) (AS, error) {
	address, err := backbone.ParseAddress(socket)
	if err != nil {
		return AS{}, err
	}
	if port := address.Host.Port(); port < firstDispatchedPort || port > lastBackbonePort {
		return AS{}, fmt.Errorf("a generated SCION AS leaves its PoP the ports %d-%d, not %d", firstDispatchedPort, lastBackbonePort, port)
	}
	return AS{address.IA.String(), address.Host.Addr()}, nil
}
