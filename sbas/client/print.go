package client

import (
	"bytes"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/kernel"
	"outrider/sbas/tunnel"
)

// File is a config for another program.
type File struct {
	Name    string
	Content []byte
}

// BIRDFile is the name of BIRD's config.
const BIRDFile = "bird.conf"

const signature = "Written by `outrider client print`."

// IsPrinted says whether a config came from Print.
func IsPrinted(content []byte) bool {
	first, _, _ := bytes.Cut(content, []byte("\n"))
	return bytes.HasSuffix(first, []byte(signature))
}

// Print returns one wg-quick file for each PoP and, for a customer with prefixes,
// bird.conf. They name the private key's file and do not hold the key.
func Print(s Setup) ([]File, error) {
	key, err := s.prepare()
	if err != nil {
		return nil, err
	}
	keyFile, err := filepath.Abs(filepath.Join(s.Dir, wireGuardKeyFile))
	if err != nil {
		return nil, err
	}
	// wg-quick cuts a line at #, replaces %i, and gives the rest to a shell.
	if strings.ContainsAny(keyFile, `#%'`) || strings.ContainsFunc(keyFile, unicode.IsControl) {
		return nil, fmt.Errorf("wg-quick cannot name %q; move the keys to a path without #, %% or '", keyFile)
	}
	var files []File
	for rank, t := range s.Tunnels {
		files = append(files, File{s.deviceName(t) + ".conf", s.wgQuick(rank, keyFile)})
	}
	if s.FromPool() {
		return files, nil
	}
	bird, err := s.bird(key)
	return append(files, File{BIRDFile, bird}), err
}

type lines struct{ bytes.Buffer }

func (l *lines) addf(format string, args ...any) { fmt.Fprintf(l, format+"\n", args...) }

func digit(family kernel.Family) string { return strings.TrimPrefix(family.String(), "IPv") }

func role(rank int) string {
	if rank == 0 {
		return "primary"
	}
	return "backup"
}

// wgQuick gives each tunnel rules of its own, so that they go up and down in any order.
func (s Setup) wgQuick(rank int, keyFile string) []byte {
	t := s.Tunnels[rank]
	var l lines
	l.addf("# The tunnel of %s to its %s PoP, %s. %s", s.Name, role(rank), t.PoP, signature)
	l.addf("[Interface]\nAddress = %s\nMTU = %d\nTable = off", join(s.deviceAddresses(t), ", "), tunnel.MTU)
	l.addf("PostUp = wg set %%i private-key '%s'", keyFile)
	l.addf("# Answers may leave by another tunnel.\nPostUp = echo 2 > /proc/sys/net/ipv4/conf/%%i/rp_filter")
	for _, family := range s.families() {
		ip := "ip -" + digit(family)
		dropRules := fmt.Sprintf("for n in %d %d %d; do while %s rule del priority $n 2>/dev/null; do :; done; done",
			stopPriority+rank, homePriority+rank, tunnelPriority+rank, ip)
		l.addf("\n# %s from secure addresses takes a tunnel or goes nowhere, unless it is for your own networks.", family)
		l.addf("PreUp = %s", dropRules)
		l.addf("PostUp = %s route replace unreachable default table %d metric %d proto static", ip, table, lastResortMetric)
		l.addf("PostUp = for net in %s $(%s route show proto kernel | cut -d' ' -f1 | grep /); do %s route replace throw $net table %d proto static; done",
			join(s.staysHome(family), " "), ip, ip, table)
		if s.FromPool() && slices.ContainsFunc(s.legs(t), func(l leg) bool { return l.family() == family }) {
			l.addf("PostUp = %s route replace default dev %%i table %d metric %d proto static", ip, table, routeMetric+rank)
		}
		for _, source := range only(family, s.Secure()) {
			l.addf("PostUp = %s rule add priority %d from %s lookup %d", ip, tunnelPriority+rank, source, table)
			l.addf("PostUp = %s rule add priority %d from %s lookup main suppress_prefixlength 0", ip, homePriority+rank, source)
			l.addf("PostUp = %s rule add priority %d from %s unreachable", ip, stopPriority+rank, source)
		}
		l.addf("PostDown = %s", dropRules)
		l.addf(`PostDown = [ -n "$(%s rule show table %d)" ] || %s route flush table %d proto static`, ip, table, ip, table)
	}
	l.addf("\n[Peer]\nPublicKey = %s\nEndpoint = %s", t.PublicKey, t.Endpoint)
	l.addf("AllowedIPs = %s\nPersistentKeepalive = %.0f", join(s.allowedIPs(), ", "), tunnel.Keepalive.Seconds())
	return l.Bytes()
}

