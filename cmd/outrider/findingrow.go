package main

import (
	"cmp"
	"fmt"
	"strings"

	"outrider/api"
	"outrider/internal/ids"
)

// findingRow is what all detectors and PoPs together say of an incident.
type findingRow struct {
	Prefix      string   `json:"prefix"`
	Host        string   `json:"host"`
	Rule        string   `json:"rule"`
	Verdict     string   `json:"verdict"`
	DataPlane   string   `json:"data_plane"`
	Direction   string   `json:"direction"`
	Confidence  string   `json:"confidence"`
	Fork        *uint32  `json:"fork_as"`
	Stray       *uint32  `json:"stray_as"`
	Affected    []string `json:"affected"`
	Clean       []string `json:"clean"`
	Explanation []string `json:"explanation"`
}

func newFindingRow(f *api.Finding) *findingRow {
	known := func(as uint32) *uint32 {
		if as == 0 {
			return nil
		}
		return &as
	}
	return &findingRow{
		Prefix: f.GetPrefix(), Host: f.GetHost(), Rule: f.GetRule(), Verdict: f.GetVerdict(), DataPlane: f.GetDataPlane(),
		Direction: f.GetDirection(), Confidence: f.GetConfidence(), Fork: known(f.GetFork()), Stray: known(f.GetStray()),
		Affected: list(f.GetAffected()), Clean: list(f.GetClean()), Explanation: list(f.GetExplanation()),
	}
}

func (r *findingRow) plane() string {
	if r == nil {
		return ""
	}
	return printable(r.DataPlane)
}

func (r *findingRow) String() string {
	fork := "-"
	if r.Fork != nil {
		fork = ids.ASN(*r.Fork).String()
	}
	return fmt.Sprintf("%s\t%s\t%s", printable(strings.TrimSpace(r.Verdict+" "+r.DataPlane)), printable(cmp.Or(r.Confidence, "-")), fork)
}
