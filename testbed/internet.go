package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"

	"outrider/internal/ids"
	"outrider/internal/netns"
	"outrider/testbed/bird"
	"outrider/testbed/wire"
)

// host is one network namespace.
type host struct {
	name    string
	as      ids.ASN
	ns      *netns.Namespace
	dir     string
	router  *bird.Router // nil on a PoP, the collector and an honest enrolled customer
	tunnel  *exec.Cmd    // a customer's, until it is started
	leased  dual         // a pool customer's addresses
	uplinks []uplink     // on a PoP, a customer or the collector
}

type uplink struct {
	device        string
	as            ids.ASN
	local, remote dual
}

// public is the address by which the Internet reaches a PoP or a customer's tunnel.
func (h *host) public() netip.Addr { return h.uplinks[0].local[0].Addr() }

func (h *host) addAddresses(addrs ...netip.Addr) error {
	var prefixes []netip.Prefix
	for _, addr := range addrs {
		prefixes = append(prefixes, alone(addr))
	}
	return h.ns.Do(func() error { return wire.Configure("lo", prefixes...) })
}

// addDefaultRoute sends IPv4 out by the first uplink.
func (h *host) addDefaultRoute() error {
	return h.ns.Do(func() error {
		return netlink.RouteAdd(&netlink.Route{Gw: net.IP(h.uplinks[0].remote[0].Addr().AsSlice())})
	})
}

// hop is one direction of a link.
type hop struct {
	from, to string
	backbone bool
}

// A new namespace inherits some of these from the machine, so all are set.
var routerSysctls = [][2]string{
	{"net/ipv4/ip_forward", "1"},
	{"net/ipv6/conf/all/forwarding", "1"},
	{"net/ipv4/conf/all/rp_filter", "0"},
	{"net/ipv4/conf/default/rp_filter", "0"},
	{"net/ipv4/conf/all/send_redirects", "0"},
	{"net/ipv4/conf/default/send_redirects", "0"},
	{"net/ipv6/conf/default/accept_dad", "0"},
	{"net/ipv4/tcp_autocorking", "0"},
}

// addHost makes a namespace. One that originates prefixes gets a BIRD.
func (l *lab) addHost(name string, as ids.ASN, originate ...netip.Prefix) error {
	ns, err := netns.New()
	if err != nil {
		return err
	}
	h := &host{name: name, as: as, ns: ns, dir: filepath.Join(l.dir, name)}
	l.hosts[name] = h
	for _, setting := range routerSysctls {
		if err := ns.Sysctl(setting[0], setting[1]); err != nil {
			return err
		}
	}
	// Before Linux 6.15 there is no such setting, and a stalled flow only takes longer to notice that its way is back.
	if l.topology.insistent && ns.Sysctl("net/ipv4/tcp_rto_max_ms", "1000") == nil {
		if err := ns.Sysctl("net/ipv4/tcp_retries2", "255"); err != nil {
			return err
		}
	}
	if len(originate) > 0 {
		id := originate[0].Addr().Next()
		h.router = &bird.Router{Dir: h.dir, Config: bird.Config{AS: as, RouterID: id, Originate: originate}}
	}
	return os.Mkdir(h.dir, 0o755)
}

// sparing is the one transit AS that keeps Linux's limit on ICMP errors: a burst of six, then one a second for each destination.
const sparing = "core"

// answerFrom gives a transit router addresses of its own AS for its ICMP errors. It stands for a whole
// AS, most of whose routers have such addresses, whereas its links may be numbered by its neighbours.
func (h *host) answerFrom(own dual) error {
	h.router.Config.Sources = []netip.Addr{own[0].Addr(), own[1].Addr()}
	if err := h.addAddresses(h.router.Config.Sources...); err != nil || h.name == sparing {
		return err
	}
	// That leaves the limit on all errors together, as a hardware router has one.
	return errors.Join(h.ns.Sysctl("net/ipv4/icmp_ratelimit", "0"), h.ns.Sysctl("net/ipv6/icmp/ratelimit", "0"))
}

// buildInternet makes the namespaces and their links, and starts nothing.
func (l *lab) buildInternet() error {
	for i, t := range l.topology.transits {
		own := transitPrefixes(i)
		if err := l.addHost(t.name, t.as, own[:]...); err != nil {
			return err
		}
		if err := l.hosts[t.name].answerFrom(l.topology.routerOf(t.name)); err != nil {
			return err
		}
	}
	for _, s := range l.topology.remotes {
		if err := l.addHost(s.name, s.as, s.v4, s.v6); err != nil {
			return err
		}
	}
	for _, c := range l.topology.customers {
		var originate []netip.Prefix
		if c.joins == configured {
			originate = c.owned()
		}
		if err := l.addHost(c.name, c.as, originate...); err != nil {
			return err
		}
	}
	for _, p := range l.topology.pops {
		if err := l.addHost(p.name, sbasAS); err != nil {
			return err
		}
	}
	if err := l.addCollectors(); err != nil {
		return err
	}
	for n, spec := range l.topology.links {
		if err := l.addLink(n, spec); err != nil {
			return fmt.Errorf("link from %s to %s: %w", spec.transit, spec.neighbor, err)
		}
	}
	return nil
}

