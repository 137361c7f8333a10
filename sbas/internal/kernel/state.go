package kernel

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"
)

// What we own. A route or rule is ours only if it carries Protocol.
const (
	Protocol = 213

	TableControl  = 7000
	TableSecure   = 7001
	TableInternet = 7002
	// TableUpstream holds a default route to an upstream, for probes.
	TableUpstream = 7004
	// TableEndpoints holds where the customers' tunnel must not send its own packets.
	TableEndpoints = 7099
	// Each home prefix has one of these tables for its shifts.
	FirstShiftTable = 7100
	LastShiftTable  = 8099

	FirstPriority = 7000
	LastPriority  = 7399
	// LastResortPriority comes after the host's main and default tables.
	LastResortPriority = 37000

	// A metric that others are unlikely to use, so that replacing our route never replaces theirs.
	metric = 213
)

// TableMain is the host's own table, which we read and never write.
const TableMain = unix.RT_TABLE_MAIN

// OwnTable reports whether a table is one of ours.
func OwnTable(table int) bool {
	return TableControl <= table && table <= TableUpstream || TableEndpoints <= table && table <= LastShiftTable
}

func ownPriority(priority int) bool {
	return FirstPriority <= priority && priority <= LastPriority || priority == LastResortPriority
}

// State is what the kernel should hold, apart from the Internet table.
type State struct {
	Devices []Device
	Routes  []Route
	Rules   []Rule
}

// Action is what a route does with a packet.
type Action int

// The actions of a route.
const (
	Forward     Action = unix.RTN_UNICAST
	Unreachable Action = unix.RTN_UNREACHABLE
	// Throw ends the search in this table and goes on with the next rule.
	Throw Action = unix.RTN_THROW
)

// Route is a route in one of our small tables.
type Route struct {
	Table  int
	To     netip.Prefix
	Action Action
	// One of Device and Via is set, for Forward only.
	Device string
	Via    Gateway
}

// Gateway is a neighbour and the index of the device that it is on.
type Gateway struct {
	Address netip.Addr
	Link    int
}

func (r Route) String() string { return fmt.Sprintf("route to %s in table %d", r.To, r.Table) }

func ownRoute(table int, to netip.Prefix) *netlink.Route {
	return &netlink.Route{Table: table, Dst: netipx.PrefixIPNet(to), Protocol: Protocol, Priority: metric}
}

// Rule is a policy rule. It looks in Table or jumps to the priority Goto; with
// neither it answers "unreachable".
type Rule struct {
	Family   Family
	Priority int
	// From, To and In (a device, or "lo" for the host itself) match everything where left out.
	From, To netip.Prefix
	In       string
	// Mark, unless zero, is the firewall mark that packets must have.
	Mark  uint32
	Table int
	// MinBits makes the rule ignore routes shorter than this.
	MinBits int
	Goto    int
}

func (r Rule) String() string { return fmt.Sprintf("%s rule %d", r.Family, r.Priority) }

func (r Rule) toNetlink() *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Protocol = int(r.Family), r.Priority, Protocol
	rule.IifName, rule.SuppressPrefixlen = r.In, r.MinBits-1
	rule.Mark = r.Mark
	if r.From.IsValid() {
		rule.Src = netipx.PrefixIPNet(r.From)
	}
	if r.To.IsValid() {
		rule.Dst = netipx.PrefixIPNet(r.To)
	}
	switch {
	case r.Table != 0:
		rule.Table = r.Table
	case r.Goto != 0:
		rule.Goto = r.Goto
	default:
		rule.Type = unix.FR_ACT_UNREACHABLE
	}
	return rule
}

func ruleFromNetlink(rule netlink.Rule) Rule {
	return Rule{
		Family: Family(rule.Family), Priority: rule.Priority,
		From: toPrefix(rule.Src), To: toPrefix(rule.Dst), In: rule.IifName, Mark: rule.Mark,
		Table: rule.Table, MinBits: rule.SuppressPrefixlen + 1, Goto: max(rule.Goto, 0),
	}
}
