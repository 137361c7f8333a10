package testbed

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"outrider/internal/testenv"
)

func needProduct(t *testing.T) string {
	t.Helper()
	needLab(t)
	for _, name := range scionPrograms {
		testenv.Built(t, name)
	}
	return testenv.Built(t, "outrider")
}

// row is a line of `outrider testbed run --json`.
type row struct {
	Time               float64
	Source, Kind, Text string
	Passed             *bool
	Error              string
	Detect             *float64 `json:"detect_ms"`
	Order              *float64 `json:"order_ms"`
	Mitigate           *float64 `json:"mitigate_ms"`
	Gap                *float64 `json:"gap_ms"`
	Failover           *float64 `json:"failover_ms"`
	Takeover           *float64 `json:"takeover_ms"`
	Exposed            *int     `json:"packets_exposed"`
}

// run is `outrider testbed run NAME --json` in a session and a temporary directory of its own.
type run struct {
	t      *testing.T
	cmd    *exec.Cmd
	tmp    string
	stdout *bufio.Scanner
	hangUp func() error
	stderr strings.Builder
	rows   []row
}

func startRun(t *testing.T, args ...string) *run {
	t.Helper()
	r := &run{t: t, cmd: exec.CommandContext(t.Context(), needProduct(t), append([]string{"testbed", "run", "--json"}, args...)...)}
	var err error
	if r.tmp, err = os.MkdirTemp("", "run"); err != nil { //nolint:usetesting // t.TempDir is too long for sockets, and removes a failure's logs
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if !t.Failed() {
			_ = os.RemoveAll(r.tmp)
		}
	})
	r.cmd.Env = append(os.Environ(), "TMPDIR="+r.tmp)
	r.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	r.cmd.Stderr = &r.stderr
	stdout, err := r.cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	r.stdout, r.hangUp = bufio.NewScanner(stdout), stdout.Close
	if err := r.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	return r
}

// readUntil reports whether a row of this kind came.
func (r *run) readUntil(kind string) bool {
	for r.stdout.Scan() {
		r.t.Log(r.stdout.Text())
		var next row
		if err := json.Unmarshal(r.stdout.Bytes(), &next); err != nil {
			r.t.Errorf("standard output has a line that is no JSON object: %v", err)
		}
		r.rows = append(r.rows, next)
		if next.Kind == kind {
			return true
		}
	}
	return false
}

// finish checks the exit status and that no process is left, and returns what is left on disk.
func (r *run) finish(wantStatus int) []os.DirEntry {
	r.t.Helper()
	r.readUntil("none has this kind")
	if err := r.cmd.Wait(); r.cmd.ProcessState.ExitCode() != wantStatus {
		r.t.Fatalf("ended with %v, want status %d: %s", err, wantStatus, &r.stderr)
	}
	if left := living(r.cmd.Process.Pid); len(left) > 0 && wantStatus >= 0 {
		r.t.Errorf("left processes behind: %v", left)
	}
	files, err := os.ReadDir(r.tmp)
	if err != nil {
		r.t.Fatal(err)
	}
	return files
}

func (r *run) last(wantPassed bool) row {
	r.t.Helper()
	last := r.rows[len(r.rows)-1]
	if last.Passed == nil || *last.Passed != wantPassed {
		r.t.Fatalf("the last row does not say passed: %v", wantPassed)
	}
	return last
}

// claims returns the texts of Outrider's own events of one kind.
func (r *run) claims(kind string) (texts []string) {
	for _, row := range r.rows {
		if row.Kind == kind && row.Source == string(SourceOutrider) {
			texts = append(texts, row.Text)
		}
	}
	return texts
}

// living lists the processes of a session.
func living(session int) (names []string) {
	files, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, file := range files {
		stat, _ := os.ReadFile(file)
		name, rest, _ := strings.Cut(string(stat), ") ")
		if fields := strings.Fields(rest); len(fields) > 3 && fields[0] != "Z" && fields[3] == strconv.Itoa(session) {
			names = append(names, name)
		}
	}
	return names
}

