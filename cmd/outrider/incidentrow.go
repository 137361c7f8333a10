package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// incidentRow has the fields of its detectors only.
type incidentRow struct {
	ID       uint64   `json:"id"`
	Prefix   string   `json:"prefix"`
	Detector string   `json:"detector"`
	State    string   `json:"state"`
	Started  float64  `json:"started"`
	Ended    *float64 `json:"ended"`
	Reason   string   `json:"reason"`
	PoPs     []string `json:"pops"`
	*rttFields
	*routeFields
	Detectors []string    `json:"detectors,omitempty"`
	Finding   *findingRow `json:"finding,omitempty"`
	Orders    []orderRow  `json:"orders,omitempty"`
	Timeline  []eventRow  `json:"timeline,omitempty"`

	startedText string
}

type rttFields struct {
	Verdict        string   `json:"verdict"`
	HomePrefix     string   `json:"home_prefix"`
	RemotePrefixes []string `json:"remote_prefixes,omitempty"`
	RTTBeforeMS    float64  `json:"rtt_before_ms"`
	RTTAfterMS     float64  `json:"rtt_after_ms"`
}

type routeFields struct {
	Type             string   `json:"type"`
	Hijacker         *uint32  `json:"hijacker"`
	ConfiguredPrefix string   `json:"configured_prefix"`
	PeersSeen        []uint32 `json:"peers_seen"`
	PeersWithdrawn   []uint32 `json:"peers_withdrawn"`
	Annotation       string   `json:"annotation"`
	Polluted         []uint32 `json:"polluted"`
	Confidence       string   `json:"confidence"`
	RPKI             string   `json:"rpki"`
	Path             []uint32 `json:"path"`
	Subject          string   `json:"subject,omitempty"`
	Description      string   `json:"description,omitempty"`
	Group            string   `json:"group,omitempty"`
}

// newIncidentRow describes an incident, with one of its remote prefixes if surge is set.
func newIncidentRow(incident *api.Incident, surge *api.Surge) incidentRow {
	started := cmp.Or(surge.GetStarted(), incident.GetStarted())
	row := incidentRow{
		ID: incident.GetId(), Detector: incident.GetDetector(), State: incident.GetState(),
		Started: unixSeconds(started), startedText: clock(started), Reason: incident.GetReason(), PoPs: incident.GetPops(),
	}
	if incident.GetEnded() != nil {
		row.Ended = new(unixSeconds(incident.GetEnded()))
	}
	if f := incident.GetFinding(); f != nil {
		row.Prefix, row.Finding = f.GetPrefix(), newFindingRow(f)
	}
	if surge != nil {
		row.Prefix, row.rttFields = surge.GetPair().GetRemote(), &rttFields{
			Verdict: incident.GetVerdict(), HomePrefix: surge.GetPair().GetHome(),
			RTTBeforeMS: millis(surge.GetBefore().AsDuration()), RTTAfterMS: millis(surge.GetAfter().AsDuration()),
		}
	}
	if r := incident.GetRoute(); r != nil {
		row.Prefix, row.routeFields = r.GetPrefix(), &routeFields{
			Type: r.GetType(), Hijacker: r.Hijacker, ConfiguredPrefix: r.GetConfiguredPrefix(),
			PeersSeen: list(r.GetPeersSeen()), PeersWithdrawn: list(r.GetPeersWithdrawn()), Annotation: r.GetAnnotation(),
			Polluted: list(r.GetPolluted()), Confidence: r.GetConfidence(), RPKI: r.GetValidity(), Path: list(r.GetPath()),
			Subject: r.GetSubject(), Description: r.GetDescription(), Group: r.GetGroup(),
		}
	}
	return row
}

// wholeIncidentRow adds the orders and the timeline. An RTT incident is described by its first alarm, and lists the rest.
func wholeIncidentRow(incident *api.Incident) incidentRow {
	row := newIncidentRow(incident, append(incident.GetSurges(), nil)[0])
	if row.rttFields != nil {
		row.RemotePrefixes = message.Map(incident.GetSurges(), func(s *api.Surge) string { return s.GetPair().GetRemote() })
	}
	row.Detectors = incident.GetDetectors()
	row.Orders, row.Timeline = message.Map(incident.GetOrders(), newOrderRow), message.Map(incident.GetTimeline(), newEventRow)
	return row
}

