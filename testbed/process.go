package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// process is a program that should run until the lab ends it.
type process struct {
	title    string
	host     *host
	log      string
	cmd      *exec.Cmd
	expected atomic.Bool // we asked it to end
	ended    chan struct{}
	err      error // set once ended is closed
}

// start runs cmd on a host, with its output in a log file. If it ends unasked, the run fails.
func (l *lab) start(h *host, name string, cmd *exec.Cmd) (*process, error) {
	p := &process{title: name + " on " + h.name, host: h, log: filepath.Join(h.dir, name+".log"), cmd: cmd, ended: make(chan struct{})}
	log, err := os.OpenFile(p.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stderr = log
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	launch := h.ns.Start
	if cmd.SysProcAttr != nil { // which Start would replace
		launch = func(cmd *exec.Cmd) error { return h.ns.Do(cmd.Start) }
	}
	if err := launch(cmd); err != nil {
		return nil, fmt.Errorf("starting %s: %w", p.title, err)
	}
	l.processes = append(l.processes, p)
	l.background.Go(func() {
		p.err = cmd.Wait()
		if !p.expected.Load() {
			l.fail(p.failure("ended by itself"))
		}
		close(p.ended)
	})
	return p, nil
}

func (p *process) failure(what string) error {
	text, _ := os.ReadFile(p.log) // the failure is worth reporting without it
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return fmt.Errorf("%s %s (%s); its log ends: %s", p.title, what, p.cmd.ProcessState, strings.Join(lines[max(0, len(lines)-3):], "\n"))
}

func (p *process) kill() {
	p.expected.Store(true)
	_ = p.cmd.Process.Kill() // it may have ended already
}

// stop sends SIGTERM and requires a clean exit.
func (p *process) stop(ctx context.Context) error {
	p.expected.Store(true)
	if err := p.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		return fmt.Errorf("stopping %s: %w", p.title, err)
	}
	select {
	case <-p.ended:
		if p.err != nil {
			return p.failure("did not stop cleanly")
		}
		return nil
	case <-time.After(patience):
		return fmt.Errorf("%s ignored SIGTERM for %v", p.title, patience)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// output runs a program to its end on a host, and returns its standard output.
func (h *host) output(ctx context.Context, program string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := h.ns.Start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return nil, fmt.Errorf("%s on %s: %w: %s", cmd, h.name, err, strings.TrimSpace(stderr.String()))
	}
	return []byte(stdout.String()), nil
}

var scionPrograms = []string{"scion-router", "scion-control", "scion-daemon"}

// systemPrograms is searched too, since it is missing from an ordinary user's PATH, and from root's after a plain su.
const systemPrograms = "/usr/sbin"

// findPrograms checks that the machine can run the topology, and names everything that it lacks.
func findPrograms(t topology, outrider, system string) (map[string]string, error) {
	var lacks []error
	if os.Geteuid() != 0 {
		lacks = append(lacks, errors.New("the testbed makes network namespaces, which needs root: run it with sudo"))
	}
	found := map[string]string{"outrider": outrider}
	find := func(name, fix string, places ...string) {
		for _, place := range places {
			if path, err := exec.LookPath(place); err == nil {
				found[name] = path
				return
			}
		}
		lacks = append(lacks, fmt.Errorf("%s was not found: %s", name, fix))
	}
	find("bird", "install BIRD 2 (Debian: apt install bird2)", "bird", filepath.Join(system, "bird"))
	find("nft", "install nftables (Debian: apt install nftables)", "nft", filepath.Join(system, "nft"))
	if slices.ContainsFunc(t.customers, func(c customer) bool { return c.joins == prints && !c.rogue }) {
		find("wg-quick", "install WireGuard's tools (Debian: apt install wireguard-tools)", "wg-quick")
		if _, err := os.Stat("/sys/module/wireguard"); err != nil {
			find("wireguard-go", "install it (Debian: apt install wireguard-go), or load the kernel's module (modprobe wireguard)", "wireguard-go")
		}
	}
	if t.switched {
		find(switchProgram, "install BMv2 from p4lang's packages (see docs/p4.md), or use --engine ebpf", switchProgram)
	}
	if len(t.pops) > 0 {
		beside := filepath.Dir(outrider)
		for _, name := range scionPrograms {
			find(name, "put it in "+beside+" or on PATH (make build makes it)", filepath.Join(beside, name), name)
		}
	}
	return found, errors.Join(lacks...)
}

// raisePriority favours this process, and so its children, over other work on
// the machine: waiting for a core looks like distance, and can make SCION's
// routers give up their links. Where that is refused, runs are only noisier.
func raisePriority() {
	const nice = -10
	// Where the kernel shares the cores out by session, that counts only within one. A terminal's is not ours to change.
	if session, err := unix.Getsid(0); err == nil && session == os.Getpid() {
		_ = os.WriteFile("/proc/self/autogroup", []byte(strconv.Itoa(nice)), 0)
	}
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, err := strconv.Atoi(thread.Name())
		if err != nil {
			continue
		}
		// The system call reports 20 - nice.
		if priority, err := unix.Getpriority(unix.PRIO_PROCESS, id); err == nil && 20-priority > nice {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, nice)
		}
	}
}
