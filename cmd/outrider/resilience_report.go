package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"outrider/internal/ids"
	"outrider/sbas/resilience"
)

type resilienceReport struct {
	options *resilienceOptions
	attacks int
	results []resilience.Result
}

type resilienceRow struct {
	Resilience     float64   `json:"resilience"`
	Median         float64   `json:"median"`
	StandardError  *float64  `json:"standard_error,omitempty"`
	Hijacked       float64   `json:"hijacked"`
	NoRoute        float64   `json:"no_route"`
	Pollution      *float64  `json:"pollution,omitempty"`
	PollutionError *float64  `json:"pollution_standard_error,omitempty"`
	Victim         *ids.ASN  `json:"victim"`
	Attacker       *ids.ASN  `json:"attacker"`
	PoPs           []ids.ASN `json:"pops"`
	Type           int       `json:"type"`
	Attacks        int       `json:"attacks"`
	Seed           uint64    `json:"seed"`
}

func (r resilienceRow) String() string {
	estimate := func(mean float64, standardError *float64) string {
		if standardError == nil {
			return fmt.Sprintf("%.4f", mean)
		}
		return fmt.Sprintf("%.4f ± %.4f", mean, *standardError)
	}
	cells := fmt.Sprintf("%s\t%.4f\t%.4f\t%.4f", estimate(r.Resilience, r.StandardError), r.Median, r.Hijacked, r.NoRoute)
	if r.Pollution != nil {
		cells += "\t" + estimate(*r.Pollution, r.PollutionError)
	}
	var pops []string
	for _, pop := range r.PoPs {
		pops = append(pops, fmt.Sprintf("%d", pop))
	}
	return cells + "\t" + cmp.Or(strings.Join(pops, ","), "-")
}

func (r resilienceReport) print(out io.Writer, asJSON bool) error {
	o := r.options
	standardError := func(values resilience.Distribution) *float64 {
		if len(values) < 2 {
			return nil
		}
		return new(values.StandardError())
	}
	var rows []resilienceRow
	for _, result := range r.results[len(r.results)-1-o.best:] { // any before these is only for the picture
		row := resilienceRow{
			Resilience: result.Resilience.Mean(), Median: result.Resilience.Median(), StandardError: standardError(result.Resilience),
			Hijacked: result.Hijacked.Mean(), NoRoute: result.NoRoute.Mean(),
			Victim: o.plan.Victim, Attacker: o.plan.Attacker, PoPs: list(result.PoPs), Type: o.hijackType, Attacks: r.attacks, Seed: o.plan.Seed,
		}
		if o.pollution {
			row.Pollution, row.PollutionError = new(result.Pollution.Mean()), standardError(result.Pollution)
		}
		rows = append(rows, row)
	}
	if asJSON {
		return printJSON(out, rows...)
	}
	header := "RESILIENCE\tMEDIAN\tHIJACKED\tNO ROUTE"
	if o.pollution {
		header += "\tPOLLUTION"
	}
	fmt.Fprintf(out, "%s\n\n", r.title())
	return printTable(out, header+"\tPOPS", rows)
}

func (r resilienceReport) title() string {
	o := r.options
	who := func(named *ids.ASN, sampled string) string {
		if named == nil {
			return sampled
		}
		return fmt.Sprintf("AS%d", *named)
	}
	title := fmt.Sprintf("Type %d hijack of %s by %s", o.hijackType, who(o.plan.Victim, "sampled victims"), who(o.plan.Attacker, "sampled attackers"))
	if o.rovShare > 0 || len(o.validators) > 0 {
		title += ", with ROV"
	}
	if r.attacks > 1 {
		title += fmt.Sprintf(" (%d attacks)", r.attacks)
	}
	return title
}

func (r resilienceReport) draw() error {
	population := "victims"
	if r.options.plan.Victim != nil {
		population = "attackers"
	}
	if err := os.WriteFile(r.options.svgName, resilience.CDF(r.title(), population, r.results), 0o644); err != nil {
		return fmt.Errorf("writing the picture: %w", err)
	}
	return nil
}

// attackCounter shows progress: in place on a terminal, and elsewhere as a line for each tenth.
type attackCounter struct {
	out      io.Writer
	total    int
	terminal bool

	mu   sync.Mutex
	done int
}

func newAttackCounter(out io.Writer, total int) *attackCounter {
	counter := &attackCounter{out: out, total: total}
	if file, ok := out.(*os.File); ok {
		_, err := unix.IoctlGetWinsize(int(file.Fd()), unix.TIOCGWINSZ)
		counter.terminal = err == nil
	}
	return counter
}

func (c *attackCounter) count() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.done++
	steps, format := 10, "simulated %d of %d attacks\n"
	if c.terminal {
		steps, format = 1000, "\rsimulated %d of %d attacks"
	}
	if c.total > 1 && c.done*steps/c.total != (c.done-1)*steps/c.total {
		fmt.Fprintf(c.out, format, c.done, c.total)
	}
}

func (c *attackCounter) finish() {
	if c.terminal {
		fmt.Fprint(c.out, "\r\x1b[K")
	}
}
