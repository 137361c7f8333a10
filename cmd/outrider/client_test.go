package main

import (
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/sbas/client"
)

func TestAClientFindsAPoPRequestsAndPrints(t *testing.T) {
	in := func(dir string) func(string) string {
		return func(name string) string { return filepath.Join(dir, name) }
	}(t.TempDir())
	outrider(t, "federation", "init", in("fed"), "--as", "64512").want(t, 0)
	outrider(t, "federation", "add", in("fed"), "ams", "--address", "127.0.0.1", "--gossip-port", "1").want(t, 0)
	roster := in("fed/federation.yaml")
	outrider(t, "client", "pops", roster).want(t, 0, " ms", "The nearest is ams")
	testenv.Equal(t, rows[popDistanceRow](t, outrider(t, "client", "pops", roster, "--json"))[0].Nearest, true)

	request := func(args ...string) outcome {
		return outrider(t, append([]string{"client", "request", roster, "--dir", in("keys"), "--name", "acme", "--output", in("request")}, args...)...)
	}
	request().want(t, 1, "no address pool")
	request("--as", "65010").want(t, 2, "both --as and --prefix")
	request("--as", "65010", "--prefix", "198.18.1.0/24", "198.18.2.1/24").want(t, 2, "host bits")
	request("--as", "65010", "--prefix", "198.18.1.0/24", "--output", in("keys/owner.key")).want(t, 1, "is not a request")
	request("--as", "65010", "--prefix", "198.18.1.0/24", "2001:db8:1::/48").want(t, 0, "primary PoP ams", "federation vouch", "SHA-256")
	application, err := client.ReadApplication(in("request"))
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, application.PoPs, []ids.PoP{"ams"})
	testenv.Equal(t, message.Map(application.Prefixes, netip.Prefix.String), []string{"198.18.1.0/24", "2001:db8:1::/48"})

	profile := testenv.File(t, "profile", string(client.MarshalProfile(message.Customer{Application: application, Tunnels: []message.Tunnel{{
		PoP: "ams", Endpoint: netip.MustParseAddrPort("198.19.0.1:51820"), PublicKey: wgtypes.Key{9},
		PoPAddresses: []netip.Prefix{netip.MustParsePrefix("198.19.1.1/24")}, Addresses: []netip.Addr{netip.MustParseAddr("198.19.1.2")},
	}}}, 64512)))
	printed := func(args ...string) outcome {
		return outrider(t, append([]string{"client", "print", profile, "--dir", in("keys")}, args...)...)
	}
	printed("--sbas-only", "198.18.1.0/24", "2001:db8:1::/48").want(t, 0, "AllowedIPs = 0.0.0.0/0, ::/1, fc00::/7\n", "[ 2001:db8:1::/48 ] then bgp_large_community.add((64512, 1, 1))")
	printed("--output", in("out")).want(t, 0, "wg-quick up", "bird -c")
	printed("--output", in("out")).want(t, 0)
	if err := os.WriteFile(in("out/bird.conf"), []byte("router id 198.18.1.1;\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	printed("--output", in("out")).want(t, 1, "bird.conf exists and is not from this command")
	outrider(t, "client", "print", roster).want(t, 1, "not a customer's profile")
}
