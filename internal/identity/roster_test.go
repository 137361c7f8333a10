package identity

import (
	"fmt"
	"net/netip"
	"testing"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/testenv"
)

// The text uses every key of version 1. It never changes: a release must read all of it.
func TestRosterVersion1ReadsWhole(t *testing.T) {
	got, err := ReadRoster(testenv.File(t, rosterFile, `version: 1
as: 64512
internal4: 198.19.255.0/24
internal6: "2001:db8:ffff::/64"
members:
  - name: "ams"
    operator: "alpha"
    pop: true
    coordinator: true
    index: 3
    address: "198.19.0.2"
    gossip_port: 1001
    api_port: 1002
    public_key: "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
    scion: "1-ff00:0:110,198.19.0.2:30100"
`))
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, got, Roster{
		AS: 64512, Internal4: netip.MustParsePrefix("198.19.255.0/24"), Internal6: netip.MustParsePrefix("2001:db8:ffff::/64"),
		Members: []Member{{
			Subject: Subject{Name: "ams", Operator: "alpha", PoP: true, Coordinator: true}, Index: 3,
			Address: netip.MustParseAddr("198.19.0.2"), GossipPort: 1001, APIPort: 1002, RaftPort: DefaultRaftPort,
			SCION: "1-ff00:0:110,198.19.0.2:30100", PublicKey: wgtypes.Key{1},
		}},
	})
}

// These keys came later to version 1. This text never changes either.
func TestRosterReadsItsRoutingKeys(t *testing.T) {
	got, err := ReadRoster(testenv.File(t, rosterFile, `version: 1
as: 64512
fingerprint: "0100000000000000000000000000000000000000000000000000000000000000"
internal4: 198.19.255.0/24
internal6: "2001:db8:ffff::/64"
pools: ["198.18.9.0/24"]
members:
  - {name: ams, operator: alpha, pop: true, coordinator: true, index: 1, address: 198.19.0.2,
     public_key: "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=", backbone_ip: "198.19.0.2:31000", prefixes: ["2001:db8:1::/48"]}
`))
	testenv.Equal(t, err, nil)
	testenv.Equal(t, got.Fingerprint, Fingerprint{1})
	testenv.Equal(t, fmt.Sprint(got.Pools, got.Members[0].BackboneIP, got.Members[0].Prefixes), "[198.18.9.0/24] 198.19.0.2:31000 [2001:db8:1::/48]")
}
