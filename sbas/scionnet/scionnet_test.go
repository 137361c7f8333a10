package scionnet

import (
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/scionproto/scion/pkg/scrypto/cppki"
	"github.com/scionproto/scion/private/keyconf"

	"outrider/internal/testenv"
)

func pair() Network {
	return Network{
		ASes:  []AS{{"1-ff00:0:110", netip.MustParseAddr("198.19.200.1")}, {"1-64512", netip.MustParseAddr("2001:db8::2")}},
		Links: []Link{{"1-ff00:0:110", "1-64512", netip.MustParseAddrPort("198.19.0.1:50000"), netip.MustParseAddrPort("198.19.0.2:50000")}},
	}
}

// The tests of package sbas run a generated network.
func TestGenerateWritesLastingKeysOnce(t *testing.T) {
	dir, n := t.TempDir(), pair()
	if err := Generate(dir, n); err != nil {
		t.Fatal(err)
	}
	forwardingKeys := map[string]bool{}
	for _, as := range n.ASes {
		for _, service := range Services(dir, as.IA) {
			if _, err := os.Stat(service.Args[1]); err != nil {
				t.Error(err)
			}
		}
		chains, _ := filepath.Glob(filepath.Join(asDir(dir, as.IA), "crypto", "as", "*.pem"))
		if len(chains) != 1 {
			t.Fatalf("%s has the certificate chains %v", as.IA, chains)
		}
		if chain, err := cppki.ReadPEMCerts(chains[0]); err != nil || chain[0].NotAfter.Before(time.Now().AddDate(9, 11, 0)) {
			t.Errorf("the certificate of %s does not last ten years: %v", as.IA, err)
		}
		keys, err := keyconf.LoadMaster(filepath.Join(asDir(dir, as.IA), "keys"))
		if err != nil || forwardingKeys[string(keys.Key0)] {
			t.Errorf("%s has no forwarding key of its own: %v", as.IA, err)
		}
		forwardingKeys[string(keys.Key0)] = true
	}
	if err := Generate(dir, n); err == nil || !strings.Contains(err.Error(), "already") {
		t.Errorf("a second run gave %v", err)
	}
}

func TestDistributeKeepsTheTrustRootAsTheNetworkGrows(t *testing.T) {
	dir, n := t.TempDir(), pair()
	authority, homes := filepath.Join(dir, "authority"), map[string]string{}
	distribute := func() error {
		for _, as := range n.ASes {
			homes[as.IA] = asDir(dir, as.IA)
		}
		_, err := Distribute(authority, homes, n)
		return err
	}
	secrets := func() (all string) {
		for _, name := range []string{"keys/master0.key", "crypto/as/cp-as.key"} {
			text, err := os.ReadFile(filepath.Join(homes["1-64512"], name))
			if err != nil {
				t.Fatal(err)
			}
			all += string(text)
		}
		return all
	}
	if err := distribute(); err != nil {
		t.Fatal(err)
	}
	before := secrets()
	n.ASes = append(n.ASes, AS{"1-ff00:0:130", netip.MustParseAddr("198.19.200.3")})
	if err := errors.Join(distribute(), distribute()); err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, secrets(), before)
	trcs, _ := filepath.Glob(filepath.Join(homes["1-ff00:0:130"], "certs", "*"))
	if len(trcs) != 2 {
		t.Fatalf("one change gave the trust roots %v", trcs)
	}
	for _, args := range [][]string{
		{"trc", "verify", "--anchor", trcs[0], trcs[0], trcs[1]},
		{"certificate", "verify", "--trc", trcs[1], filepath.Join(homes["1-64512"], "crypto/as/chain.pem")},
	} {
		if out, err := exec.Command(testenv.Built(t, "scion-pki"), args...).CombinedOutput(); err != nil {
			t.Errorf("scion-pki %v: %v: %s", args, err, out)
		}
	}

	keys := filepath.Join(authority, authorityFile)
	if err := os.Truncate(keys, 900); err != nil {
		t.Fatal(err)
	}
	testenv.WantError(t, distribute(), "cut short", "to start a new network")
	if err := os.Remove(keys); err != nil {
		t.Fatal(err)
	}
	testenv.WantError(t, distribute(), "already", "to start a new network")
	testenv.Equal(t, secrets(), before)
}

func TestGenerateNamesEachFault(t *testing.T) {
	for want, spoil := range map[string]func(*Network){
		"no AS":                 func(n *Network) { n.ASes = nil },
		"is not an ISD-AS":      func(n *Network) { n.ASes[0].IA = "110" },
		"as 1-ff00:0:110":       func(n *Network) { n.ASes[0].IA = "1-FF00:0:110" },
		"listed twice":          func(n *Network) { n.ASes[1] = n.ASes[0] },
		"not in ISD 1":          func(n *Network) { n.ASes[1].IA = "2-64512" },
		"no host address":       func(n *Network) { n.ASes[1].Host = netip.Addr{} },
		"not among the ASes":    func(n *Network) { n.Links[0].B = "1-ff00:0:130" },
		"to itself":             func(n *Network) { n.Links[0].B = n.Links[0].A },
		"an address and a port": func(n *Network) { n.Links[0].AddrB = netip.AddrPort{} },
		"its own port":          func(n *Network) { n.Links = append(n.Links, n.Links[0]) },
		"mixes IPv4 and IPv6":   func(n *Network) { n.Links[0].AddrB = netip.MustParseAddrPort("[2001:db8::1]:1") },
	} {
		n := pair()
		spoil(&n)
		if err := Generate(t.TempDir(), n); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