func (l *lab) addLink(n int, spec link) error {
	index := slices.IndexFunc(l.topology.transits, func(t transit) bool { return t.name == spec.transit })
	upper, lower := l.hosts[spec.transit], l.hosts[spec.neighbor]
	if index < 0 || lower == nil {
		return fmt.Errorf("the topology has no transit AS %q or no host %q", spec.transit, spec.neighbor)
	}
	above, below := linkAddresses(index, n, 1), linkAddresses(index, n, 2)
	isCustomer := l.topology.popOf(lower.name) != ""
	device := upper.name
	if lower.router == nil || isCustomer {
		device = fmt.Sprintf("up%d", len(lower.uplinks))
		lower.uplinks = append(lower.uplinks, uplink{device: device, as: upper.as, local: below, remote: above})
	}
	connect := l.connect
	if l.topology.hasSwitch(lower.name) {
		connect = l.connectThroughSwitch
	}
	if err := connect(hop{from: upper.name, to: lower.name},
		wire.End{Device: "to-" + lower.name, Addresses: above[:]},
		wire.End{Device: device, Addresses: below[:]}, spec.delay); err != nil {
		return err
	}
	if isCustomer { // it buys plain access, and speaks BGP only inside its tunnel
		return lower.addDefaultRoute()
	}

	seenFromAbove, seenFromBelow := spec.role, spec.role
	switch spec.role {
	case bird.Customer, bird.Collector:
		seenFromBelow = bird.Provider
	case bird.Dupe:
		seenFromAbove = bird.Customer
	default:
	}
	// Between two BIRDs only one connects, which spares them a collision.
	upper.addSessions(bird.Session{Neighbor: lower.name, AS: lower.as, Role: seenFromAbove, Passive: lower.router != nil}, above, below)
	if lower.router != nil {
		lower.addSessions(bird.Session{Neighbor: upper.name, AS: upper.as, Role: seenFromBelow}, below, above)
	}
	return nil
}

// addSessions adds a session for each family.
func (h *host) addSessions(session bird.Session, local, remote dual) {
	for family := range local {
		session.Local, session.Remote = local[family].Addr(), remote[family].Addr()
		h.router.Config.Sessions = append(h.router.Config.Sessions, session)
	}
}

func (l *lab) startRouters() error {
	for _, h := range l.hosts {
		if h.router == nil {
			continue
		}
		if err := l.startRouter(h); err != nil {
			return err
		}
	}
	return nil
}

func (l *lab) startRouter(h *host) error {
	cmd, err := h.router.Command(l.programs["bird"])
	if err == nil {
		_, err = l.start(h, "bird", cmd)
	}
	return err
}

// awaitRoutes waits until every session is up and every AS has a route to every other.
func (l *lab) awaitRoutes(ctx context.Context) error {
	var everything []netip.Prefix
	for _, h := range l.hosts {
		if h.router != nil && !l.topology.customer(h.name).rogue {
			everything = append(everything, h.router.Config.Originate...)
		}
	}
	return waitFor(ctx, "BGP to converge", func() error {
		for _, h := range l.hosts {
			if h.router == nil {
				continue
			}
			wanted := everything
			if l.topology.popOf(h.name) != "" {
				wanted = nil // a customer takes no routes
			}
			if err := converged(h.router, wanted); err != nil {
				return fmt.Errorf("%s: %w", h.name, err)
			}
		}
		return nil
	})
}

func established(router *bird.Router, counts func(bird.Session) bool) error {
	sessions, err := router.Sessions()
	if err != nil {
		return err
	}
	for _, s := range router.Config.Sessions {
		if counts(s) && !sessions[s.Name()].Established {
			return fmt.Errorf("its session with %s (%s) is down", s.Neighbor, s.Remote)
		}
	}
	return nil
}

// converged leaves out the collector, which starts later.
func converged(router *bird.Router, wanted []netip.Prefix) error {
	if err := established(router, func(s bird.Session) bool { return s.Neighbor != collector }); err != nil {
		return err
	}
	routes, err := router.Routes()
	if err != nil {
		return err
	}
	for _, prefix := range wanted {
		if !slices.ContainsFunc(routes, func(r bird.Route) bool { return r.Prefix == prefix }) {
			return fmt.Errorf("it has no route to %s", prefix)
		}
	}
	return nil
}
