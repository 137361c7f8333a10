package backbone_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"outrider/internal/testenv"
	"outrider/sbas/internal/backbone"
	"outrider/sbas/internal/kernel"
)

// A backbone's goroutines must all be in one network namespace, so each runs in a copy of the test binary.
const childVariable = "OUTRIDER_TEST_BACKBONE"

// setup is a backbone.Config and the arguments of either constructor.
type setup struct {
	Key     [32]byte
	Address string
	Peers   []backbone.Peer
	// Daemon is empty for the ip backbone.
	Daemon string
	Policy backbone.Policy
	MTU    int
}

type state struct {
	Links    []backbone.Link
	Warnings []string
	Dropped  uint64
}

func TestMain(m *testing.M) {
	text := os.Getenv(childVariable)
	if text == "" {
		os.Exit(m.Run())
	}
	if err := runChild(text); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// runChild answers each line of its input with the state, after setting the devices as a PoP would.
func runChild(text string) (err error) {
	var s setup
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		return err
	}
	cfg := backbone.Config{PrivateKey: s.Key, Address: s.Address, Peers: s.Peers, Changed: func() {}, Logger: slog.Default()}
	var b backbone.Backbone
	if s.Daemon == "" {
		b, err = backbone.OpenIP(cfg, s.MTU)
	} else {
		b, err = backbone.OpenSCION(cfg, s.Daemon, s.Policy)
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	done := make(chan error)
	go func() { done <- b.Run(ctx) }()
	var clamp kernel.Clamp
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		now, mtus := state{b.Links(), b.Warnings(), b.Dropped()}, map[string]int{}
		for i, peer := range s.Peers {
			mtus[peer.Device] = now.Links[i].MTU
			if _, err := (kernel.Device{Name: peer.Device, MTU: now.Links[i].MTU}).Ensure(); err != nil {
				return err
			}
		}
		clamp.Sync(kernel.ClampState{MTUs: mtus})
		if err := json.NewEncoder(os.Stdout).Encode(now); err != nil {
			return err
		}
	}
	cancel()
	return errors.Join(<-done, b.Close(), clamp.Close())
}

type child struct {
	ask     io.Writer
	answers *json.Decoder
	stop    func()
}

func (h host) startBackbone(t *testing.T, s setup) *child {
	t.Helper()
	text, err := json.Marshal(s)
	check(t, err)
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), childVariable+"="+string(text), "GORACE=atexit_sleep_ms=0"), t.Output()
	in, err := cmd.StdinPipe()
	check(t, err)
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, h.Start(cmd))
	c := &child{in, json.NewDecoder(out), sync.OnceFunc(func() {
		if err := errors.Join(in.Close(), cmd.Wait()); err != nil {
			t.Errorf("the backbone ended with %v", err)
		}
	})}
	t.Cleanup(c.stop)
	c.state(t)
	return c
}

func (c *child) state(t *testing.T) (s state) {
	t.Helper()
	_, err := fmt.Fprintln(c.ask)
	check(t, errors.Join(err, c.answers.Decode(&s)))
	return s
}

func (c *child) expect(t *testing.T, what string, holds func(state) bool) (s state) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if s = c.state(t); !holds(s) {
			return fmt.Errorf("want %s, got %+v", what, s)
		}
		return nil
	})
	return s
}

func (c *child) expectWarning(t *testing.T, text string) state {
	t.Helper()
	return c.expect(t, "a warning with "+text, func(s state) bool { return strings.Contains(strings.Join(s.Warnings, "\n"), text) })
}

func (c *child) expectUp(t *testing.T, up bool) {
	t.Helper()
	c.expect(t, fmt.Sprint("the first link's Up to be ", up), func(s state) bool { return s.Links[0].Up == up })
}