// allowedIPs leaves out IPv6 multicast. The kernel sends router solicitations
// from a link-local address, which the PoP would count as spoofed.
func (p Profile) allowedIPs() (allowed []netip.Prefix) {
	for _, family := range p.families() {
		if family == kernel.IPv4 {
			allowed = append(allowed, family.Everything())
		} else {
			allowed = append(allowed, netip.MustParsePrefix("::/1"), netip.MustParsePrefix("fc00::/7"))
		}
	}
	return allowed
}

// birdPort is where BIRD listens, as it must. No PoP connects to it, and 179 stays free for another daemon.
const birdPort = 6179

// bird keeps to tables of its own, so that it can be included in an existing config.
func (s Setup) bird(key wgtypes.Key) ([]byte, error) {
	var l lines
	l.addf("# BIRD 2 config of %s. %s", s.Name, signature)
	l.addf("# To include it in a config of your own, drop the next two lines.\nrouter id %s;\nprotocol device {}", s.routerID())
	for _, family := range s.families() {
		v := digit(family)
		l.addf("\nipv%s table sbas%[1]s;\n\nprotocol static sbas_own%[1]s {\n\tipv%[1]s { table sbas%[1]s; };", v)
		for _, prefix := range only(family, s.Prefixes) {
			l.addf("\troute %s unreachable;", prefix)
		}
		l.addf("}\n\nprotocol direct sbas_connected%s {\n\tipv%[1]s { table sbas%[1]s; };\n\tinterface -\"%s*\", -\"lo\", \"*\";\n}", v, devicePrefix)
		l.addf("\nprotocol kernel sbas_kernel%s {\n\tkernel table %d;", v, table)
		l.addf("\tipv%s { table sbas%[1]s; import none; export where source != RTS_STATIC; };\n}", v)
		l.addf("\nfilter sbas_announce%s {\n\tif net !~ [ %s ] then reject;", v, join(only(family, s.Prefixes), ", "))
		if hidden := only(family, s.SBASOnly); len(hidden) > 0 {
			l.addf("\tif net ~ [ %s ] then bgp_large_community.add((%d, 1, %d));", join(hidden, ", "), s.FederationAS, tunnel.SBASOnly)
		}
		l.addf("\taccept;\n}")
	}
	for rank, t := range s.Tunnels {
		password, err := tunnel.SessionPassword(key, t.PublicKey)
		if err != nil {
			return nil, fmt.Errorf("PoP %s: %w", t.PoP, err)
		}
		for _, leg := range s.legs(t) {
			v := digit(leg.family())
			l.addf("\nprotocol bgp sbas_%s_v%s {\n\tdescription \"%s PoP %s\";", strings.ReplaceAll(string(t.PoP), "-", "_"), v, role(rank), t.PoP)
			l.addf("\tlocal %s port %d as %d;\n\tstrict bind yes;\n\tneighbor %s as %d;", leg.own, birdPort, s.AS, leg.pop, s.FederationAS)
			l.addf("\tinterface %q;\n\tpassword %q;\n\thold time %.0f;\n\tkeepalive time 1;", s.deviceName(t), password, tunnel.HoldTime.Seconds())
			l.addf("\tconnect delay time 1;\n\tconnect retry time 2;\n\terror wait time 1, 4;")
			l.addf("\tgraceful restart off; # or a dead PoP's route would stay")
			l.addf("\tipv%s {\n\t\ttable sbas%[1]s;\n\t\tpreference %d;", v, 100-rank)
			// Two PoPs may have the same address inside their tunnels, so the next hop does not tell the device.
			l.addf("\t\timport filter { if net.len != 0 then reject; ifname = %q; accept; };", s.deviceName(t))
			l.addf("\t\texport filter sbas_announce%s;\n\t};\n}", v)
		}
	}
	return l.Bytes(), nil
}
