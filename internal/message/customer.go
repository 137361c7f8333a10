package message

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/parse"
)

// Customer is an application that the coordinator has granted.
type Customer struct {
	Application
	// Addresses are from the pool, one a family.
	Addresses []netip.Addr
	// Tunnels has one entry for each of the request's PoPs, in that order.
	Tunnels    []Tunnel
	EnrolledBy ids.PoP
	Enrolled   time.Time
}

// Tunnel is the way between a customer and one PoP.
type Tunnel struct {
	PoP       ids.PoP
	Endpoint  netip.AddrPort
	PublicKey wgtypes.Key
	// PoPAddresses, with the subnet's length, and Addresses, the customer's, are inside the tunnel; one a family.
	PoPAddresses []netip.Prefix
	Addresses    []netip.Addr
}

// Secure returns the prefixes that the customer is reached at.
func (c Customer) Secure() []netip.Prefix {
	return slices.Concat(c.Prefixes, Map(c.Addresses, HostPrefix))
}

// HostPrefix is the prefix that holds one address alone.
func HostPrefix(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// Proto returns the wire form.
func (c Customer) Proto() *api.Customer {
	return &api.Customer{
		Application: c.Application.Proto(), Addresses: Map(c.Addresses, netip.Addr.String),
		EnrolledBy: string(c.EnrolledBy), Enrolled: timestamppb.New(c.Enrolled),
		Tunnels: Map(c.Tunnels, func(t Tunnel) *api.CustomerTunnel {
			return &api.CustomerTunnel{
				Pop: string(t.PoP), Endpoint: t.Endpoint.String(), PublicKey: t.PublicKey.String(),
				PopAddresses: Map(t.PoPAddresses, netip.Prefix.String), Addresses: Map(t.Addresses, netip.Addr.String),
			}
		}),
	}
}

// ParseCustomer decodes a customer. Its application is still to be verified.
func ParseCustomer(wire *api.Customer) (Customer, error) {
	application, err := ParseApplication(wire.GetApplication())
	d := decoder{err}
	c := Customer{
		Application: application, Addresses: Map(wire.GetAddresses(), d.addr),
		EnrolledBy: ids.PoP(wire.GetEnrolledBy()), Enrolled: d.time(wire.GetEnrolled()),
		Tunnels: Map(wire.GetTunnels(), func(t *api.CustomerTunnel) Tunnel {
			return Tunnel{
				PoP: ids.PoP(t.GetPop()), Endpoint: decoded(&d, netip.ParseAddrPort)(t.GetEndpoint()),
				PublicKey:    decoded(&d, parse.WireGuardKey)(t.GetPublicKey()),
				PoPAddresses: Map(t.GetPopAddresses(), decoded(&d, netip.ParsePrefix)), Addresses: Map(t.GetAddresses(), d.addr),
			}
		}),
	}
	if !slices.Equal(c.PoPs, Map(c.Tunnels, func(t Tunnel) ids.PoP { return t.PoP })) {
		d.fail(errors.New("its tunnels do not lead to the PoPs that it asked for"))
	}
	if c.FromPool() == (len(c.Addresses) == 0) {
		d.fail(errors.New("it needs either prefixes or addresses from the pool"))
	}
	d.fail(checkHosts(c.Addresses))
	for _, tunnel := range c.Tunnels {
		d.fail(checkHosts(tunnel.Addresses))
		d.fail(checkHosts([]netip.Addr{tunnel.Endpoint.Addr()}))
	}
	return c, d.result("customer")
}

// checkHosts refuses a zone because it may hold any text, and these addresses go into config files.
func checkHosts(addrs []netip.Addr) error {
	if repeats(Map(addrs, netip.Addr.Is4)) || slices.ContainsFunc(addrs, func(a netip.Addr) bool { return a.Zone() != "" || a.Is4In6() }) {
		return fmt.Errorf("%q must be plain addresses without a zone, one a family", addrs)
	}
	return nil
}

// Registry lists all enrolled customers.
type Registry struct {
	// Time is when it last changed.
	Time      time.Time
	Customers []Customer
	Seal      Seal
}

// Signed returns the registry with the coordinator's seal.
func (r Registry) Signed(s Signer) Registry {
	r.Seal = seal(s, &api.Registry{Time: timestamppb.New(r.Time), Customers: Map(r.Customers, Customer.Proto)})
	return r
}

// OpenRegistry checks that a coordinator signed a registry, and decodes it.
func OpenRegistry(v Verifier, signed *api.Signed) (Registry, error) {
	var wire api.Registry
	signer, err := open(v, signed, &wire)
	d := decoder{err}
	if !signer.Coordinator {
		d.fail(fmt.Errorf("signed by %s, which is no coordinator", signer.Name))
	}
	r := Registry{Time: d.time(wire.GetTime()), Seal: sealOf(signed)}
	for _, entry := range wire.GetCustomers() {
		customer, err := ParseCustomer(entry)
		d.fail(err)
		r.Customers = append(r.Customers, customer)
	}
	return r, d.result("registry")
}

// TunnelOffer is where a PoP takes customers.
type TunnelOffer struct {
	Port uint16 `json:"port"`
	// Addresses are the PoP's inside the tunnel, with the subnet's length.
	Addresses []netip.Prefix `json:"addresses"`
	// Configured are the customers in the PoP's config file.
	Configured []ConfiguredCustomer `json:"configured,omitempty"`
}

// ConfiguredCustomer is a customer that a PoP's config file names.
type ConfiguredCustomer struct {
	Name         string         `json:"name"`
	AS           ids.ASN        `json:"as"`
	WireGuardKey wgtypes.Key    `json:"wireguard_key"`
	Addresses    []netip.Addr   `json:"addresses"`
	Prefixes     []netip.Prefix `json:"prefixes"`
}

// Proto returns the wire form, which is nil for no offer.
func (o *TunnelOffer) Proto() *api.TunnelOffer {
	if o == nil {
		return nil
	}
	return &api.TunnelOffer{
		Port: uint32(o.Port), Addresses: Map(o.Addresses, netip.Prefix.String),
		Configured: Map(o.Configured, func(c ConfiguredCustomer) *api.ConfiguredCustomer {
			return &api.ConfiguredCustomer{
				Name: c.Name, OriginAs: uint32(c.AS), WireguardKey: c.WireGuardKey.String(),
				Addresses: Map(c.Addresses, netip.Addr.String), Prefixes: Map(c.Prefixes, netip.Prefix.String),
			}
		}),
	}
}

func (d *decoder) tunnelOffer(wire *api.TunnelOffer) *TunnelOffer {
	if wire == nil {
		return nil
	}
	return &TunnelOffer{
		Port: d.port(wire.GetPort()), Addresses: Map(wire.GetAddresses(), decoded(d, netip.ParsePrefix)),
		Configured: Map(wire.GetConfigured(), func(c *api.ConfiguredCustomer) ConfiguredCustomer {
			return ConfiguredCustomer{
				Name: c.GetName(), AS: ids.ASN(c.GetOriginAs()), WireGuardKey: decoded(d, parse.WireGuardKey)(c.GetWireguardKey()),
				Addresses: Map(c.GetAddresses(), d.addr), Prefixes: Map(c.GetPrefixes(), d.prefix),
			}
		}),
	}
}
