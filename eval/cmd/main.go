// Command eval prints the error rates of Outrider's detectors. See docs/evaluation.md.
package main

import (
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"outrider/eval"
	"outrider/internal/topology"
)

func main() {
	// The live heap is small and the garbage plenty.
	debug.SetGCPercent(800)
	if command().Execute() != nil {
		os.Exit(1)
	}
}

func command() *cobra.Command {
	var plan eval.Plan
	var graphFile, seriesDir string
	cmd := &cobra.Command{
		Use: "eval", Short: "Measure the detectors against simulated attacks and benign changes", Args: cobra.NoArgs, SilenceUsage: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			graph, err := topology.Read(graphFile)
			if err != nil {
				return fmt.Errorf("%w; name a CAIDA AS-relationship file with --topology", err)
			}
			noise, err := eval.ReadNoise(seriesDir)
			if err != nil {
				return fmt.Errorf("%w; name the ping series with --rtt-series", err)
			}
			report, err := eval.Run(cmd.Context(), graph, noise, plan)
			if err != nil {
				return err
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), report.Markdown())
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&graphFile, "topology", "../shared/data/topology/20250901.as-rel2.txt.bz2", "CAIDA AS-relationship `file`")
	flags.StringVar(&seriesDir, "rtt-series", "../shared/data/rtt-series", "`directory` of ping series")
	flags.Uint64Var(&plan.Seed, "seed", 2028, "what decides all that is random")
	flags.IntVar(&plan.Changes, "changes", 10000, "how many attacks, and how many benign changes")
	flags.IntSliceVar(&plan.PoPs, "pops", []int{2, 5, 10, 20}, "sizes of the federation, without the owner's PoP")
	flags.BoolVar(&plan.Relationships, "relationships", false, "give the PoPs an imperfect file of AS relationships")
	return cmd
}