// hijackTypes has the scenarios whose attack is seen by the collector.
var hijackTypes = map[string]string{"subprefix": "S|0|-|-", "forged-origin": "E|1|-|-", "forged-link": "E|N|-|-", "deaggregate": "E|0|-|-"}

// The scenarios run side by side, which also shows that runs do not collide.
func TestScenarios(t *testing.T) {
	for _, scenario := range Scenarios() {
		t.Run(scenario.Name, func(t *testing.T) {
			// Its flood fills the cores. Beside another run, a customer's 3 s hold time can pass.
			if scenario.Name != "lying-pop" {
				t.Parallel()
			}
			r := startRun(t, scenario.Name)
			if files := r.finish(0); len(files) > 0 {
				t.Errorf("left files behind: %v", files)
			}
			last := r.last(true)
			if (last.Gap != nil) != (scenario.Name == "backbone-cut") || (last.Failover != nil) != (scenario.Name == "pop-failover") {
				t.Error("the last row should have gap_ms after a cut, failover_ms after a death, and else neither")
			}
			if (last.Takeover != nil) != (scenario.Name == "coordinator-loss") {
				t.Error("the last row should have takeover_ms if the leader was killed, and only then")
			}
			switch {
			case scenario.secret != nil:
				if last.Exposed == nil || *last.Exposed != 0 {
					t.Error("the last row should say that no packet was exposed")
				}
			case slices.ContainsFunc(r.rows, func(r row) bool { return r.Kind == kindFigures }):
				r.checkAttack(scenario.Name, last)
			case last.Exposed != nil:
				t.Error("reported exposed packets with no attack")
			}
		})
	}
}

func TestInterceptionThroughAP4Switch(t *testing.T) {
	if _, err := exec.LookPath(switchProgram); err != nil {
		t.Skipf("%s is not on PATH: docs/p4.md says where to get it", switchProgram) // nor is it in CI
	}
	r := startRun(t, "intercept-outbound", "--engine", "p4")
	r.finish(0)
	r.checkAttack("intercept-outbound", r.last(true))
}

// checkAttack requires the figures and the events that go with the way in which the attack was seen.
func (r *run) checkAttack(scenario string, last row) {
	r.t.Helper()
	if last.Mitigate == nil || last.Exposed == nil || *last.Exposed == 0 {
		r.t.Error("the last row lacks mitigate_ms or packets_exposed")
	}
	hijackType, fromFeed := hijackTypes[scenario]
	if (last.Order != nil) != (fromFeed || scenario == "reflect-scan") || (last.Detect != nil) == fromFeed {
		r.t.Error("the last row should have order_ms if a feed showed the attack, and detect_ms if a delay or a probe did")
	}
	for _, kind := range []string{"alarm", "verdict", "order", "release"} {
		if len(r.claims(kind)) == 0 && (kind != "verdict" || !fromFeed) {
			r.t.Errorf("the timeline shows no %s", kind)
		}
	}
	if alarms := r.claims(kindAlarm); fromFeed && (len(alarms) != 1 || !strings.HasPrefix(alarms[0], hijackType)) {
		r.t.Errorf("the alarms are %q, want one of type %s", alarms, hijackType)
	}
}

// The collector's feed must be the only thing that gives these attacks away, and for a forged link only with the history.
func TestBlindPoPFailsTheCollectorScenarios(t *testing.T) {
	noHistory := forgedLink()
	noHistory.steps = noHistory.steps[1:]
	blind := map[string]Scenario{"forged-link without history": noHistory}
	for _, scenario := range []Scenario{subprefix(), forgedOrigin(), forgedLink()} {
		adjust := scenario.adjust
		scenario.adjust = func(t *topology) { adjust(t); t.fed = "" }
		blind[scenario.Name+" without feed"] = scenario
	}
	for name, scenario := range blind {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scenario.patience = 6 * time.Second
			scenario.steps = append([]step{always(noUpdates())}, scenario.steps...)
			result, err := play(t, scenario, needProduct(t))
			wantUnmet(t, err, "PoP a does not announce")
			if f := result.Figures; f == nil || f.Detect != nil || f.PacketsExposed == 0 {
				t.Errorf("figures: %v; want exposed packets and no delay alarm", f)
			}
		})
	}
}

