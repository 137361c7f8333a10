package scionnet

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"path/filepath"

	"github.com/scionproto/scion/pkg/segment/iface"
	topology "github.com/scionproto/scion/private/topology/json"
)

var roles = []string{"router", "control", "daemon"}

// The defaults (5 s beacons, 5 min caches) would hide a second path for minutes.
// BFD is off: PoPs probe their paths end to end, while BFD flaps on a busy CPU
// and keeps a mended link closed for seconds.
const (
	commonConfig = `[general]
id = %[1]q
config_dir = %[2]q

[log.console]
level = "error"
`
	routerConfig = `
[router]
receive_buffer_size = 4194304
send_buffer_size = 4194304

[router.bfd]
disable = true
`
	databasesConfig = `
[trust_db]
connection = %[3]q

[path_db]
connection = %[4]q
`
	controlConfig = databasesConfig + `
[beacon_db]
connection = %[5]q

[beaconing]
origination_interval = "2s"
propagation_interval = "2s"
registration_interval = "2s"

[path]
query_interval = "2s"
`
	daemonConfig = databasesConfig + `
[sd]
address = %[6]q
query_interval = "2s"
`
)

func writeConfigs(home, seenAs string, as AS) error {
	for role, config := range map[string]string{"router": routerConfig, "control": controlConfig, "daemon": daemonConfig} {
		database := func(kind string) string { return filepath.Join(seenAs, role+"."+kind+".db") }
		text := fmt.Sprintf(commonConfig+config, role, seenAs, database("trust"), database("path"), database("beacon"), DaemonAddress(as))
		if err := writeFile(filepath.Join(home, role+".toml"), []byte(text), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// writeTopology numbers an AS's interfaces from 1, in the order of its links.
func writeTopology(home string, as AS, links []Link) error {
	interfaces := map[iface.ID]*topology.BRInterface{}
	for _, link := range links {
		ends := link.ends()
		for i, near := range ends {
			if far := ends[1-i]; near.ia == as.IA {
				interfaces[iface.ID(len(interfaces)+1)] = &topology.BRInterface{
					Underlay: topology.Underlay{Local: near.address.String(), Remote: far.address.String()},
					IA:       far.ia,
					LinkTo:   "CORE",
					MTU:      udpPayloadSize(near.address.Addr()),
				}
			}
		}
	}
	control := map[string]*topology.ServerInfo{"control": {Addr: as.address(controlPort)}}
	text, err := json.MarshalIndent(topology.Topology{
		IA:               as.IA,
		MTU:              udpPayloadSize(as.Host),
		EndhostPortRange: fmt.Sprintf("%d-%d", firstDispatchedPort, lastDispatchedPort),
		Attributes:       topology.Attributes{topology.AttrCore},
		BorderRouters:    map[string]*topology.BRInfo{"router": {InternalAddr: as.address(routerPort), Interfaces: interfaces}},
		ControlService:   control,
		DiscoveryService: control,
	}, "", "  ")
	if err != nil {
		return err
	}
	return writeFile(filepath.Join(home, "topology.json"), text, 0o644)
}

// udpPayloadSize is what a 1500-byte packet to the address can carry.
func udpPayloadSize(address netip.Addr) int {
	if address.Is4() {
		return 1500 - 20 - 8
	}
	return 1500 - 40 - 8
}
