package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// An abstract socket belongs to its network namespace and ends with its process.
const lockSocket = "@outrider-routing"

// Claim takes our tables and rule priorities for this process. It clears what
// a crashed run left, but for the tables in keep, and refuses if anything foreign
// is in them. Sync will manage the given families, and any that it is given rules for.
func Claim(families []Family, keep ...int) (*Kernel, error) {
	lock, err := net.ListenPacket("unixgram", lockSocket)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, errors.New("another Outrider node is routing in this network namespace: stop it first")
	}
	if err != nil {
		return nil, fmt.Errorf("locking the routing tables: %w", err)
	}
	handle, err := newHandle()
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	k := &Kernel{handle: handle, lock: lock, families: families, used: map[familyTable]bool{}}
	foreign, err := k.clear(keep...)
	if err == nil && foreign != "" {
		err = fmt.Errorf("%s is in the way: Outrider needs rule priorities %d-%d and %d, and tables %d-%d and %d-%d for itself; move or delete it",
			foreign, FirstPriority, LastPriority, LastResortPriority, TableControl, TableUpstream, TableEndpoints, LastShiftTable)
	}
	if err != nil {
		handle.Close()
		return nil, errors.Join(err, lock.Close())
	}
	return k, nil
}

// Crashed reports whether Claim found the rules of an earlier run.
func (k *Kernel) Crashed() bool { return k.leftovers }

// Release removes all our rules and routes.
func (k *Kernel) Release() error {
	_, err := k.clear()
	k.handle.Close()
	return errors.Join(err, k.lock.Close())
}

// clear removes what is ours and describes one foreign thing in our space, if there is any.
// Rules go first, so that no packet meets a half-empty table.
func (k *Kernel) clear(keep ...int) (foreign string, err error) {
	var errs []error
	for _, family := range []Family{IPv4, IPv6} {
		rules, err := listRules(family)
		errs = append(errs, err)
		for _, rule := range rules {
			if isOwnRule(rule) {
				k.leftovers = true
				errs = append(errs, deleteRule(ruleFromNetlink(rule)))
			} else if ownPriority(rule.Priority) || OwnTable(rule.Table) {
				foreign = fmt.Sprintf("a foreign %s rule (priority %d, table %d)", family, rule.Priority, rule.Table)
			}
		}
	}
	for _, family := range []Family{IPv4, IPv6} {
		var own []Route
		errs = append(errs, eachRoute(k.handle, family, 0, func(route netlink.Route) {
			switch {
			case !OwnTable(route.Table), isOwnRoute(route) && slices.Contains(keep, route.Table):
			case isOwnRoute(route):
				own = append(own, Route{Table: route.Table, To: toPrefix(route.Dst)})
			default:
				foreign = fmt.Sprintf("a foreign route to %s in table %d", route.Dst, route.Table)
			}
		}))
		for _, route := range own {
			if err := deleteRoute(k.handle, route.Table, route.To); err != nil {
				errs = append(errs, err)
				break
			}
		}
	}
	return foreign, errors.Join(errs...)
}

func isOwnRule(rule netlink.Rule) bool {
	return rule.Protocol == Protocol && ownPriority(rule.Priority)
}

func isOwnRoute(route netlink.Route) bool {
	return route.Protocol == Protocol && route.Priority == metric
}

// listRules does not use our handle: strict checking refuses the library's request.
func listRules(family Family) ([]netlink.Rule, error) {
	rules, err := consistently(func() ([]netlink.Rule, error) { return netlink.RuleList(int(family)) })
	if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, fmt.Errorf("reading %s rules: %w", family, err)
	}
	return rules, nil
}

func deleteRule(rule Rule) error {
	if err := netlink.RuleDel(rule.toNetlink()); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("deleting %s: %w", rule, Explain(err))
	}
	return nil
}

func deleteRoute(handle *netlink.Handle, table int, to netip.Prefix) error {
	route := ownRoute(table, to)
	route.Scope = netlink.SCOPE_NOWHERE // any scope
	if err := handle.RouteDel(route); err != nil && !errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("deleting the route to %s in table %d: %w", to, table, Explain(err))
	}
	return nil
}

// RequirePrivileges fails if the process may not change routes.
func RequirePrivileges() error {
	var capabilities [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &capabilities[0]); err != nil {
		return fmt.Errorf("reading the process's capabilities: %w", err)
	}
	if capabilities[0].Effective&(1<<unix.CAP_NET_ADMIN) == 0 {
		return Explain(fmt.Errorf("changing routes: %w", os.ErrPermission))
	}
	return nil
}

// RequireForwarding fails if the host does not forward the family.
func RequireForwarding(family Family) error {
	name := "net/ipv4/ip_forward"
	if family == IPv6 {
		name = "net/ipv6/conf/all/forwarding"
	}
	value, err := sysctl(name)
	if err != nil {
		return fmt.Errorf("cannot tell whether the host forwards %s: %w", family, err)
	}
	if value == "0" {
		return fmt.Errorf("%s forwarding is off: run sysctl -w %s=1", family, strings.ReplaceAll(name, "/", "."))
	}
	return nil
}

// StrictReversePath reports whether the device drops IPv4 packets whose answer would leave by another.
func StrictReversePath(device string) bool {
	all, _ := sysctl(reversePathFilter("all"))
	own, _ := sysctl(reversePathFilter(device))
	return max(all, own) == "1"
}

// AllowAsymmetry lets one of our devices take packets whose answer leaves by another.
// The kernel uses the larger of the device's and the host's setting, and 2 is "loose".
func AllowAsymmetry(device string) error {
	if !StrictReversePath(device) {
		return nil
	}
	if err := os.WriteFile("/proc/sys/"+reversePathFilter(device), []byte("2"), 0); err != nil {
		return fmt.Errorf("loosening rp_filter on %s (or set net.ipv4.conf.all.rp_filter=2): %w", device, err)
	}
	return nil
}

func reversePathFilter(device string) string { return "net/ipv4/conf/" + device + "/rp_filter" }

func sysctl(name string) (string, error) {
	value, err := os.ReadFile("/proc/sys/" + name)
	return strings.TrimSpace(string(value)), err
}
