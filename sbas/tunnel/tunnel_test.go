package tunnel

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/testenv"
)

// Duplicate address detection keeps the address from being local for a second, as a busy kernel may.
func TestAwaitLocalOutlastsATentativeAddress(t *testing.T) {
	ns, address := testenv.Namespace(t), netip.MustParsePrefix("2001:db8::1/64")
	commands := "link add one type veth peer name two\nlink set one up\nlink set two up\naddress add " + address.String() + " dev one"
	_, err := ns.Run(testenv.Program(t, "ip"), "-batch", testenv.File(t, "commands", commands))
	testenv.Equal(t, err, nil)
	var own, neighbour bool
	testenv.Equal(t, ns.Do(func() error {
		awaitLocal([]netip.Prefix{address}, time.Minute)
		own, neighbour = isLocal(address.Addr()), isLocal(address.Addr().Next())
		return nil
	}), nil)
	testenv.Equal(t, [2]bool{own, neighbour}, [2]bool{true, false})
}

// The tests of package sbas send packets through real devices.
func TestValidateNamesEachFault(t *testing.T) {
	key := wgtypes.Key{1: 1}
	for want, cfg := range map[string]Config{
		"1 to 15 characters":       {Name: "sixteen-letters!", PrivateKey: key},
		"private key is missing":   {Name: "wg"},
		"peer 1 has no public key": {Name: "wg", PrivateKey: key, Peers: []Peer{{}}},
		"allowed prefix is empty":  {Name: "wg", PrivateKey: key, Peers: []Peer{{PublicKey: key, AllowedIPs: []netip.Prefix{{}}}}},
	} {
		if err := cfg.validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
