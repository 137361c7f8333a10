package client

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"outrider/sbas/internal/kernel"
)

// A packet from a secure prefix meets three rules. The first looks in our table,
// whose default route is a tunnel or else "unreachable", and which throws back
// the customer's own networks. The second finds those in main, but not by its
// default route. The third stops what is left. Main cannot come first: on a
// router it holds the Internet's routes, hijacked ones too.
const (
	table          = 6900
	tunnelPriority = 6900
	homePriority   = 6910
	stopPriority   = 6920

	// protocol marks the rules and routes of Connect.
	protocol = 214

	routeMetric      = 100
	lastResortMetric = 4000
)

type rule struct {
	priority int
	from     netip.Prefix
}

type route struct {
	to           netip.Prefix
	metric, kind int
	link         int
}

// routing keeps the customer's rules and table in the kernel.
type routing struct {
	handle *netlink.Handle
	lock   io.Closer
}

func claimRouting() (*routing, error) {
	if err := kernel.RequirePrivileges(); err != nil {
		return nil, errors.New("tunnels and routes need privileges: run as root, or with CAP_NET_ADMIN and CAP_NET_RAW")
	}
	// An abstract socket belongs to its network namespace and ends with its process.
	lock, err := net.ListenPacket("unixgram", "@outrider-client")
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, errors.New("another `outrider client connect` runs in this network namespace: stop it first")
	} else if err != nil {
		return nil, err
	}
	r := &routing{lock: lock}
	if r.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	// Strict checking has the kernel filter by table, so we never read a full Internet table.
	if err = r.handle.SetStrictCheck(true); err == nil {
		err = errors.Join(r.requireRoom(), removeLeftDevices())
	}
	if err != nil {
		r.handle.Close()
		return nil, errors.Join(err, lock.Close())
	}
	return r, nil
}

func (r *routing) requireRoom() error {
	rules, routes, err := r.read()
	const fix = "if it is from the printed configs, take them down first"
	for _, found := range rules {
		if found.Protocol != protocol && found.Table == table {
			return fmt.Errorf("the rule of priority %d already uses table %d; %s", found.Priority, table, fix)
		}
	}
	for _, found := range routes {
		if found.Protocol != protocol {
			return fmt.Errorf("table %d already holds a route to %s; %s", table, found.Dst, fix)
		}
	}
	return err
}

// removeLeftDevices deletes kernel WireGuard devices that outlived a crash, perhaps under another profile.
func removeLeftDevices() error {
	links, err := netlink.LinkList()
	for _, link := range links {
		if link.Type() == "wireguard" && link.Attrs().Alias == "outrider" && strings.HasPrefix(link.Attrs().Name, devicePrefix) {
			err = errors.Join(err, netlink.LinkDel(link))
		}
	}
	return settled(err)
}

// settled forgives a dump that a change interrupted; the next sync mends what it missed.
func settled(err error) error {
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil
	}
	return err
}

func (r *routing) release() error {
	err := r.sync(nil, nil)
	r.handle.Close()
	return errors.Join(err, r.lock.Close())
}

// read returns all rules, and the routes of our table.
func (r *routing) read() (rules []netlink.Rule, routes []netlink.Route, err error) {
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		moreRules, rulesErr := netlink.RuleList(family)
		moreRoutes, routesErr := r.handle.RouteListFiltered(family, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
		rules, routes = append(rules, moreRules...), append(routes, moreRoutes...)
		for _, failure := range []error{rulesErr, routesErr} {
			// A table exists only once it has held a route, and a host may lack IPv6.
			if !errors.Is(failure, unix.ENOENT) && !errors.Is(failure, unix.EAFNOSUPPORT) {
				err = errors.Join(err, settled(failure))
			}
		}
	}
	return rules, routes, err
}

