package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/internal/yamlfile"
)

const (
	minProbeInterval = 500 * time.Millisecond
	// minProbeRate lets one trace finish in a few seconds.
	minProbeRate = 10
	maxHopWindow = 100
	maxRatio     = 100
)

// Probes says which hosts are traced and fingerprinted, and how often.
type Probes struct {
	Off      bool
	Interval time.Duration
	// Rate is in packets a second.
	Rate int
	// Traffic is how many of the servers that home hosts talk to are probed.
	Traffic     int
	ASNDatabase string
	ReflectScan bool
	// In the thresholds a zero stands for the default.
	PastWindow, RecentWindow        int
	HopChange, HopSpike, PathChange float64
	Targets                         []message.Target
	// Anycast are the prefixes whose hosts' fingerprints say nothing.
	Anycast []netip.Prefix
}

func parseRatio(text string) (float64, error) {
	ratio, err := strconv.ParseFloat(text, 64)
	if valid := err == nil && ratio > 1 && ratio <= maxRatio; !valid {
		return 0, fmt.Errorf("%q is not a ratio above 1 and up to %d, such as 1.2", text, maxRatio)
	}
	return ratio, nil
}

func (r *reader) readProbes(n yamlfile.Node) {
	p := &r.Probes
	if n.IsScalar() {
		p.Off = !yamlfile.Optional(n, parse.Bool, true)
		return
	}
	m := n.Mapping("interval", "rate", "traffic", "asn_mmdb", "reflect_scan", "hop_windows", "hop_change", "hop_spike", "path_change", "targets")
	*p = Probes{
		Interval:    yamlfile.Optional(m.Get("interval"), parse.Duration, p.Interval),
		Rate:        yamlfile.Optional(m.Get("rate"), parse.Count, p.Rate),
		Traffic:     yamlfile.Optional(m.Get("traffic"), parse.CountOrZero, p.Traffic),
		ASNDatabase: yamlfile.Optional(m.Get("asn_mmdb"), r.path, ""),
		ReflectScan: yamlfile.Optional(m.Get("reflect_scan"), parse.Bool, false),
		HopChange:   yamlfile.Optional(m.Get("hop_change"), parseRatio, 0),
		HopSpike:    yamlfile.Optional(m.Get("hop_spike"), parseRatio, 0),
		PathChange:  yamlfile.Optional(m.Get("path_change"), parseRatio, 0),
	}
	if p.Interval > 0 && p.Interval < minProbeInterval {
		m.Get("interval").Errorf("must be at least %s", minProbeInterval)
	}
	if p.Rate > 0 && p.Rate < minProbeRate {
		m.Get("rate").Errorf("must be at least %d packets a second; `probes: off` stops the traces", minProbeRate)
	}
	if p.Traffic > message.MaxSurveys {
		m.Get("traffic").Errorf("must be at most %d", message.MaxSurveys)
	}
	if windows := yamlfile.Each(m.Get("hop_windows"), parse.Count); len(windows) == 2 && windows[0] >= windows[1] && windows[0] <= maxHopWindow {
		p.PastWindow, p.RecentWindow = windows[0], windows[1]
	} else if m.Get("hop_windows").Present() {
		m.Get("hop_windows").Errorf("must be two counts up to %d, the longer first, such as [12, 10]", maxHopWindow)
	}
	for _, entry := range m.Get("targets").List() {
		p.readTarget(entry)
	}
	if len(p.Targets) > message.MaxSurveys {
		m.Get("targets").Errorf("at most %d hosts can be probed", message.MaxSurveys)
	}
}

func parseUnicast(text string) (netip.Addr, error) {
	addr, err := parse.Addr(text)
	if err == nil && !addr.IsGlobalUnicast() {
		return netip.Addr{}, fmt.Errorf("%s is not the address of a host on another network", addr)
	}
	return addr, err
}

func parseServerName(text string) (string, error) {
	odd := func(c rune) bool { return c <= ' ' || c > '~' || strings.ContainsRune("/:*", c) }
	if text == "" || len(text) > 253 || strings.ContainsFunc(text, odd) {
		return "", fmt.Errorf("%q is not a host name", text)
	}
	return text, nil
}

// readTarget takes a bare host or a mapping.
func (p *Probes) readTarget(entry yamlfile.Node) {
	host, m := entry, yamlfile.Node{}.Mapping()
	if !entry.IsScalar() {
		m = entry.Mapping("prefix", "host", "ports", "tls_port", "server_name", "anycast", "references")
		host = m.Get("host")
	}
	t := message.Target{
		Prefix:     yamlfile.Optional(m.Get("prefix"), parse.Prefix, netip.Prefix{}),
		Host:       yamlfile.Optional(host, parseUnicast, netip.Addr{}),
		Ports:      yamlfile.Each(m.Get("ports"), parse.Port),
		TLSPort:    yamlfile.Optional(m.Get("tls_port"), parse.Port, 0),
		ServerName: yamlfile.Optional(m.Get("server_name"), parseServerName, ""),
		Anycast:    yamlfile.Optional(m.Get("anycast"), parse.Bool, false),
		References: yamlfile.Each(m.Get("references"), parseUnicast),
	}
	if !m.Get("prefix").Present() && t.Host.IsValid() {
		t.Prefix = netip.PrefixFrom(t.Host, message.LongestRoutable(message.HostPrefix(t.Host))).Masked()
	}
	if t.Anycast {
		p.Anycast = append(p.Anycast, t.Prefix)
	}
	switch {
	case !host.Present() && (!t.Anycast || !m.Get("prefix").Present() || slices.ContainsFunc([]string{"ports", "tls_port", "server_name", "references"}, m.Has)):
		entry.Errorf("names no `host`; only {prefix: ..., anycast: true} can do without one")
	case !t.Host.IsValid() || !t.Prefix.IsValid():
	case !t.Prefix.Contains(t.Host):
		host.Errorf("%s is outside %s", t.Host, t.Prefix)
	case slices.ContainsFunc(p.Targets, func(other message.Target) bool { return other.Host == t.Host }):
		host.Errorf("%s is listed twice", t.Host)
	default:
		checkTarget(t, m)
		p.Targets = append(p.Targets, t)
	}
}

func checkTarget(t message.Target, m yamlfile.Mapping) {
	if len(t.Ports) > message.MaxPorts {
		m.Get("ports").Errorf("at most %d ports are probed", message.MaxPorts)
	}
	if t.ServerName != "" && !m.Get("tls_port").Present() {
		m.Get("server_name").Errorf("needs a `tls_port`")
	}
	if len(t.References) > message.MaxReferences {
		m.Get("references").Errorf("at most %d reference points are probed", message.MaxReferences)
	}
	for _, reference := range t.References {
		if t.Prefix.Contains(reference) {
			m.Get("references").Errorf("%s is inside %s, so a hijack would move it too; name the provider's side of the access link", reference, t.Prefix)
		} else if reference.IsValid() && reference.Is4() != t.Host.Is4() {
			m.Get("references").Errorf("%s is not of the host's address family", reference)
		}
	}
}
