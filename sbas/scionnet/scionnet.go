// Package scionnet writes the files of a private SCION network: core ASes of
// one isolation domain, each with a router, a control service and a daemon.
package scionnet

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"time"

	"github.com/scionproto/scion/pkg/addr"
)

// BackbonePort is the UDP port for a PoP's backbone socket on its AS's Host.
const BackbonePort = 30100

const (
	routerPort  = 30042
	controlPort = 30252
	daemonPort  = 30255
	// Routers deliver to these ports directly. The control service opens
	// sockets of its own from the top of the range.
	firstDispatchedPort, lastBackbonePort, lastDispatchedPort = 30100, 30199, 30999
)

// Network is a set of core ASes and the links between them.
type Network struct {
	ASes  []AS
	Links []Link
	// Lifetime is that of the trust root and the certificates; zero means ten years.
	Lifetime time.Duration
}

// AS is one SCION AS.
type AS struct {
	// IA is its ISD-AS, like 1-ff00:0:110.
	IA string
	// Host is where its services and the PoP's backbone socket live. The caller puts it on lo.
	Host netip.Addr
}

// Link joins the routers of the ASes A and B over UDP, on an underlay with an MTU of 1500.
type Link struct {
	A, B         string
	AddrA, AddrB netip.AddrPort
}

// Service is a program that an AS runs.
type Service struct {
	// Program is scion-router, scion-control or scion-daemon.
	Program string
	Args    []string
}

// Services returns what to run for an AS that Generate wrote to dir. They may start in any order.
func Services(dir, ia string) []Service { return servicesIn(asDir(dir, ia)) }

func servicesIn(home string) []Service {
	var services []Service
	for _, role := range roles {
		services = append(services, Service{
			Program: "scion-" + role,
			Args:    []string{"--config", filepath.Join(home, role+".toml")},
		})
	}
	return services
}

// DaemonAddress returns the host:port of an AS's SCION daemon.
func DaemonAddress(as AS) string { return as.address(daemonPort) }

// BackboneAddress returns the backbone socket of the PoP in an AS, as sbas.Member wants it.
func BackboneAddress(as AS) string { return as.IA + "," + as.address(BackbonePort) }

func (as AS) address(port uint16) string { return netip.AddrPortFrom(as.Host, port).String() }

// Generate writes keys, certificates, topologies and service configs below
// dir, one directory for each AS. It never overwrites an earlier network.
func Generate(dir string, n Network) error {
	if err := n.validate(); err != nil {
		return fmt.Errorf("SCION network: %w", err)
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	for _, as := range n.ASes {
		if exists(asDir(dir, as.IA)) {
			return fmt.Errorf("%s holds a SCION AS already: choose another directory, or remove it and lose its keys", asDir(dir, as.IA))
		}
	}
	a, err := n.newAuthority()
	if err != nil {
		return err
	}
	if err := a.admit(n.ASes); err != nil {
		return err
	}
	for _, as := range n.ASes {
		home := asDir(dir, as.IA)
		if err := writeAS(a, home, home, as, n.Links); err != nil {
			return err
		}
	}
	return nil
}

func (n Network) newAuthority() (*authority, error) {
	return newAuthority(n.ASes[0].IA, cmp.Or(n.Lifetime, defaultLifetime))
}

// writeAS fills home, which the services will know as seenAs.
func writeAS(a *authority, home, seenAs string, as AS, links []Link) error {
	if err := cmp.Or(a.certify(home, as.IA), writeForwardingKeys(home), writeTopology(home, as, links), writeConfigs(home, seenAs, as)); err != nil {
		return fmt.Errorf("writing SCION AS %s: %w", as.IA, err)
	}
	return nil
}

// asDir is like ASff00_0_110.
func asDir(dir, ia string) string {
	_, as, _ := strings.Cut(ia, "-")
	return filepath.Join(dir, "AS"+strings.ReplaceAll(as, ":", "_"))
}

func (n Network) validate() error {
	if len(n.ASes) == 0 {
		return errors.New("it has no AS")
	}
	known := map[string]bool{}
	var isd addr.ISD
	for _, as := range n.ASes {
		ia, err := addr.ParseIA(as.IA)
		switch {
		case err != nil || ia.IsWildcard():
			return fmt.Errorf("%q is not an ISD-AS; write it like 1-ff00:0:110", as.IA)
		case ia.String() != as.IA:
			return fmt.Errorf("write %s as %s", as.IA, ia)
		case known[as.IA]:
			return fmt.Errorf("AS %s is listed twice", as.IA)
		case isd != 0 && ia.ISD() != isd:
			return fmt.Errorf("AS %s is not in ISD %d like those before it: a generated network is one ISD", as.IA, isd)
		case !as.Host.IsValid() || as.Host.IsUnspecified():
			return fmt.Errorf("AS %s has no host address", as.IA)
		}
		known[as.IA], isd = true, ia.ISD()
	}
	return validateLinks(n.Links, known)
}

func validateLinks(links []Link, known map[string]bool) error {
	used := map[linkEnd]bool{}
	for _, link := range links {
		if link.A == link.B {
			return fmt.Errorf("a link joins %s to itself", link.A)
		}
		for _, end := range link.ends() {
			switch {
			case !known[end.ia]:
				return fmt.Errorf("a link ends at %q, which is not among the ASes", end.ia)
			case !end.address.IsValid() || end.address.Port() == 0:
				return fmt.Errorf("link %s to %s needs an address and a port at %s", link.A, link.B, end.ia)
			case used[end]:
				return fmt.Errorf("two links of %s use %s: give each its own port", end.ia, end.address)
			}
			used[end] = true
		}
		if link.AddrA.Addr().Is4() != link.AddrB.Addr().Is4() {
			return fmt.Errorf("link %s to %s mixes IPv4 and IPv6", link.A, link.B)
		}
	}
	return nil
}

type linkEnd struct {
	ia      string
	address netip.AddrPort
}

func (l Link) ends() [2]linkEnd { return [2]linkEnd{{l.A, l.AddrA}, {l.B, l.AddrB}} }
