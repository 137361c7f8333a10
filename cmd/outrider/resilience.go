package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"outrider/internal/ids"
	"outrider/internal/parse"
	"outrider/internal/topology"
	"outrider/sbas/resilience"
)

type resilienceOptions struct {
	topologyName, svgName        string
	plan                         resilience.Plan
	pops, candidates, validators []ids.ASN
	hijackType, best, trial      int
	rovShare                     float64
	pollution                    bool
}

func resilienceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resilience --topology FILE",
		Short: "Simulate hijacks on the AS graph, and find where PoPs help most",
		Long: `Simulate hijacks on the AS graph, and find where PoPs help most.

Resilience is the share of ASes, other than the victim, the attacker and the
PoPs, whose traffic reaches the victim while the attacker announces the same
prefix. A victim or an attacker that is not named is sampled.`,
		Example: `  outrider resilience --topology as-rel.txt.bz2 --victim 64500 --attacker 64501 --pops 64502,64503
  outrider resilience --topology as-rel.txt.bz2 --victim 64500 --candidates 64502,64503,64504 --best 2 --svg cdf.svg`,
		Args: takes(0, 0),
	}
	o := resilienceOptions{trial: 200}
	optionalAS := func(text string) (*ids.ASN, error) {
		asn, err := ids.ParseASN(text)
		return &asn, err
	}
	flags := cmd.Flags()
	flags.StringVar(&o.topologyName, "topology", "", "a CAIDA AS-relationship `file`: plain, bzip2 or gzip")
	flags.Var(parsed(&o.plan.Victim, "AS", optionalAS), "victim", "the AS that owns the prefix")
	flags.Var(parsed(&o.plan.Attacker, "AS", optionalAS), "attacker", "the AS that hijacks it")
	flags.Var(parsedList(&o.pops, "AS,...", ids.ParseASN), "pops", "ASes that announce the prefix beside the victim")
	flags.Var(parsed(&o.hijackType, "N", parse.CountOrZero), "type", "the attacker claims to be N hops from the victim; at 0, to be the origin")
	flags.Var(parsed(&o.rovShare, "share", parseShareOfASes), "rov", "the share of ASes that enforce ROV, such as 30% or all")
	flags.Var(parsedList(&o.validators, "AS,...", ids.ParseASN), "rov-ases", "ASes that enforce ROV")
	flags.Var(parsed(&o.plan.Victims, "N", parse.Count), "victims", "how many victims to sample (default 100, or 1000 with --attacker)")
	flags.Var(parsed(&o.plan.Attackers, "N", parse.Count), "attackers", "how many attackers to sample for each victim (default 20, or 1000 with --victim)")
	flags.Var(parsedList(&o.candidates, "AS,...", ids.ParseASN), "candidates", "ASes that could host a further PoP")
	flags.Var(parsed(&o.best, "K", parse.Count), "best", "choose K of the candidates, greedily")
	flags.Var(parsed(&o.trial, "N", parse.Count), "choose-on", "how many attacks to compare the candidates on")
	flags.BoolVar(&o.pollution, "pollution", false, "also report the hijacked ASes whose path did not cross the attacker before")
	flags.Uint64Var(&o.plan.Seed, "seed", 1, "decides ties, samples and who enforces ROV")
	flags.StringVar(&o.svgName, "svg", "", "also draw the distribution of resilience in this `file`")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := cmp.Or(o.settle(), o.checkPicture(flags.Changed("svg"))); err != nil {
			return err
		}
		graph, err := topology.Read(o.topologyName)
		if err != nil {
			return err
		}
		if err := o.checkKnown(graph); err != nil {
			return err
		}
		report, err := o.study(cmd, graph)
		if err != nil {
			return err
		}
		// Printed first, so that a picture that cannot be written costs no figures.
		if err := report.print(cmd.OutOrStdout(), *asJSON); err != nil || o.svgName == "" {
			return err
		}
		return report.draw()
	}
	return cmd
}

func parseShareOfASes(text string) (float64, error) {
	if strings.EqualFold(text, "all") {
		return 1, nil
	}
	number, percent := strings.CutSuffix(text, "%")
	share, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if percent {
		share /= 100
	}
	if err != nil || !(share >= 0 && share <= 1) {
		return 0, fmt.Errorf("%q is not a share; write it like 30%%, 0.3 or all, and list ASes with --rov-ases", text)
	}
	return share, nil
}