func (r incidentRow) subject() string {
	switch {
	case r.routeFields != nil:
		return printable(cmp.Or(r.Prefix, r.Subject))
	case len(r.RemotePrefixes) > 1:
		return fmt.Sprintf("%s and %d more", r.Prefix, len(r.RemotePrefixes)-1)
	}
	return r.Prefix
}

func (r incidentRow) String() string {
	common := fmt.Sprintf("%d\t%s\t%s\t%s\t%s", r.ID, r.startedText, r.State, strings.Join(r.PoPs, ","), r.subject())
	switch r.Detector {
	case "rtt":
		return fmt.Sprintf("%s\t%s\t%s\t%.1f → %.1f ms", common, r.HomePrefix, strings.TrimSpace(r.Verdict+" "+r.Finding.plane()), r.RTTBeforeMS, r.RTTAfterMS)
	case "probe":
		return common + "\t" + r.Finding.String()
	}
	blamed := "-"
	if r.Hijacker != nil {
		blamed = ids.ASN(*r.Hijacker).String()
	}
	return fmt.Sprintf("%s\t%s\t%s\t%d\t%d\t%s", common, printable(r.Type), blamed, len(r.PeersSeen), len(r.PeersWithdrawn), printable(cmp.Or(r.RPKI, "-")))
}

// printIncidents gives each kind its own table, since their columns differ.
func printIncidents(out io.Writer, rows []incidentRow) error {
	const common = "ID\tSTARTED (UTC)\tSTATE\tPOPS\t"
	gap := ""
	for _, table := range []struct {
		detectors []string
		columns   string
	}{
		{[]string{"bgp", "feed"}, "PREFIX\tTYPE\tBY\tSEEN\tWITHDRAWN\tRPKI"},
		{[]string{"rtt"}, "REMOTE\tHOME\tVERDICT\tROUND TRIP"},
		{[]string{"probe"}, "PROBED\tVERDICT\tCONFIDENCE\tPATHS PART AT"},
	} {
		own := slices.DeleteFunc(slices.Clone(rows), func(r incidentRow) bool { return !slices.Contains(table.detectors, r.Detector) })
		if len(own) == 0 {
			continue
		}
		if err := printTable(out, gap+common+table.columns, own); err != nil {
			return err
		}
		gap = "\n"
	}
	return nil
}

func (r incidentRow) printDetail(out io.Writer) error {
	say := func(format string, args ...any) { fmt.Fprintln(out, printable(fmt.Sprintf(format, args...))) }
	say("Incident %d is %s: %s, seen at %s.", r.ID, r.State, r.subject(), strings.Join(r.PoPs, ", "))
	switch {
	case r.Detector == "rtt":
		say("Verdict %s, for home prefix %s: %s.", r.Verdict, r.HomePrefix, r.Reason)
	case r.rttFields != nil:
		say("The round trip from %s to %s rose from %.1f to %.1f ms.", r.HomePrefix, r.RemotePrefixes[0], r.RTTBeforeMS, r.RTTAfterMS)
	}
	if r.routeFields != nil {
		say("Type %s, %s: %s.", r.Type, r.Confidence, r.Reason)
		if len(r.PeersSeen) > 0 {
			say("Peers that saw it: %d, of which %d have withdrawn it. Polluted ASes: %d. First path: %v.", len(r.PeersSeen), len(r.PeersWithdrawn), len(r.Polluted), r.Path)
		}
		for _, fact := range [][2]string{{"RPKI", r.RPKI}, {"Annotation", r.Annotation}, {"Description", r.Description}, {"Group", r.Group}} {
			if fact[1] != "" {
				say("%s: %s.", fact[0], fact[1])
			}
		}
	}
	if r.Finding != nil {
		for _, sentence := range r.Finding.Explanation {
			say("%s", sentence)
		}
	}
	for _, order := range r.Orders {
		say("Order %d: %s, until %s UTC unless renewed.", order.Number, order.text, order.expiresText)
	}
	fmt.Fprintln(out)
	return printTable(out, "TIME (UTC)\tPOP\tEVENT", r.Timeline)
}