// The delay detector, at its usual threshold, must be blind to this detour.
func TestShortDetourFailsWithoutProbes(t *testing.T) {
	t.Parallel()
	scenario := shortDetour()
	scenario.adjust = func(t *topology) {
		shortDetour().adjust(t)
		t.probes.off, t.surge = []string{"a", "b", "c"}, standardTopology().surge
	}
	scenario.patience = 6 * time.Second
	result, err := play(t, scenario, needProduct(t))
	wantUnmet(t, err, "acme>bank/v6 leaves by PoP a")
	if f := result.Figures; f == nil || f.ByProbes || f.PacketsExposed == 0 {
		t.Errorf("figures: %v; want exposed packets and no probe alarm", f)
	}
}

// A PoP that only observes alarms like any other, and the scenarios must not be taken in by that.
func TestObservingPoPFailsTheAttackScenarios(t *testing.T) {
	stillExposed := condition{"the attacker keeps seeing packets", func(s span) (string, bool) {
		for h, count := range s.before.exposed {
			if count > 0 && s.after.exposed[h] == count {
				return "its counter stopped", false
			}
		}
		return "", true
	}}
	for _, scenario := range []Scenario{interceptOutbound(), hijackInbound()} {
		t.Run(scenario.Name, func(t *testing.T) {
			t.Parallel()
			scenario.adjust = func(t *topology) { t.customers[0].mitigation = "observe" }
			scenario.patience = 10 * time.Second
			scenario.steps = append([]step{always(stillExposed)}, scenario.steps...)
			result, err := play(t, scenario, needProduct(t))
			wantUnmet(t, err, map[string]string{"intercept-outbound": "acme>bank leaves by PoP a", "hijack-inbound": "does not announce"}[scenario.Name])
			if f := result.Figures; f == nil || f.Detect == nil || f.Mitigate != nil || f.PacketsExposed == 0 {
				t.Errorf("figures: %v; want an alarm, exposed packets and no safety", f)
			}
		})
	}
}

// Each of these takes away what a scenario's defence rests on, and the scenario must notice.
func TestSBASScenariosCanFail(t *testing.T) {
	for name, test := range map[string]struct {
		scenario Scenario
		weaken   func(*topology)
		saw      string // a regular expression
	}{
		"backbone-cut with no other path": {backboneCut(), func(t *topology) { t.backbone = t.backbone[1:] }, "do not"},
		"rogue-pop with a grant":          {roguePoP(), func(t *topology) { t.customers[2].ungranted = false }, "b sees packets|PoP a made"},
		"pop-failover with no backup":     {popFailover(), func(t *topology) { t.customers[0].backups = nil }, "acme>bank"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scenario := test.scenario
			scenario.adjust = func(t *topology) { test.scenario.adjust(t); test.weaken(t) }
			scenario.patience = 8 * time.Second
			result, err := play(t, scenario, needProduct(t))
			if unmet, ok := errors.AsType[*unmetError](err); !ok || !regexp.MustCompile(test.saw).MatchString(unmet.saw) {
				t.Errorf("got %v, want a check that fails because %q", err, test.saw)
			}
			if result.Outages != (Outages{}) {
				t.Errorf("traffic that never came back has the figures %v", result.Outages)
			}
		})
	}
}

