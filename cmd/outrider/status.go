package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"outrider/api"
	"outrider/internal/message"
)

type popRow struct {
	PoP             string       `json:"pop"`
	Operator        string       `json:"operator"`
	Online          bool         `json:"online"`
	Prefixes        int          `json:"prefixes"`
	Profiled        uint32       `json:"profiled"`
	Located         uint32       `json:"located"`
	Samples         uint64       `json:"samples"`
	Evictions       uint64       `json:"evictions"`
	Alarms          uint32       `json:"alarms"`
	AlarmsHeard     uint32       `json:"alarms_heard"`
	GossipMembers   uint32       `json:"gossip_members"`
	SessionsUp      int          `json:"sessions_up"`
	Sessions        int          `json:"sessions"`
	LinksUp         int          `json:"links_up"`
	Links           int          `json:"links"`
	Feeds           []feedRow    `json:"feeds"`
	Problems        []string     `json:"problems"`
	Orders          []orderRow   `json:"orders"`
	Refusals        []refusalRow `json:"refusals"`
	Backbone        []linkRow    `json:"backbone"`
	BackboneDropped uint64       `json:"backbone_dropped"`
	// Dropped is what the PoP dropped, and DroppedFrom what the leader counted against it.
	Dropped     drops   `json:"dropped"`
	DroppedFrom drops   `json:"dropped_from"`
	ClockSkew   float64 `json:"clock_skew_ms"`
	HeldUntil   float64 `json:"held_until,omitempty"`
	Leader      string  `json:"leader"`
}

// skewWarning is how far two clocks may differ before status says so.
const skewWarning = time.Second

// drops counts messages by cause.
type drops map[string]uint64

func newDrops(counts map[string]uint64) drops {
	d := drops{}
	for cause, count := range counts {
		if count > 0 {
			d[cause] = count
		}
	}
	return d
}

func (d drops) String() string {
	return strings.Join(message.Map(slices.Sorted(maps.Keys(d)), func(cause string) string { return fmt.Sprint(d[cause], " ", printable(cause)) }), ", ")
}

// addStanding adds what the leader says of a PoP.
func (r *popRow) addStanding(pop *api.PopStatus, response *api.StatusResponse) {
	r.Leader, r.Dropped, r.DroppedFrom = response.GetLeader(), newDrops(pop.GetHealth().GetDropped()), drops{}
	for _, sender := range response.GetSenders() {
		if sender.GetName() == r.PoP {
			r.DroppedFrom = newDrops(sender.GetDropped())
		}
	}
	skew := pop.GetClockSkew().AsDuration()
	if r.ClockSkew = millis(skew); skew.Abs() >= skewWarning {
		side := map[bool]string{true: "ahead of", false: "behind"}[skew > 0]
		r.Problems = append(r.Problems, fmt.Sprintf("the clock is %s %s the leader's; check NTP on both", skew.Abs().Round(100*time.Millisecond), side))
	}
	if until := pop.GetHeldUntil(); until != nil {
		r.HeldUntil = unixSeconds(until)
		r.Problems = append(r.Problems, fmt.Sprintf("mitigation is on hold until %s UTC; `outrider resume` ends that", until.AsTime().Format(time.DateTime)))
	}
}

type refusalRow struct {
	Kind   string `json:"kind"`
	From   string `json:"from"`
	Prefix string `json:"prefix"`
	Reason string `json:"reason"`
}

func newRefusalRow(r *api.Refusal) refusalRow {
	return refusalRow{r.GetKind(), r.GetFrom(), r.GetPrefix(), r.GetReason()}
}

// sentence follows the name of the PoP that refuses.
func (r refusalRow) sentence() string {
	switch {
	case r.From == "":
		return printable("says: " + r.Reason)
	case r.Prefix == "":
		return printable(fmt.Sprintf("says of %s %s: %s", r.Kind, r.From, r.Reason))
	}
	return printable(fmt.Sprintf("refuses %s from %s %s: %s", r.Prefix, r.Kind, r.From, r.Reason))
}

type linkRow struct {
	To   string  `json:"to"`
	Up   bool    `json:"up"`
	RTT  float64 `json:"rtt_ms"`
	Path string  `json:"path"`

	pop string
}

func (r linkRow) String() string {
	if !r.Up {
		return fmt.Sprintf("%s\t%s\tdown\t-\t-", r.pop, printable(r.To))
	}
	return fmt.Sprintf("%s\t%s\tup\t%.1f ms\t%s", r.pop, printable(r.To), r.RTT, cmp.Or(printable(r.Path), "-"))
}

type feedRow struct {
	Name    string `json:"name"`
	Up      bool   `json:"up"`
	Updates uint64 `json:"updates"`
	Skipped uint64 `json:"skipped"`

	pop string
}

func (r feedRow) String() string {
	return fmt.Sprintf("%s\t%s\t%s\t%d\t%d", r.pop, printable(r.Name), map[bool]string{true: "up", false: "down"}[r.Up], r.Updates, r.Skipped)
}

