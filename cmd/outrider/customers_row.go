package main

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/parse"
)

// customerKind is what a PoP's health calls a customer's sessions and refusals.
const customerKind = "customer"

type customerRow struct {
	Name string `json:"name"`
	// Source is enrolled or configured.
	Source     string          `json:"source"`
	AS         uint32          `json:"as"`
	Prefixes   []string        `json:"prefixes"`
	Addresses  []string        `json:"addresses"`
	PoPs       []string        `json:"pops"`
	Protection string          `json:"protection"`
	Mitigation string          `json:"mitigation"`
	Sessions   []attachmentRow `json:"sessions"`
	Refusals   []placedRefusal `json:"refusals"`
	Problems   []string        `json:"problems"`
}

// attachmentRow is a customer's BGP sessions at one PoP.
type attachmentRow struct {
	PoP string `json:"pop"`
	// State is up, partial, down, static (a pool customer, which has no BGP), pending or offline.
	State  string `json:"state"`
	Up     int    `json:"up"`
	Total  int    `json:"total"`
	Routes uint32 `json:"routes"`
}

type placedRefusal struct {
	PoP string `json:"pop"`
	refusalRow
}

func newCustomerRow(status *api.CustomerStatus, pops []*api.PopStatus) (customerRow, error) {
	configured := status.GetConfigured()
	row := customerRow{
		Name: configured.GetName(), Source: "configured", AS: configured.GetOriginAs(),
		Prefixes: configured.GetPrefixes(), PoPs: []string{status.GetConfiguredAt()},
	}
	if configured == nil {
		c, err := message.ParseCustomer(status.GetEnrolled())
		if err != nil {
			return customerRow{}, err
		}
		row = customerRow{
			Name: c.Name, Source: "enrolled", AS: uint32(c.AS), Protection: string(c.Protection), Mitigation: string(c.Mode),
			Prefixes: message.Map(c.Prefixes, netip.Prefix.String), Addresses: message.Map(c.Addresses, netip.Addr.String),
			PoPs: message.Map(c.PoPs, func(pop ids.PoP) string { return string(pop) }),
		}
	}
	for _, name := range row.PoPs {
		var pop *api.PopStatus
		if i := slices.IndexFunc(pops, func(p *api.PopStatus) bool { return p.GetPop() == name }); i >= 0 {
			pop = pops[i]
		}
		row.Sessions = append(row.Sessions, row.attachment(name, pop))
	}
	for _, pop := range pops {
		for _, refusal := range pop.GetHealth().GetRefusals() {
			if row.concerns(pop.GetPop(), refusal) {
				row.Refusals = append(row.Refusals, placedRefusal{pop.GetPop(), newRefusalRow(refusal)})
			}
		}
	}
	row.Prefixes, row.Addresses, row.Refusals, row.Problems = list(row.Prefixes), list(row.Addresses), list(row.Refusals), list(status.GetProblems())
	return row, nil
}

func (r customerRow) attachment(name string, pop *api.PopStatus) attachmentRow {
	a := attachmentRow{PoP: name}
	for _, session := range pop.GetHealth().GetSessions() {
		if session.GetKind() == customerKind && session.GetName() == r.Name {
			a.Total++
			a.Routes += session.GetRoutes()
			if session.GetEstablished() {
				a.Up++
			}
		}
	}
	switch {
	case !pop.GetOnline():
		a.State = "offline"
	case a.Total == 0 && r.AS == 0:
		a.State = "static"
	case a.Total == 0:
		a.State = "pending"
	case a.Up == 0:
		a.State = "down"
	case a.Up < a.Total:
		a.State = "partial"
	default:
		a.State = "up"
	}
	return a
}

// concerns picks out what a PoP refuses from the customer, and routes to it that a PoP refuses from another.
func (r customerRow) concerns(pop string, refusal *api.Refusal) bool {
	if refusal.GetKind() == customerKind {
		return refusal.GetFrom() == r.Name && (r.Source == "enrolled" || pop == r.PoPs[0])
	}
	refused, err := netip.ParsePrefix(refusal.GetPrefix())
	return err == nil && refusal.GetKind() == "pop" && slices.ContainsFunc(slices.Concat(r.Prefixes, r.Addresses), func(text string) bool {
		own, err := parse.PrefixOrAddr(text)
		return err == nil && message.Covers(own, refused)
	})
}

func (r customerRow) String() string {
	const shown = 3
	as, secure := "-", slices.Concat(r.Prefixes, r.Addresses)
	if r.AS != 0 {
		as = fmt.Sprint(r.AS)
	}
	if len(secure) > shown {
		secure = append(secure[:shown], fmt.Sprintf("+%d", len(secure)-shown))
	}
	sessions := message.Map(r.Sessions, func(a attachmentRow) string { return a.PoP + ":" + a.State })
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s", printable(r.Name), r.Source, as, cmp.Or(strings.Join(secure, ","), "-"), cmp.Or(r.Protection, "-"), strings.Join(sessions, ","))
}

func printCustomers(out io.Writer, rows []customerRow) error {
	if len(rows) == 0 {
		_, err := fmt.Fprintln(out, "No customer.")
		return err
	}
	if err := printTable(out, "CUSTOMER\tSOURCE\tAS\tPREFIXES\tPROTECTION\tPOPS", rows); err != nil {
		return err
	}
	var notes strings.Builder
	for _, row := range rows {
		for _, problem := range row.Problems {
			fmt.Fprintf(&notes, "%s: %s.\n", printable(row.Name), printable(problem))
		}
		for _, refusal := range row.Refusals {
			fmt.Fprintf(&notes, "%s: %s %s.\n", printable(row.Name), refusal.PoP, refusal.sentence())
		}
	}
	if notes.Len() == 0 {
		return nil
	}
	_, err := fmt.Fprint(out, "\n", notes.String())
	return err
}