func TestQuietsWatchFailsOnAMitigation(t *testing.T) {
	theft, scenario := hijack{prefix: bank.v4, via: "isp-a"}, demo()
	scenario.steps = []step{always(untouched()), announce(theft), await(shifted(acmeBank))}
	_, err := play(t, scenario, needProduct(t))
	wantUnmet(t, err, "changes to routes or rules")
}

func TestInterruptCleansUp(t *testing.T) {
	for _, moment := range []string{"building", kindSetup, "order"} {
		t.Run(moment, func(t *testing.T) {
			t.Parallel()
			r := startRun(t, "demo")
			if moment == "building" {
				testenv.Eventually(t, func() error {
					if files, _ := os.ReadDir(r.tmp); len(files) == 0 {
						return errors.New("the run has no directory yet")
					}
					return nil
				})
			} else if !r.readUntil(moment) {
				t.Errorf("the timeline had no %s", moment)
			}
			if err := syscall.Kill(-r.cmd.Process.Pid, syscall.SIGINT); err != nil { // as a terminal does
				t.Error(err)
			}
			if files := r.finish(1); len(files) > 0 {
				t.Errorf("left files behind: %v", files)
			}
			if last := r.last(false); last.Error != ErrInterrupted.Error() {
				t.Errorf("the last row gives the error %q", last.Error)
			}
		})
	}
}

func TestClosedPipeCleansUpButKeepsLogsIfAsked(t *testing.T) {
	r := startRun(t, "demo", "--keep-logs")
	if err := r.hangUp(); err != nil {
		t.Fatal(err)
	}
	files := r.finish(1)
	if len(files) != 1 || !strings.Contains(r.stderr.String(), filepath.Join(r.tmp, files[0].Name())) {
		t.Errorf("kept %v, and said %q", files, &r.stderr)
	}
}

func TestSIGKILLLeavesNoProcess(t *testing.T) {
	r := startRun(t, "demo")
	r.readUntil(kindSetup)
	if len(living(r.cmd.Process.Pid)) < 10 {
		t.Error("the run's processes are not in its session, so this test would see none left")
	}
	if err := r.cmd.Process.Kill(); err != nil {
		t.Error(err)
	}
	r.finish(-1)
	testenv.Eventually(t, func() error {
		if left := living(r.cmd.Process.Pid); len(left) > 0 {
			return fmt.Errorf("left processes behind: %v", left)
		}
		return nil
	})
}

func TestCommandLine(t *testing.T) {
	for args, want := range map[string]struct {
		status int
		says   string
	}{
		"list":                   {0, "hijack-inbound  "},
		"list --json":            {0, `{"name":"quiet","summary":`},
		"lits":                   {2, `did you mean "list"`},
		"run":                    {2, "name one scenario"},
		"run quite":              {2, "choose from demo, "},
		"run quiet --engine xdp": {2, "ebpf or p4"},
	} {
		cmd := exec.Command(testenv.Built(t, "outrider"), strings.Fields("testbed "+args)...)
		out, _ := cmd.CombinedOutput()
		if status := cmd.ProcessState.ExitCode(); status != want.status || !strings.Contains(string(out), want.says) {
			t.Errorf("testbed %s: status %d and %q, want %d and %q", args, status, out, want.status, want.says)
		}
	}
}

func TestEverythingMissingIsNamed(t *testing.T) {
	empty := t.TempDir()
	t.Setenv("PATH", empty)
	switched := standardTopology()
	switched.switched = true
	switched.customers[0].joins = prints
	_, err := findPrograms(switched, filepath.Join(empty, "outrider"), empty)
	for _, want := range []string{"apt install bird2", "apt install nftables", "scion-router was not found", "scion-daemon was not found", "install BMv2", "apt install wireguard-tools", empty} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want it to say %q", err, want)
		}
	}
	if blamesRoot := strings.Contains(fmt.Sprint(err), "needs root"); blamesRoot != (os.Geteuid() != 0) {
		t.Errorf("user %d got %v", os.Geteuid(), err)
	}
}
