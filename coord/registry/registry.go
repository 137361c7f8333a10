// Package registry decides who may be a customer, and at which addresses. It
// does no I/O and reads no clock. Enrol and Remove only propose a Change, which
// the caller stores and then applies.
package registry

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// Quarantine is how long a pool address is kept from others, so that nobody gets its last holder's traffic.
	Quarantine = 30 * 24 * time.Hour
	// clockSlack bounds how far ahead a request may be dated, as it blocks all updates until then.
	clockSlack = time.Hour
)

// ErrNoCustomer is returned for a name that is not enrolled.
var ErrNoCustomer = errors.New("no customer of that name is enrolled")

// Federation is what a request is held against.
type Federation struct {
	Roster   identity.Roster
	Verifier message.Verifier
	// DeedRevoked, if set, says whether the CA has taken back its word for an owner's key.
	DeedRevoked func(ed25519.PublicKey) bool
	// Enrolments has the latest of each PoP that has been heard.
	Enrolments map[ids.PoP]message.Enrolment
}

// Change is what must be stored. Applied to New, it can be a whole state.
// The JSON names are part of the store's format.
type Change struct {
	Time    time.Time `json:"time"`
	Records []Record  `json:"records"`
}

// Record is all that is known about one name. It replaces the last one.
type Record struct {
	Name string `json:"id"`
	// Customer is an api.Customer, which keeps the signed bytes intact. It is empty after a removal.
	Customer []byte `json:"customer,omitempty"`
	Past     []Past `json:"past,omitempty"`
}

// Past is an enrolment that was replaced or removed.
type Past struct {
	Owner     ed25519.PublicKey `json:"owner"`
	Requested time.Time         `json:"requested"`
	Ended     time.Time         `json:"ended"`
	Prefixes  []netip.Prefix    `json:"prefixes,omitempty"`
	Addresses []netip.Addr      `json:"addresses,omitempty"`
}

// Registry holds the customers. It is not safe for concurrent use.
type Registry struct {
	time      time.Time
	records   map[string]Record
	customers map[string]message.Customer
	published *message.Registry
}

// New returns a registry that was never changed.
func New() *Registry {
	return &Registry{time: time.Unix(0, 0).UTC(), records: map[string]Record{}, customers: map[string]message.Customer{}}
}

// Apply takes a change that has been stored.
func (r *Registry) Apply(change Change) error {
	for _, record := range change.Records {
		if len(record.Customer) == 0 {
			delete(r.customers, record.Name)
		} else {
			customer, err := decode(record.Customer)
			if err != nil {
				return fmt.Errorf("the record of customer %s is damaged: %w", record.Name, err)
			}
			r.customers[record.Name] = customer
		}
		r.records[record.Name], r.published = record, nil
	}
	if change.Time.After(r.time) {
		r.time, r.published = change.Time, nil
	}
	return nil
}

func decode(encoded []byte) (message.Customer, error) {
	var wire api.Customer
	if err := proto.Unmarshal(encoded, &wire); err != nil {
		return message.Customer{}, err
	}
	return message.ParseCustomer(&wire)
}

// Published returns the customers by name. It is the same pointer until the next change, and must not be written to.
func (r *Registry) Published() *message.Registry {
	if r.published == nil {
		names := slices.Sorted(maps.Keys(r.customers))
		r.published = &message.Registry{Time: r.time, Customers: message.Map(names, func(name string) message.Customer { return r.customers[name] })}
	}
	return r.published
}

// Customer finds an enrolled customer.
func (r *Registry) Customer(name string) (message.Customer, bool) {
	customer, found := r.customers[name]
	return customer, found
}

// Entitled returns the PoPs that a customer's request or a grant allows to carry all of a prefix.
func (r *Registry) Entitled(roster identity.Roster, prefix netip.Prefix) (pops []ids.PoP) {
	covers := func(held netip.Prefix) bool { return message.Covers(held, prefix) }
	for _, member := range roster.Members {
		if slices.ContainsFunc(member.Prefixes, covers) {
			pops = append(pops, member.Name)
		}
	}
	for _, customer := range r.Published().Customers {
		if slices.ContainsFunc(customer.Prefixes, covers) {
			pops = append(pops, customer.PoPs...)
		}
	}
	return pops
}

