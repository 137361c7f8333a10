package testbed

import (
	"net/netip"
	"slices"
	"time"

	"outrider/testbed/bird"
)

// customer is a site whose prefixes are reached only through its tunnel to a PoP.
type customer struct {
	site
	pop        string
	mitigation string
	cure       string // if set, the PoP has a rule for the site's prefixes with this mitigation

	joins    joining
	backups  []string // further PoPs of an enrolled customer
	protect  string   // an enrolled customer's protection
	more     []dual   // further prefixes
	sbasOnly bool     // the further prefixes are kept off the Internet
	// A rogue's router announces nothing until a step tells it to, and then anything.
	rogue bool
	// ungranted: its PoP's config file lists it, but the roster does not give that PoP its prefixes.
	ungranted bool
}

// byMode is the cure of a rule that names none: the prefix's mode announces against a hijack that is at least likely.
const byMode = "by mode"

// joining is how a customer comes to its PoP.
type joining int

const (
	configured joining = iota // it is in the PoP's config file
	connects                  // it is enrolled while the nodes run, and runs `outrider client connect`
	prints                    // it is enrolled likewise, and uses the files of `outrider client print`
)

func (s site) prefixes() dual { return dual{s.v4, s.v6} }

// fromPool: the site has no prefixes of its own.
func (s site) fromPool() bool { return s.as == 0 }

// owned returns the prefixes that the customer brings.
func (c customer) owned() (prefixes []netip.Prefix) {
	if c.fromPool() {
		return nil
	}
	for _, d := range append([]dual{c.prefixes()}, c.more...) {
		prefixes = append(prefixes, d[:]...)
	}
	return prefixes
}

// pool is what the federation hands out single addresses from.
var pool = dual{netip.MustParsePrefix("198.18.48.0/24"), netip.MustParsePrefix("2001:db8:30::/48")}

// enrol adds customers, or replaces those of the same name. A new one buys access from its PoP's ISP.
func (t *topology) enrol(customers ...customer) {
	for _, c := range customers {
		if i := slices.IndexFunc(t.customers, func(other customer) bool { return other.name == c.name }); i >= 0 {
			t.customers[i] = c
			continue
		}
		t.customers = append(t.customers, c)
		t.links = append(t.links, link{t.providerOf(c.pop), c.name, bird.Customer, time.Millisecond})
	}
}

// customer returns the zero value for any other host.
func (t topology) customer(name string) customer {
	if i := slices.IndexFunc(t.customers, func(c customer) bool { return c.name == name }); i >= 0 {
		return t.customers[i]
	}
	return customer{}
}

func (t topology) hasPool() bool { return slices.ContainsFunc(t.customers, customer.fromPool) }
