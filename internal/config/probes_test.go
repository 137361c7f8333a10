package config

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/message"
	"outrider/internal/testenv"
)

func TestProbes(t *testing.T) {
	prefix, addr := netip.MustParsePrefix, netip.MustParseAddr
	for text, want := range map[string]Probes{
		"{}":  {Interval: time.Minute, Rate: 200, Traffic: 64},
		"off": {Off: true, Interval: time.Minute, Rate: 200, Traffic: 64},
		`{interval: 2s, rate: 50, traffic: 0, reflect_scan: true, hop_windows: [6, 4], hop_change: 1.2, hop_spike: 2, path_change: 1.3,
  targets: ["2001:db8:1:2::3", {prefix: 198.19.4.0/22, anycast: true},
    {prefix: 198.18.0.0/23, host: 198.18.0.1, ports: [22, 80], tls_port: 443, server_name: a.example, references: [198.19.0.1]}]}`: {
			Interval: 2 * time.Second, Rate: 50, ReflectScan: true, PastWindow: 6, RecentWindow: 4, HopChange: 1.2, HopSpike: 2, PathChange: 1.3,
			Anycast: []netip.Prefix{prefix("198.19.4.0/22")},
			Targets: []message.Target{{Prefix: prefix("2001:db8:1::/48"), Host: addr("2001:db8:1:2::3")}, {
				Prefix: prefix("198.18.0.0/23"), Host: addr("198.18.0.1"), Ports: []uint16{22, 80}, TLSPort: 443, ServerName: "a.example",
				References: []netip.Addr{addr("198.19.0.1")},
			}},
		},
	} {
		cfg, err := loadDetector(t, "probes: "+text)
		testenv.Equal(t, err, nil)
		testenv.Equal(t, cfg.Probes, want)
	}
}

func TestProbeErrors(t *testing.T) {
	for text, want := range map[string]string{
		"sometimes":                           "neither true nor false",
		"{interval: 10ms}":                    "at least 500ms",
		"{rate: 1}":                           "at least 10",
		"{traffic: 5000}":                     "at most 1024",
		"{hop_change: 0.9}":                   "ratio above 1",
		"{hop_spike: NaN}":                    "ratio above 1",
		"{hop_windows: [10, 12]}":             "the longer first",
		"{hop_windows: 12}":                   "two counts",
		"{targets: [127.0.0.1]}":              "not the address of a host",
		"{targets: [198.18.0.1, 198.18.0.1]}": "listed twice",

		"{targets: [{prefix: 198.18.0.0/24}]}":                         "names no `host`",
		"{targets: [{prefix: 198.18.0.0/24, host: 198.18.1.1}]}":       "outside 198.18.0.0/24",
		"{targets: [{host: 198.18.0.1, references: [198.18.0.2]}]}":    "a hijack would move it too",
		"{targets: [{host: 198.18.0.1, references: ['2001:db8::1']}]}": "address family",
		"{targets: [{host: 198.18.0.1, server_name: a.example}]}":      "needs a `tls_port`",
		"{targets: [{host: 198.18.0.1, ports: [1,2,3,4,5,6,7,8,9]}]}":  "at most 8 ports",
	} {
		_, err := loadDetector(t, "probes: "+text)
		testenv.WantError(t, err, want)
	}
}