// Enrol grants an application, or says why not. The change has no record where all is as it was.
func (r *Registry) Enrol(now time.Time, f Federation, a message.Application, by ids.PoP) (Change, error) {
	if a.FromPool() {
		a.Deed = nil // nobody would verify it
	}
	if err := a.Verify(f.Verifier, f.Roster.Fingerprint, now); err != nil {
		return Change{}, err
	}
	if err := f.checkRevoked(a); err != nil {
		return Change{}, err
	}
	if err := r.checkSuccession(now, a); err != nil {
		return Change{}, err
	}
	old, known := r.customers[a.Name]
	customer := message.Customer{Application: a, EnrolledBy: by, Enrolled: now}
	if known {
		customer.EnrolledBy, customer.Enrolled = old.EnrolledBy, old.Enrolled
		if sameRequest(a, old.Application) && a.Deed != nil && a.Deed.Expires.Before(old.Deed.Expires) {
			customer.Deed = old.Deed
		}
	}
	if err := r.admit(now, f, &customer); err != nil {
		return Change{}, err
	}
	encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(customer.Proto())
	if err != nil || bytes.Equal(encoded, r.records[a.Name].Customer) {
		return Change{}, err
	}
	if err := r.checkSize(a.Name, encoded); err != nil {
		return Change{}, err
	}
	// What cannot be read back would keep the coordinator from starting.
	if _, err := decode(encoded); err != nil {
		return Change{}, err
	}
	return r.replace(now, a.Name, encoded), nil
}

// Remove ends a customer's enrolment.
func (r *Registry) Remove(now time.Time, name string) (Change, error) {
	if _, found := r.customers[name]; !found {
		return Change{}, ErrNoCustomer
	}
	return r.replace(now, name, nil), nil
}

func (f Federation) checkRevoked(a message.Application) error {
	if f.DeedRevoked != nil && f.DeedRevoked(a.Owner()) {
		return errors.New("the federation's CA has revoked its owner's key")
	}
	return nil
}

func sameRequest(a, b message.Application) bool { return bytes.Equal(a.Seal.Payload, b.Seal.Payload) }

// checkSuccession keeps a PoP that the owner has dropped from coming back with an old request.
func (r *Registry) checkSuccession(now time.Time, a message.Application) error {
	old, known := r.customers[a.Name]
	superseded := func(p Past) bool { return p.Owner.Equal(a.Owner()) && p.Requested.After(a.Time) }
	switch {
	case known && !old.Owner().Equal(a.Owner()):
		return errors.New("its name is taken by a customer with another owner's key; choose another, or remove that one first")
	case known && !a.Time.After(old.Time) && !sameRequest(a, old.Application), slices.ContainsFunc(r.records[a.Name].Past, superseded):
		return errors.New("its owner has made a newer request, which an older one never replaces; ask the customer for a new one")
	case a.Time.After(now.Add(clockSlack)):
		return fmt.Errorf("it is dated %s UTC, in the future; set the customer's clock and make it again", a.Time.UTC().Format(time.DateTime))
	}
	return nil
}

func (r *Registry) replace(now time.Time, name string, customer []byte) Change {
	now = now.UTC()
	past := r.records[name].Past
	if old, known := r.customers[name]; known {
		past = append(slices.Clone(past), Past{Owner: old.Owner(), Requested: old.Time, Ended: now, Prefixes: old.Prefixes, Addresses: old.Addresses})
	}
	record := Record{Name: name, Customer: customer}
	for i, p := range past {
		// Each owner's last stays for good, to date its newest request.
		if now.Sub(p.Ended) < Quarantine || !slices.ContainsFunc(past[i+1:], func(later Past) bool { return later.Owner.Equal(p.Owner) }) {
			record.Past = append(record.Past, p)
		}
	}
	// Nodes refuse a registry that is older than their own, so the time rises even if the clock was set back.
	if !now.After(r.time) {
		now = r.time.Add(time.Microsecond)
	}
	return Change{Time: now, Records: []Record{record}}
}
