package eval

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"outrider/coord/fusion"
)

// detector is one way to raise an alarm.
type detector int

const (
	byDelay detector = iota
	byRoutes
	byHops
	byPaths
	byPrints
	byFusion
	// byEither is the product as a whole: the route checks can give orders by themselves.
	byEither
	// bySuspicion also counts the verdicts that move nothing.
	bySuspicion
	detectors
)

var detectorNames = [detectors]string{"Delay", "Routes", "Hop count", "Hop count and path", "Fingerprints", "Fusion", "Fusion or routes", "Fusion, with suspicions"}

// Report holds the results of a run.
type Report struct {
	plan    Plan
	ases    int
	results []result
}

type filter func(*result) bool

func benign(r *result) bool   { return !r.attack() }
func diverted(r *result) bool { return r.diverted }
func unseen(r *result) bool   { return r.attack() && !r.diverted }
func caught(r *result) bool   { return r.diverted && r.alarms[byFusion] }

func ordinaryReroute(r *result) bool {
	return slices.Contains([]string{linkFailure, innerChange, loadBalancing}, r.labels[0])
}

func overtAnswering(r *result) bool {
	return r.diverted && r.plane != fusion.Blackhole && slices.Contains(r.labels, covert.no)
}

func raised(d detector) filter { return func(r *result) bool { return r.alarms[d] } }
func missed(d detector) filter { return func(r *result) bool { return !r.alarms[d] } }

func labelled(among filter, label string) filter {
	return func(r *result) bool { return among(r) && slices.Contains(r.labels, label) }
}

// rate returns how many of some results for one size of federation are hits.
func (r *Report) rate(pops int, among, hit filter) *rate {
	var share rate
	for i := range r.results {
		if result := &r.results[i]; result.pops == pops && among(result) {
			share.add(result.world, hit(result))
		}
	}
	return &share
}

// page collects Markdown.
type page struct{ strings.Builder }

func (p *page) row(first string, cells ...string) {
	fmt.Fprintf(p, "| %s | %s |\n", first, strings.Join(cells, " | "))
}

func (p *page) table(title, first string, columns ...string) {
	fmt.Fprintf(p, "\n### %s\n\n", title)
	p.row(first, columns...)
	fmt.Fprintf(p, "|---%s|\n", strings.Repeat("|--:", len(columns)))
}

func (r *Report) bySize(cell func(pops int) string) (cells []string) {
	for _, pops := range r.plan.PoPs {
		cells = append(cells, cell(pops))
	}
	return cells
}

func (r *Report) rates(among, hit filter) []string {
	return r.bySize(func(pops int) string { return r.rate(pops, among, hit).withInterval() })
}

// Markdown returns the figures as tables.
func (r *Report) Markdown() string {
	var p page
	largest := slices.Max(r.plan.PoPs)
	sizes := r.bySize(func(pops int) string { return fmt.Sprintf("%d PoPs", pops) })
	fmt.Fprintf(&p, "Seed %d, %d ASes, %d attacks and %d benign changes. Rates are in percent, with 95%% intervals.\n",
		r.plan.Seed, r.ases, r.rate(largest, (*result).attack, diverted).trials, r.rate(largest, benign, benign).trials)

	if r.plan.Relationships {
		p.WriteString("The PoPs have a file of AS relationships.\n")
	}

	p.table("False positives, of benign changes", "Detector", sizes...)
	for d, name := range detectorNames {
		p.row(name, r.rates(benign, raised(detector(d)))...)
	}
	p.table("False negatives, of attacks that divert a PoP", "Detector", sizes...)
	for d, name := range detectorNames {
		p.row(name, r.rates(diverted, missed(detector(d)))...)
	}
	count := func(among, hit filter) []string {
		return r.bySize(func(pops int) string { return strconv.Itoa(r.rate(pops, among, hit).hits) })
	}
	p.table("Attacks that no PoP could see", "Number of attacks", sizes...)
	p.row("Divert a PoP", count(diverted, diverted)...)
	p.row("Divert none", count(unseen, unseen)...)
	p.row("Divert none, but raise a route alarm", count(unseen, raised(byRoutes))...)

	p.table("What the fusion says of attacks", "Share", sizes...)
	p.row("Plane right, of those found", r.rates(caught, func(r *result) bool { return r.finding.Plane == r.plane })...)
	p.row("Fork named, of those found", r.rates(caught, func(r *result) bool { return r.finding.Fork != 0 })...)
	p.row("Fork right, of those found", r.rates(caught, func(r *result) bool { return r.forkRight })...)
	p.row("Only suspicious, of all that divert", r.rates(diverted, func(r *result) bool { return !caught(r) && r.finding.Verdict == fusion.Hijack })...)
	p.row("Called benign for a diverted PoP, of all that divert", r.rates(diverted, func(r *result) bool { return r.excused })...)

	p.table("Only cases like those of Zheng et al.", "Rate", sizes...)
	for _, d := range []detector{byPaths, byFusion} {
		p.row(detectorNames[d]+": false positives", r.rates(ordinaryReroute, raised(d))...)
		p.row(detectorNames[d]+": false negatives", r.rates(overtAnswering, missed(d))...)
	}

	benignLabels, attackLabels := labels()
	r.breakDown(&p, fmt.Sprintf("False positives by kind, with %d PoPs", largest), benignLabels, benign, raised)
	r.breakDown(&p, fmt.Sprintf("False negatives by kind, with %d PoPs", largest), attackLabels, diverted, missed)
	return p.String()
}

func labels() (benign, attack []string) {
	for _, c := range benignChanges {
		benign = append(benign, c.kind)
	}
	for _, plane := range planes {
		attack = append(attack, string(plane))
	}
	for _, t := range tactics {
		attack = append(attack, t.yes, t.no)
	}
	return append(benign, targetLabels...), slices.Concat(attack, []string{silentBlackhole, byProvider}, targetLabels)
}

func (r *Report) breakDown(p *page, title string, labels []string, among filter, wrong func(detector) filter) {
	pops := slices.Max(r.plan.PoPs)
	p.table(title, "Kind", append([]string{"Trials"}, detectorNames[:]...)...)
	for _, label := range labels {
		among := labelled(among, label)
		cells := []string{strconv.Itoa(r.rate(pops, among, among).trials)}
		for d := range detectors {
			cells = append(cells, r.rate(pops, among, wrong(d)).percent())
		}
		p.row(label, cells...)
	}
}
