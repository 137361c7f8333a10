package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"go.yaml.in/yaml/v3"
)

func (h *host) keyDir() string { return filepath.Join(h.dir, "keys") }

func (h *host) profile() string { return filepath.Join(h.dir, "profile.yaml") }

func (l *lab) outrider(ctx context.Context, h *host, args ...string) ([]byte, error) {
	return h.output(ctx, l.programs["outrider"], args...)
}

// enrolCustomers brings in the customers that no config file names, while the nodes run.
func (l *lab) enrolCustomers(ctx context.Context) error {
	for _, c := range l.topology.customers {
		if c.joins == configured {
			continue
		}
		if err := l.apply(ctx, c); err != nil {
			return fmt.Errorf("enrolling %s: %w", c.name, err)
		}
		connect, with := l.connectWithClient, "`outrider client connect`"
		if c.rogue {
			connect, with = l.connectRogue, "a router of its own making"
		} else if c.joins == prints {
			connect, with = l.connectAsPrinted, "wg-quick and BIRD, from the printed files"
		}
		if err := connect(ctx, c); err != nil {
			return fmt.Errorf("connecting %s: %w", c.name, err)
		}
		l.timeline.notef(kindSetup, "%s is enrolled at PoP %s, and connects with %s", c.name, list(c.pops()), with)
	}
	return nil
}

func (c customer) pops() []string { return append([]string{c.pop}, c.backups...) }

// apply does what the customer, the CA and the operator each do, on their own hosts.
func (l *lab) apply(ctx context.Context, c customer) error {
	h, operator := l.hosts[c.name], l.nodes[c.pop]
	file := filepath.Join(h.dir, "request.txt")
	request := []string{
		"client", "request", filepath.Join(l.federationDir(), "federation.yaml"), "--dir", h.keyDir(), "--name", c.name,
		"--pops", strings.Join(c.pops(), ","), "--mitigation", c.mitigation, "--output", file,
	}
	if !c.fromPool() {
		request = slices.Concat(request, []string{"--as", strconv.Itoa(int(c.as)), "--protect", c.protect}, repeated("--prefix", c.owned()))
	}
	if _, err := l.outrider(ctx, h, request...); err != nil {
		return err
	}
	if !c.fromPool() {
		if _, err := l.outrider(ctx, l.desk.host, "federation", "vouch", l.federationDir(), file); err != nil {
			return err
		}
	}
	if _, err := l.outrider(ctx, operator.host, "customers", "add", file, "--config", operator.config, "--output", h.profile()); err != nil {
		return err
	}
	if !c.fromPool() {
		return nil
	}
	p, err := h.readProfile()
	if err != nil {
		return err
	}
	for _, addr := range p.Addresses {
		h.leased[familyOf(addr)] = alone(addr)
	}
	if !pool[0].Contains(h.leased[0].Addr()) || !pool[1].Contains(h.leased[1].Addr()) {
		return &unmetError{want: c.name + " gets an address of each family from the pool", saw: fmt.Sprint("it got ", p.Addresses)}
	}
	return nil
}

// profile is what the testbed reads of the file that `outrider customers add` writes.
type profile struct {
	Addresses []netip.Addr `yaml:"addresses"`
	Tunnels   []struct {
		Endpoint     netip.AddrPort `yaml:"endpoint"`
		PublicKey    string         `yaml:"public_key"`
		PoPAddresses []netip.Prefix `yaml:"pop_addresses"`
		Addresses    []netip.Addr   `yaml:"addresses"`
	} `yaml:"tunnels"`
}

func (h *host) readProfile() (p profile, err error) {
	text, err := os.ReadFile(h.profile())
	if err != nil {
		return p, err
	}
	if err := yaml.Unmarshal(text, &p); err != nil {
		return p, fmt.Errorf("%s: %w", h.profile(), err)
	}
	if len(p.Tunnels) == 0 {
		return p, fmt.Errorf("%s has no tunnel", h.profile())
	}
	return p, nil
}

func (l *lab) clientArgs(verb string, c customer) []string {
	h := l.hosts[c.name]
	args := []string{"client", verb, h.profile(), "--dir", h.keyDir()}
	if c.sbasOnly {
		for _, d := range c.more {
			args = append(args, repeated("--sbas-only", d[:])...)
		}
	}
	return args
}

func (l *lab) connectWithClient(_ context.Context, c customer) error {
	_, err := l.start(l.hosts[c.name], "client", exec.Command(l.programs["outrider"], l.clientArgs("connect", c)...))
	return err
}

// printFiles returns the directory that `outrider client print` filled, and the wg-quick files in it.
func (l *lab) printFiles(ctx context.Context, c customer) (dir string, tunnels []string, err error) {
	h := l.hosts[c.name]
	dir = filepath.Join(h.dir, "printed")
	if _, err := l.outrider(ctx, h, append(l.clientArgs("print", c), "--output", dir)...); err != nil {
		return "", nil, err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return "", nil, err
	}
	for _, file := range files {
		if name := file.Name(); filepath.Ext(name) == ".conf" && name != "bird.conf" {
			tunnels = append(tunnels, filepath.Join(dir, name))
		}
	}
	if len(tunnels) != len(c.pops()) {
		return "", nil, &unmetError{want: "a wg-quick file is printed for each of " + list(c.pops()), saw: fmt.Sprint("there are ", tunnels)}
	}
	return dir, tunnels, nil
}

// connectAsPrinted gives the printed files, unchanged, to the stock programs.
func (l *lab) connectAsPrinted(ctx context.Context, c customer) error {
	dir, tunnels, err := l.printFiles(ctx, c)
	if err != nil {
		return err
	}
	const script = `quick=$1 bird=$2; shift 2; for file; do "$quick" up "$file"; done; exec "$bird" -f -c bird.conf -s bird.ctl`
	cmd := exec.Command("/bin/sh", append([]string{"-ec", script, "sh", l.programs["wg-quick"], l.programs["bird"]}, tunnels...)...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "PATH="+os.Getenv("PATH")+":"+systemPrograms)
	// wg-quick leaves wireguard-go behind as a daemon. In a PID namespace it ends with BIRD.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Pdeathsig: syscall.SIGKILL, Setpgid: true}
	_, err = l.start(l.hosts[c.name], "stock", cmd)
	return err
}

// allSessionsUp waits for the sessions that no traffic shows, such as those with a backup PoP.
func allSessionsUp() step {
	return func(ctx context.Context, l *lab) error {
		return l.awaitStatus(ctx, "every BGP session", func(s status) bool { return s.SessionsUp == s.Sessions })
	}
}

// expel has the customer's operator remove it.
func expel(name string) step {
	return func(ctx context.Context, l *lab) error {
		operator := l.nodes[l.topology.popOf(name)]
		listed := func(want bool) error {
			out, err := l.outrider(ctx, operator.host, "customers", "--config", operator.config, "--json")
			if err == nil && strings.Contains(string(out), strconv.Quote(name)) != want {
				return &unmetError{want: "`outrider customers` lists " + name + " until it is removed", saw: fmt.Sprintf("it printed %q", out)}
			}
			return err
		}
		if err := listed(true); err != nil {
			return err
		}
		l.timeline.notef(kindAction, "the operator of PoP %s removes %s", operator.name, name)
		if _, err := l.outrider(ctx, operator.host, "customers", "remove", name, "--config", operator.config); err != nil {
			return err
		}
		return listed(false)
	}
}