// settle refuses options that contradict each other, drops repeated ASes and fills in the defaults.
func (o *resilienceOptions) settle() error {
	plan := &o.plan
	is := func(named *ids.ASN, asn ids.ASN) bool { return named != nil && *named == asn }
	tidy := func(asns, announcing []ids.ASN) []ids.ASN {
		return slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(asns))), func(asn ids.ASN) bool {
			return is(plan.Victim, asn) || slices.Contains(announcing, asn)
		})
	}
	if (o.best > 0) != (len(o.candidates) > 0) {
		return usageErrorf("--best and --candidates go together, as in: --candidates 64502,64503,64504 --best 2")
	}
	o.pops, o.candidates = tidy(o.pops, nil), tidy(o.candidates, o.pops)
	plan.Honest = slices.Concat(o.pops, o.candidates)
	switch {
	case o.topologyName == "":
		return usageErrorf("name a CAIDA AS-relationship file with --topology")
	case plan.Attacker != nil && is(plan.Victim, *plan.Attacker):
		return usageErrorf("AS%d cannot be both the victim and the attacker", *plan.Attacker)
	case plan.Attacker != nil && slices.Contains(plan.Honest, *plan.Attacker):
		return usageErrorf("AS%d cannot be both a PoP and the attacker; take it out of --pops and --candidates", *plan.Attacker)
	case plan.Victim != nil && plan.Victims > 0:
		return usageErrorf("--victim names one and --victims samples them; give only one of the two")
	case plan.Attacker != nil && plan.Attackers > 0:
		return usageErrorf("--attacker names one and --attackers samples them; give only one of the two")
	case o.best > len(o.candidates):
		return usageErrorf("--best %d is more than the %d candidates that do not announce already", o.best, len(o.candidates))
	}
	victims, attackers := 100, 20
	if plan.Victim != nil || plan.Attacker != nil {
		victims, attackers = 1000, 1000
	}
	plan.Victims, plan.Attackers = cmp.Or(plan.Victims, victims), cmp.Or(plan.Attackers, attackers)
	return nil
}

// checkPicture finds a mistyped --svg before the long part.
func (o *resilienceOptions) checkPicture(wanted bool) error {
	if !wanted {
		return nil
	}
	if o.svgName == "" {
		return usageErrorf("--svg needs a file name")
	}
	if _, err := os.Stat(filepath.Dir(o.svgName)); err != nil {
		return fmt.Errorf("--svg: %w", err)
	}
	picture, _ := os.Stat(o.svgName)
	if input, _ := os.Stat(o.topologyName); os.SameFile(picture, input) {
		return usageErrorf("--svg would overwrite the topology, %s", o.topologyName)
	}
	return nil
}

func (o *resilienceOptions) checkKnown(graph *topology.Graph) error {
	check := func(flag string, asns ...ids.ASN) error {
		for _, asn := range asns {
			if _, known := graph.Node(asn); !known {
				return fmt.Errorf("%s: AS%d is not in %s", flag, asn, o.topologyName)
			}
		}
		return nil
	}
	named := func(flag string, asn *ids.ASN) error {
		if asn == nil {
			return nil
		}
		return check(flag, *asn)
	}
	return cmp.Or(named("--victim", o.plan.Victim), named("--attacker", o.plan.Attacker),
		check("--pops", o.pops...), check("--candidates", o.candidates...), check("--rov-ases", o.validators...))
}

func (o *resilienceOptions) study(cmd *cobra.Command, graph *topology.Graph) (resilienceReport, error) {
	report := resilienceReport{options: o}
	validators, err := resilience.NewValidators(graph, o.rovShare, o.validators, o.plan.Seed)
	if err != nil {
		return report, err
	}
	if o.hijackType > 0 && (o.rovShare > 0 || len(o.validators) > 0) {
		warn(cmd, []string{"ROV stops only hijacks of type 0, so it changes nothing here"})
	}
	sample, err := o.plan.Draw(graph)
	if err != nil {
		return report, err
	}
	var trial resilience.Sample
	if o.best > 0 {
		if trial, err = o.plan.DrawTrial(graph, o.trial); err != nil {
			return report, err
		}
	}
	var deployments [][]ids.ASN
	if o.svgName != "" && len(o.pops) > 0 {
		deployments = append(deployments, nil) // the picture compares with having no PoPs
	}
	report.attacks = sample.Attacks()
	progress := newAttackCounter(cmd.ErrOrStderr(),
		trial.Attacks()*resilience.ChoiceRounds(len(o.candidates), o.best)+report.attacks*(len(deployments)+1+o.best))
	defer progress.finish()
	study := resilience.Study{
		Graph: graph, Conditions: resilience.Conditions{Seed: o.plan.Seed, ROV: validators},
		Type: o.hijackType, Pollution: o.pollution, Progress: progress.count,
	}
	chosen, err := study.Choose(cmd.Context(), trial, o.pops, o.candidates, o.best)
	if err != nil {
		return report, err
	}
	for count := range o.best + 1 {
		deployments = append(deployments, slices.Concat(o.pops, chosen[:count]))
	}
	for _, pops := range deployments {
		result, err := study.Measure(cmd.Context(), sample, pops)
		if err != nil {
			return report, err
		}
		report.results = append(report.results, result)
	}
	return report, nil
}
