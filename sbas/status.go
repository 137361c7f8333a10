package sbas

import (
	"net/netip"
	"time"

	"outrider/internal/ids"
)

// Route is a route heard from an upstream.
type Route struct {
	Prefix netip.Prefix
	// Path starts at the neighbour. The members of an AS_SET appear in its place.
	Path     []ids.ASN
	Neighbor netip.Addr
	// Since is when the neighbour first sent the prefix with this path.
	Since time.Time
}

// Status is the state of a PoP's sessions and backbone links.
type Status struct {
	Sessions []Session
	Links    []Link
	// Dropped counts the short, foreign or forged datagrams on the backbone port.
	Dropped  uint64
	Refusals []Refusal
	// Warnings name what will soon stop working, or works only in part.
	Warnings []string
}

// Refusal is a route or traffic that the PoP turns away.
type Refusal struct {
	// Kind is as in Session, and From the neighbour's name.
	Kind, From string
	// Prefix is zero where it is not about a route.
	Prefix netip.Prefix
	Reason string
}

// The values of Session.Kind.
const (
	KindUpstream = "upstream"
	KindCustomer = "customer"
	KindPoP      = "pop"
)

// Session is one BGP session.
type Session struct {
	Kind        string
	Name        string
	Address     netip.Addr
	AS          ids.ASN
	Established bool
	// Routes counts the routes that we accepted from the neighbour.
	Routes int
}

// Link is the backbone to one other PoP.
type Link struct {
	To  ids.PoP
	Up  bool
	RTT time.Duration
	// Paths counts the SCION paths that answer probes.
	Paths int
	// Path is the SCION path in use, like "1-ff00:0:110 1>1 1-ff00:0:120".
	Path string
	// Switches counts the changes of path.
	Switches int
}
