package sbas

import (
	"net/netip"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
)

// The rules, in the order in which a packet meets them.
const (
	priorityControl = kernel.FirstPriority
	// The tunnel's own packets must not enter a tunnel.
	priorityEndpoints = 7005
	prioritySecure    = 7010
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
	host      hostFacts
	customers map[string]customerFacts
	remotes   map[ids.PoP]remoteFacts
	// shiftRules are those of the last plan, whose tables must keep their meaning.
	shiftRules   map[netip.Prefix]kernel.Rule
	egressPaused bool
	// gateways are those of the host whose session is established.
	gateways []kernel.Gateway
}

type hostFacts struct {
	// attached holds the home prefixes that main delivers, as kernel.Attached gives them.
	attached map[netip.Prefix]int
	// public holds our addresses towards the upstreams.
	public []netip.Addr
	// gateways holds the upstreams whose link works.
	gateways []kernel.Gateway
}

type remoteFacts struct {
	// up is the word of the backbone's probes. reachable outlasts it while the BGP session does.
	up, reachable bool
	mtu           int
	routes        []speaker.Route
}

// plan is what the kernel should hold. Making one does no I/O.
type plan struct {
	kernel.State
	imports *imports
	secure  secureTable
	// peers has the sources that each customer may use.
	peers map[wgtypes.Key][]netip.Prefix
	// shiftRules leads each home prefix to its shift table.
	shiftRules map[netip.Prefix]kernel.Rule
	// shifts has the route of each shift in force; refused has why the others are not.
	shifts  map[Shift]kernel.Route
	refused map[Shift]error
}

func (cfg Config) plan(f facts, shifts []Shift) plan {
	p := plan{shiftRules: map[netip.Prefix]kernel.Rule{}, shifts: map[Shift]kernel.Route{}, refused: map[Shift]error{}}
	p.addCustomers(cfg, f)
	p.secure = p.imports.secureTable()
	for _, secure := range p.secure {
		p.Routes = append(p.Routes, secure.route)
	}
	for _, family := range cfg.families() {
		p.Rules = append(p.Rules,
			kernel.Rule{Family: family, Priority: priorityControl, In: "lo", Table: kernel.TableControl},
			kernel.Rule{Family: family, Priority: prioritySecure, Table: kernel.TableSecure},
			kernel.Rule{Family: family, Priority: priorityMain, Table: kernel.TableMain, MinBits: 1},
			kernel.Rule{Family: family, Priority: priorityInternet, Table: kernel.TableInternet})
	}
	for _, home := range cfg.Prefixes {
		// Enrolling a prefix that is not valid must not make it unreachable.
		if _, valid := p.imports.homes[home.Prefix]; valid {
			p.addHome(home.Prefix, f.host)
		}
	}
	for _, member := range cfg.remotes() {
		p.addRemote(cfg.self(), member, f.remotes[member.Name])
	}
	p.Rules = append(p.Rules, cfg.underlayRules()...)
	p.addShifts(cfg, f, shifts)
	p.addEgress(cfg, f)
	p.addUnprotected(cfg, f)
	return p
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
