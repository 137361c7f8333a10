package sbas

import (
	"log/slog"
	"net/netip"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/internal/rpki"
)

// Config describes one PoP and the federation around it.
type Config struct {
	Name ids.PoP
	// AS is the number under which all PoPs appear to the Internet.
	AS ids.ASN
	// WireGuardKey is this PoP's private key, for the backbone and for customers.
	WireGuardKey wgtypes.Key
	// Members lists all PoPs, this one too.
	Members   []Member
	Upstreams []Upstream
	// Pools are the federation's own prefixes, whose single addresses customers get.
	Pools []netip.Prefix
	// Registry is what the PoP starts with.
	Registry
	Egress   EgressConfig
	Tunnel   TunnelConfig
	Backbone BackboneConfig
	Logger   *slog.Logger
	// OnUpdate, if set, hears each announcement and withdrawal of an upstream, even
	// with our own AS in the path, and a Flush once a new session has sent its table.
	// Calls come one at a time and hold up routing. It must not change or keep the update.
	OnUpdate func(*bgp.Update) `json:"-"`
}

// Registry is what can change while a PoP runs.
type Registry struct {
	Prefixes  []HomePrefix
	Customers []Customer
	// Authorisations are those of the whole federation, checked already.
	Authorisations []Authorisation
	// VRPs is nil without RPKI data, and then no customer's or PoP's route is valid.
	VRPs *rpki.Set `json:"-"`
	// Barred are the members that have left since the start. Their links carry nothing, and their routes do not count.
	Barred []ids.PoP
}

// Authorisation is an owner's word on who may redistribute a prefix and its more-specifics.
type Authorisation struct {
	Prefix netip.Prefix
	// Origin is zero where any origin with a ROA will do.
	Origin ids.ASN
	// PoPs has the primary first.
	PoPs []ids.PoP
}

// Member is one PoP of the federation.
type Member struct {
	Name ids.PoP
	// Index, from 1 to 250, numbers the member's device. It must not change.
	Index int
	// Internal4 and Internal6 end the iBGP sessions. All members have the same families.
	Internal4, Internal6 netip.Addr
	// WireGuardKey is the member's public key.
	WireGuardKey wgtypes.Key
	// SCION is the member's backbone socket, like "1-ff00:0:110,198.19.200.1:30100".
	// It may be empty where there is no backbone.
	SCION string
	// BackboneIP is the member's socket on an IP backbone.
	BackboneIP netip.AddrPort
	// Address is its public address, where customers' tunnels end.
	Address netip.Addr
}

// Upstream is one eBGP session to a directly connected router, for the family of its address.
type Upstream struct {
	Address netip.Addr
	AS      ids.ASN
	// Password turns TCP-MD5 on.
	Password string
	// MaxPrefixes and HoldTime have defaults for zero.
	MaxPrefixes int
	HoldTime    time.Duration
	// GracefulRestart is how long the upstream should keep our routes when we crash. With zero we only keep its routes.
	GracefulRestart time.Duration
}

// HomePrefix is a prefix that this PoP delivers.
type HomePrefix struct {
	Prefix netip.Prefix
	Origin ids.ASN
	// Customer names who announces the prefix to us inside WireGuard. Where it
	// is empty, the prefix is reached through the host's main table.
	Customer string
	// Always has every PoP announce it, with no order.
	Always bool
}

// Customer is a network that connects by WireGuard.
type Customer struct {
	Name string
	// AS is zero for a customer that speaks no BGP, whose home prefixes are single addresses from the pools.
	AS        ids.ASN
	PublicKey wgtypes.Key
	// Addresses are its addresses inside the tunnel, one a family. Each has an eBGP session.
	Addresses []netip.Addr
	// Password turns TCP-MD5 on.
	Password string
	// MaxPrefixes has a default for zero.
	MaxPrefixes int
}

// TunnelConfig is the PoP's side of the customers' WireGuard device.
type TunnelConfig struct {
	ListenPort uint16
	// Addresses carry the length of the tunnel's subnet, like 198.19.250.1/24.
	Addresses []netip.Prefix
}

// BackboneConfig says how the other PoPs are reached.
type BackboneConfig struct {
	// SCIONDaemon is the host:port of the local SCION daemon.
	SCIONDaemon string
	// Allow and Deny hold the ISDs and ASes that SCION paths may and may not cross, like "1" or "1-ff00:0:110".
	Allow, Deny []string
	// IP chooses WireGuard between the members' BackboneIP sockets instead. With neither, the PoP is alone.
	IP bool
	// MTU is that of the IP path; zero takes it from the route.
	MTU int
}

// Metric says which PoP is the best way out to an Internet destination.
type Metric string

// The metrics.
const (
	// MetricLocal prefers this PoP.
	MetricLocal   Metric = "local"
	MetricASPath  Metric = "as-path"
	MetricLatency Metric = "latency"
)

// EgressConfig chooses the PoP by which home traffic leaves for the Internet.
type EgressConfig struct {
	// Metric is empty where traffic always leaves here.
	Metric Metric
	// Avoid holds PoPs, perhaps this one, that are used only where no other has a route.
	Avoid []ids.PoP
	// Distrust is how long a PoP is avoided for a prefix whose origin changed there.
	Distrust time.Duration
	// Hosts returns remote hosts that home traffic talks to, which MetricLatency probes.
	Hosts func() []netip.Addr `json:"-"`
}