func newPoPRow(pop *api.PopStatus, orders []orderRow) popRow {
	health := pop.GetHealth()
	row := popRow{
		PoP: pop.GetPop(), Operator: pop.GetOperator(), Online: pop.GetOnline(), Prefixes: len(pop.GetPrefixes()),
		Profiled: health.GetProfiled(), Located: health.GetLocated(), Samples: health.GetSamples(), Evictions: health.GetEvictions(),
		Alarms: health.GetAlarms(), AlarmsHeard: health.GetAlarmsHeard(), GossipMembers: health.GetGossipMembers(),
		Sessions: len(health.GetSessions()), Links: len(health.GetLinks()),
		Refusals: list(message.Map(health.GetRefusals(), newRefusalRow)), BackboneDropped: health.GetBackboneDropped(),
		Backbone: list(message.Map(health.GetLinks(), func(l *api.Link) linkRow {
			return linkRow{l.GetTo(), l.GetUp(), millis(l.GetRtt().AsDuration()), l.GetPath(), pop.GetPop()}
		})),
	}
	for _, session := range health.GetSessions() {
		if session.GetEstablished() {
			row.SessionsUp++
		} else {
			row.Problems = append(row.Problems, fmt.Sprintf("the %s session with %s (AS%d) is down", session.GetKind(), session.GetAddress(), session.GetPeerAs()))
		}
	}
	for _, link := range health.GetLinks() {
		if link.GetUp() {
			row.LinksUp++
		} else {
			row.Problems = append(row.Problems, fmt.Sprintf("the backbone to %s is down", link.GetTo()))
		}
	}
	for _, order := range orders {
		if order.PoP == "" || order.PoP == row.PoP {
			row.Orders = append(row.Orders, order)
		}
	}
	row.Feeds = list(message.Map(health.GetFeeds(), func(f *api.Feed) feedRow {
		return feedRow{f.GetName(), f.GetUp(), f.GetUpdates(), f.GetSkipped(), row.PoP}
	}))
	row.Problems, row.Orders = list(append(row.Problems, health.GetWarnings()...)), list(row.Orders)
	return row
}

func (r popRow) String() string {
	if !r.Online {
		return fmt.Sprintf("%s\t%s\toffline\t-\t-\t-\t-\t-\t-\t-", r.PoP, r.Operator)
	}
	return fmt.Sprintf("%s\t%s\tonline\t%d\t%d\t%d\t%d\t%d/%d\t%d/%d\t%d",
		r.PoP, r.Operator, r.Prefixes, r.Profiled, r.Located, r.Alarms, r.SessionsUp, r.Sessions, r.LinksUp, r.Links, r.GossipMembers)
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show the PoPs and the orders in force", Args: takes(0, 0)}
	asJSON := jsonFlag(cmd)
	return withCoordinator(cmd, func(ctx context.Context, client api.CoordinatorClient, _ []string) error {
		response, err := client.Status(ctx, &api.StatusRequest{})
		if err != nil {
			return err
		}
		orders := message.Map(response.GetOrders(), newOrderRow)
		pops := message.Map(response.GetPops(), func(pop *api.PopStatus) popRow {
			row := newPoPRow(pop, orders)
			row.addStanding(pop, response)
			return row
		})
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), pops...)
		}
		return printStatus(cmd.OutOrStdout(), pops, orders, response)
	})
}

func printStatus(out io.Writer, pops []popRow, orders []orderRow, response *api.StatusResponse) error {
	if err := printTable(out, "POP\tOPERATOR\tSTATE\tPREFIXES\tPROFILED\tLOCATED\tALARMS\tBGP\tBACKBONE\tGOSSIP", pops); err != nil {
		return err
	}
	if feeds := slices.Concat(message.Map(pops, func(pop popRow) []feedRow { return pop.Feeds })...); len(feeds) > 0 {
		if err := printTable(out, "\nPOP\tFEED\tSTATE\tUPDATES\tSKIPPED", feeds); err != nil {
			return err
		}
	}
	if links := slices.Concat(message.Map(pops, func(pop popRow) []linkRow { return pop.Backbone })...); len(links) > 0 {
		if err := printTable(out, "\nPOP\tTO\tSTATE\tRTT\tPATH", links); err != nil {
			return err
		}
	}
	fmt.Fprintln(out)
	for _, pop := range pops {
		for _, problem := range pop.Problems {
			fmt.Fprintf(out, "At %s, %s.\n", pop.PoP, printable(problem))
		}
		for _, refusal := range pop.Refusals {
			fmt.Fprintf(out, "%s %s.\n", pop.PoP, refusal.sentence())
		}
		if pop.BackboneDropped > 0 {
			fmt.Fprintf(out, "At %s, short or foreign datagrams dropped on the backbone port: %d.\n", pop.PoP, pop.BackboneDropped)
		}
		if len(pop.Dropped) > 0 {
			fmt.Fprintf(out, "At %s, alarms and orders dropped: %s.\n", pop.PoP, pop.Dropped)
		}
	}
	printLeader(out, pops, response)
	_, err := fmt.Fprintf(out, "Open incidents: %d. Orders in force: %d.\n", response.GetOpenIncidents(), len(orders))
	if len(orders) > 0 {
		return printTable(out, "\nORDER\tINCIDENT\tCURE\tLEASE ENDS (UTC)", orders)
	}
	return err
}

func printLeader(out io.Writer, pops []popRow, response *api.StatusResponse) {
	leader := printable(response.GetLeader())
	for _, sender := range response.GetSenders() {
		fmt.Fprintf(out, "From %s, messages that the leader refused or slowed: %s.\n", printable(sender.GetName()), drops(sender.GetDropped()))
	}
	for _, warning := range response.GetWarnings() {
		if !slices.ContainsFunc(pops, func(pop popRow) bool { return pop.PoP == leader && slices.Contains(pop.Problems, warning) }) {
			fmt.Fprintf(out, "At %s, %s.\n", leader, printable(warning))
		}
	}
	fmt.Fprintf(out, "Coordinator %s leads, in term %d.\n", leader, response.GetTerm())
}
