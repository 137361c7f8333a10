package sbas_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"outrider/internal/ids"
	"outrider/internal/netns"
	"outrider/internal/rpki"
	"outrider/sbas"
	"outrider/sbas/tunnel"
)

// Goroutines do not stay in a namespace, so each PoP and customer is this
// binary again. It reads a setup and then requests, and ends with its input.
const childVariable = "OUTRIDER_SBAS_TEST_CHILD"

type setup struct {
	PoP        *sbas.Config
	Customer   *tunnel.Config
	LogUpdates bool
	Hosts      []netip.Addr
	// VRPs go beside a registry, which has no JSON for them.
	VRPs []rpki.VRP
}

type request struct {
	Apply   *sbas.Mitigations
	Prefix  netip.Prefix
	Refresh bool
	Update  *sbas.Registry
	VRPs    []rpki.VRP
}

type response struct {
	Error   string
	Pending bool
	Status  sbas.Status
	Owner   ids.PoP
	Heard   []sbas.Route
	// Delivering holds those of a, b and c that deliver the prefix.
	Delivering []ids.PoP
	Announces  bool
}

func TestMain(m *testing.M) {
	if os.Getenv(childVariable) == "" {
		os.Exit(m.Run())
	}
	if err := runChild(json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runChild(in *json.Decoder, out *json.Encoder) error {
	var s setup
	if err := in.Decode(&s); err != nil {
		return err
	}
	if s.Customer != nil {
		device, err := tunnel.Open(*s.Customer)
		if err != nil {
			return err
		}
		serve(in, out, func(request) response { return response{} })
		return errors.Join(device.Close(), goleak.Find())
	}
	s.PoP.Logger = slog.New(slog.NewTextHandler(os.Stderr, nil))
	if s.LogUpdates {
		s.PoP.OnUpdate = logUpdates()
	}
	s.PoP.Egress.Hosts = func() []netip.Addr { return s.Hosts }
	if s.VRPs != nil {
		s.PoP.VRPs = rpki.NewSet(s.VRPs)
	}
	pop, err := sbas.New(*s.PoP)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		defer stop()
		<-pop.Ready()
		serve(in, out, func(r request) response { return answer(ctx, pop, r) })
	}()
	if err := pop.Run(ctx); err != nil {
		return err
	}
	if err := pop.Apply(context.Background(), sbas.Mitigations{}); !errors.Is(err, sbas.ErrStopped) {
		return fmt.Errorf("after Run, Apply gave %w", err)
	}
	return goleak.Find(goleak.IgnoreAnyFunction("github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).Serve"))
}

func serve(in *json.Decoder, out *json.Encoder, answer func(request) response) {
	for {
		var r request
		if in.Decode(&r) != nil || out.Encode(answer(r)) != nil {
			return
		}
	}
}

func answer(ctx context.Context, pop *sbas.PoP, r request) (result response) {
	if r.Apply != nil {
		if err := pop.Apply(ctx, *r.Apply); err != nil {
			result.Error, result.Pending = err.Error(), errors.Is(err, sbas.ErrPending)
		}
	}
	if r.Update != nil {
		r.Update.VRPs = rpki.NewSet(r.VRPs)
		if err := pop.Update(*r.Update); err != nil {
			result.Error = err.Error()
		}
	}
	for _, name := range []ids.PoP{"a", "b", "c"} {
		if pop.Delivers(name, r.Prefix) {
			result.Delivering = append(result.Delivering, name)
		}
	}
	if r.Refresh {
		if err := pop.Refresh(ctx); err != nil {
			result.Error = err.Error()
		}
	}
	result.Announces = r.Prefix.IsValid() && pop.Announces(r.Prefix.Addr())
	result.Owner, _ = pop.SecureRoute(r.Prefix)
	result.Status, result.Heard = pop.Status(), pop.Heard(r.Prefix)
	return result
}

// output collects what a process prints.
type output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

type process struct {
	cmd  *exec.Cmd
	log  *output
	wait func() error
}

// start runs cmd until the test ends, and shows its log if the test failed.
func start(tb testing.TB, ns *netns.Namespace, cmd *exec.Cmd) *process {
	tb.Helper()
	p := &process{cmd: cmd, log: &output{}, wait: sync.OnceValue(cmd.Wait)}
	cmd.Stderr = p.log
	check(tb, ns.Start(cmd))
	tb.Cleanup(func() {
		p.kill()
		if strings.Contains(p.log.String(), "DATA RACE") {
			tb.Error("a child process has a data race")
		}
		if tb.Failed() {
			tb.Logf("%s:\n%s", cmd, p.log)
		}
	})
	return p
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	_ = p.wait()
}

type child struct {
	*process
	input   io.WriteCloser
	answers *json.Decoder
}

// startChild runs this binary, through the wrapper program if there is one.
func startChild(tb testing.TB, ns *netns.Namespace, s setup, wrapper ...string) *child {
	tb.Helper()
	self, err := os.Executable()
	check(tb, err)
	words := slices.Concat(wrapper, []string{self})
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Env = append(os.Environ(), childVariable+"=1")
	input, err := cmd.StdinPipe()
	check(tb, err)
	answers, err := cmd.StdoutPipe()
	check(tb, err)
	c := &child{process: start(tb, ns, cmd), input: input, answers: json.NewDecoder(answers)}
	check(tb, json.NewEncoder(input).Encode(s))
	return c
}

// ask waits until the child is ready.
func (c *child) ask(tb testing.TB, r request) (result response) {
	tb.Helper()
	check(tb, json.NewEncoder(c.input).Encode(r))
	check(tb, c.answers.Decode(&result))
	return result
}

func (c *child) apply(tb testing.TB, m sbas.Mitigations) {
	tb.Helper()
	if result := c.ask(tb, request{Apply: &m}); result.Error != "" {
		tb.Fatal(result.Error)
	}
}

// stop ends the child in good order.
func (c *child) stop(tb testing.TB) {
	tb.Helper()
	check(tb, errors.Join(c.input.Close(), c.wait()))
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
