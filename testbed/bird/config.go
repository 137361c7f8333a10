// Package bird configures the testbed's BIRD 2 routers and reads their tables.
package bird

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"outrider/internal/ids"
)

// Role is what a neighbour is to this AS. Routes from customers are preferred
// and go to everyone; routes from peers, then providers, go to customers only.
type Role int

// The roles.
const (
	Customer Role = iota
	Peer
	Provider
	// Backbone is a provider inside a tunnel. Its routes are ignored, since one could cover the tunnel's endpoint.
	Backbone
	// Dupe is a provider that hears only the session's Forged routes, and whose routes are ignored.
	Dupe
	// Collector hears every best route, and its own are ignored.
	Collector
)

// Every AS keeps a route that carries the community (its number, customersOnly) from its peers and providers.
const customersOnly = 1

var localPreference = map[Role]int{Customer: 200, Peer: 100, Provider: 50}

// Session is one eBGP session, for the address family of its addresses.
type Session struct {
	Neighbor      string
	AS            ids.ASN
	Role          Role
	Local, Remote netip.Addr
	Passive       bool
	// Password, if set, is for TCP-MD5.
	Password string
	// Forged routes are announced to a Dupe.
	Forged []Forgery
}

// Forgery is a route for another's prefix.
type Forgery struct {
	Prefix netip.Prefix
	// Tail is the path claimed behind our own AS. Without one, we are the origin.
	Tail []ids.ASN
	// Scope, if set, is the AS that is asked to keep the route among its customers.
	Scope ids.ASN
}

func forgingFilter(forged []Forgery) string {
	var out strings.Builder
	for _, f := range forged {
		fmt.Fprintf(&out, "if net = %s then { ", f.Prefix)
		if f.Scope != 0 {
			fmt.Fprintf(&out, "bgp_community.add((%d, %d)); ", f.Scope, customersOnly)
		}
		for _, as := range slices.Backward(f.Tail) {
			fmt.Fprintf(&out, "bgp_path.prepend(%d); ", as)
		}
		out.WriteString("accept; } ")
	}
	return "filter { " + out.String() + "reject; }"
}

// Name is the session's protocol name in BIRD.
func (s Session) Name() string {
	return strings.ReplaceAll(s.Neighbor, "-", "_") + "_" + family(s.Remote)
}

// Config is one AS with one router.
type Config struct {
	AS        ids.ASN
	RouterID  netip.Addr
	Originate []netip.Prefix
	Sessions  []Session
	// Sources, one for each family at most, are what the router sends its own packets from.
	Sources []netip.Addr
}

// String returns the text of bird.conf.
func (c Config) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "log stderr all;\ndebug protocols { states };\nrouter id %s;\nprotocol device {}\n", c.RouterID)
	for _, fam := range []string{"ipv4", "ipv6"} {
		exports := "all"
		if i := slices.IndexFunc(c.Sources, func(a netip.Addr) bool { return family(a) == fam }); i >= 0 {
			exports = fmt.Sprintf("filter { if source = RTS_BGP then krt_prefsrc = %s; accept; }", c.Sources[i])
		}
		fmt.Fprintf(&out, "protocol kernel { %s { export %s; }; }\n", fam, exports)
		writeStatic(&out, fam, "master"+fam[3:], c.Originate)
	}
	for _, s := range c.Sessions {
		c.writeSession(&out, s)
	}
	return out.String()
}

func writeStatic(out *strings.Builder, fam, table string, prefixes []netip.Prefix) {
	fmt.Fprintf(out, "protocol static static_%s {\n  %s { table %s; };\n", table, fam, table)
	for _, prefix := range prefixes {
		if family(prefix.Addr()) == fam {
			fmt.Fprintf(out, "  route %s blackhole;\n", prefix)
		}
	}
	out.WriteString("}\n")
}

func (c Config) writeSession(out *strings.Builder, s Session) {
	fam := family(s.Remote)
	imports := "import none;"
	if preference, ok := localPreference[s.Role]; ok {
		imports = fmt.Sprintf("import filter { bgp_local_pref = %d; accept; };", preference)
	}
	var exports string
	switch s.Role {
	case Customer, Collector:
		exports = "export all;"
	case Dupe:
		// A table of their own keeps forged routes out of the kernel, so what they attract is passed on.
		table := "forged_" + s.Name()
		fmt.Fprintf(out, "%s table %s;\n", fam, table)
		var prefixes []netip.Prefix
		for _, f := range s.Forged {
			prefixes = append(prefixes, f.Prefix)
		}
		writeStatic(out, fam, table, prefixes)
		exports = fmt.Sprintf("table %s; export %s;", table, forgingFilter(s.Forged))
	default:
		exports = fmt.Sprintf("export where source = RTS_STATIC || (bgp_local_pref = %d && (%d, %d) !~ bgp_community);",
			localPreference[Customer], c.AS, customersOnly)
	}
	options := "passive off;"
	if s.Passive {
		options = "passive on;"
	}
	if s.Password != "" {
		options += fmt.Sprintf(" password %q;", s.Password)
	}
	fmt.Fprintf(out, `protocol bgp %s {
  local %s as %d;
  neighbor %s as %d;
  %s
  connect delay time 1; connect retry time 1; error wait time 1, 2;
  %s {
    %s
    %s
  };
}
`, s.Name(), s.Local, c.AS, s.Remote, s.AS, options, fam, imports, exports)
}

func family(addr netip.Addr) string {
	if addr.Is4() {
		return "ipv4"
	}
	return "ipv6"
}
