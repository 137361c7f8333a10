package sbas

import (
	"net/netip"

	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/tunnel"
)

// The rules, in the order in which a packet meets them.
const (
	priorityControl = kernel.FirstPriority
	prioritySecure  = 7010
	// A home prefix is delivered by main or by nothing: upstream it would loop.
	priorityHomeMain = 7020
	priorityHomeGone = 7030
	priorityNoShift  = 7040
	// A home prefix's shift table comes 128 less its length after this, so the longest comes first.
	priorityShift    = 7100
	priorityMain     = 7300
	priorityInternet = 7310
)

// facts is all that a plan depends on besides the config and the mitigations.
type facts struct {
	host hostFacts
	// fromCustomers holds the home prefixes that customers announce now.
	fromCustomers map[netip.Prefix]bool
	remotes       map[ids.PoP]remoteFacts
	// shiftRules are those of the last plan, whose tables must keep their meaning.
	shiftRules map[netip.Prefix]kernel.Rule
}

type hostFacts struct {
	// attached holds the home prefixes that main delivers, as kernel.Attached gives them.
	attached map[netip.Prefix]int
	// public holds our addresses towards the upstreams.
	public []netip.Addr
}

type remoteFacts struct {
	reachable bool
	mtu       int
	prefixes  []netip.Prefix
}

type secureRoute struct {
	owner ids.PoP
	route kernel.Route
}

// secureTable holds who delivers each secure prefix.
type secureTable map[netip.Prefix]secureRoute

// covering returns the longest route that covers prefix.
func (t secureTable) covering(prefix netip.Prefix) (secureRoute, bool) {
	for bits := prefix.Bits(); bits >= 0; bits-- {
		if route, ok := t[netip.PrefixFrom(prefix.Addr(), bits).Masked()]; ok {
			return route, true
		}
	}
	return secureRoute{}, false
}

// plan is what the kernel should hold. Making one does no I/O.
type plan struct {
	kernel.State
	secure secureTable
	// shiftRules leads each home prefix to its shift table.
	shiftRules map[netip.Prefix]kernel.Rule
	// shifts has the route of each shift in force; refused has why the others are not.
	shifts  map[Shift]kernel.Route
	refused map[Shift]error
}

func (cfg Config) plan(f facts, shifts []Shift) plan {
	p := plan{secure: cfg.secureTable(f), shiftRules: map[netip.Prefix]kernel.Rule{}, shifts: map[Shift]kernel.Route{}, refused: map[Shift]error{}}
	for _, secure := range p.secure {
		p.Routes = append(p.Routes, secure.route)
	}
	if len(cfg.Customers) > 0 {
		p.Devices = append(p.Devices, kernel.Device{Name: TunnelDevice, MTU: tunnel.MTU, Addresses: cfg.Tunnel.Addresses})
	}
	for _, family := range cfg.families() {
		p.Rules = append(p.Rules,
			kernel.Rule{Family: family, Priority: priorityControl, In: "lo", Table: kernel.TableControl},
			kernel.Rule{Family: family, Priority: prioritySecure, Table: kernel.TableSecure},
			kernel.Rule{Family: family, Priority: priorityMain, Table: kernel.TableMain, MinBits: 1},
			kernel.Rule{Family: family, Priority: priorityInternet, Table: kernel.TableInternet})
	}
	for _, home := range cfg.Prefixes {
		p.addHome(home.Prefix, f.host)
	}
	for _, member := range cfg.remotes() {
		p.addRemote(cfg.self(), member, f.remotes[member.Name])
	}
	p.addShifts(cfg, f, shifts)
	p.addEgress(cfg, f)
	return p
}

// secureTable prefers our own route for a prefix, then that of the member with the lowest index.
func (cfg Config) secureTable(f facts) secureTable {
	table := secureTable{}
	add := func(owner ids.PoP, to netip.Prefix, action kernel.Action, device string) {
		if _, taken := table[to]; !taken {
			table[to] = secureRoute{owner, kernel.Route{Table: kernel.TableSecure, To: to, Action: action, Device: device}}
		}
	}
	for _, home := range cfg.Prefixes {
		if _, attached := f.host.attached[home.Prefix]; attached {
			add(cfg.Name, home.Prefix, kernel.Throw, "") // on to priorityHomeMain
		} else if f.fromCustomers[home.Prefix] {
			add(cfg.Name, home.Prefix, kernel.Forward, TunnelDevice)
		}
	}
	for _, member := range cfg.remotes() {
		for _, prefix := range f.remotes[member.Name].prefixes {
			add(member.Name, prefix, kernel.Forward, member.Device())
		}
	}
	return table
}

func (p *plan) addHome(home netip.Prefix, host hostFacts) {
	family := kernel.FamilyOf(home.Addr())
	minBits, attached := host.attached[home]
	if !attached {
		minBits = home.Bits()
	}
	p.Rules = append(p.Rules,
		// Home hosts may answer another PoP, whose own packets to them come from its internal address.
		kernel.Rule{Family: family, Priority: priorityControl, From: home, Table: kernel.TableControl},
		kernel.Rule{Family: family, Priority: priorityHomeMain, To: home, Table: kernel.TableMain, MinBits: minBits},
		kernel.Rule{Family: family, Priority: priorityHomeGone, To: home})
}

func (p *plan) addRemote(self, member Member, remote remoteFacts) {
	// On every backbone device rather than on lo, the internal addresses end with the process.
	p.Devices = append(p.Devices, kernel.Device{Name: member.Device(), MTU: remote.mtu, Addresses: hostPrefixes(self.internal())})
	for _, address := range member.internal() {
		family := kernel.FamilyOf(address)
		p.Routes = append(p.Routes,
			kernel.Route{Table: kernel.TableControl, To: hostPrefix(address), Action: kernel.Forward, Device: member.Device()},
			// What the control table did not take must reach neither the member nor the Internet.
			kernel.Route{Table: kernel.TableSecure, To: hostPrefix(address), Action: kernel.Unreachable})
		p.Rules = append(p.Rules, kernel.Rule{Family: family, Priority: priorityNoShift, In: member.Device(), Goto: priorityMain})
	}
}