// sync makes the kernel hold these routes, and the rules for these sources. It
// adds before it deletes, so nothing leaks while it takes over from a crashed run.
func (r *routing) sync(sources []netip.Prefix, want []route) error {
	rules, routes, err := r.read()
	if err != nil {
		return fmt.Errorf("reading rules and routes: %w", err)
	}
	staleRules, staleRoutes := map[rule]bool{}, map[route]bool{}
	for _, found := range rules {
		if found.Protocol == protocol && found.Src != nil {
			from, _ := netipx.FromStdIPNet(found.Src)
			staleRules[rule{found.Priority, from}] = true
		}
	}
	for _, found := range routes {
		if found.Protocol == protocol {
			staleRoutes[routeFromNetlink(found)] = true
		}
	}
	var errs []error
	note := func(err error, doing string, prefix netip.Prefix) {
		if err != nil && !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.ENOENT) {
			errs = append(errs, fmt.Errorf("%s %s: %w", doing, prefix, err))
		}
	}
	for _, wanted := range want {
		if !staleRoutes[wanted] {
			note(r.handle.RouteReplace(wanted.toNetlink()), "adding the route to", wanted.to)
		}
		delete(staleRoutes, wanted)
	}
	for _, source := range sources {
		for _, priority := range []int{tunnelPriority, homePriority, stopPriority} {
			wanted := rule{priority, source}
			if !staleRules[wanted] {
				note(netlink.RuleAdd(wanted.toNetlink()), "adding a rule for", source)
			}
			delete(staleRules, wanted)
		}
	}
	for stale := range staleRules {
		note(netlink.RuleDel(stale.toNetlink()), "deleting a rule for", stale.from)
	}
	for stale := range staleRoutes {
		note(r.handle.RouteDel(stale.toNetlink()), "deleting the route to", stale.to)
	}
	return errors.Join(errs...)
}

func (r rule) toNetlink() *netlink.Rule {
	converted := netlink.NewRule()
	converted.Family, converted.Src = int(familyOf(r.from)), netipx.PrefixIPNet(r.from)
	converted.Priority, converted.Protocol = r.priority, protocol
	switch r.priority {
	case tunnelPriority:
		converted.Table = table
	case homePriority:
		converted.Table, converted.SuppressPrefixlen = unix.RT_TABLE_MAIN, 0
	default:
		converted.Type = unix.FR_ACT_UNREACHABLE
	}
	return converted
}

func (r route) toNetlink() *netlink.Route {
	return &netlink.Route{Table: table, Protocol: protocol, Dst: netipx.PrefixIPNet(r.to), Priority: r.metric, Type: r.kind, LinkIndex: r.link}
}

func routeFromNetlink(found netlink.Route) route {
	r := route{to: kernel.Family(found.Family).Everything(), metric: found.Priority, kind: found.Type}
	if to, ok := netipx.FromStdIPNet(found.Dst); ok && to.Bits() > 0 {
		r.to = to
	}
	if r.kind == unix.RTN_UNICAST { // IPv6 shows the others on lo
		r.link = found.LinkIndex
	}
	return r
}

// routes returns our table, given the index of the device that each family should take.
func (s Setup) routes(via map[kernel.Family]int) ([]route, error) {
	addresses, err := kernel.Addresses()
	var connected []netip.Prefix
	for _, address := range addresses {
		if address.Subnet.Bits() > 0 {
			connected = append(connected, address.Subnet.Masked())
		}
	}
	var routes []route
	seen := map[netip.Prefix]bool{}
	for _, family := range s.families() {
		routes = append(routes, route{to: family.Everything(), metric: lastResortMetric, kind: unix.RTN_UNREACHABLE})
		for _, home := range append(s.staysHome(family), only(family, connected)...) {
			if !seen[home] {
				seen[home] = true
				routes = append(routes, route{to: home, metric: routeMetric, kind: unix.RTN_THROW})
			}
		}
		if link := via[family]; link != 0 {
			routes = append(routes, route{to: family.Everything(), metric: routeMetric, kind: unix.RTN_UNICAST, link: link})
		}
	}
	return routes, err
}
