package client

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"outrider/internal/testenv"
)

// The cases mostly wait for timers, so they all run at once, however few the cores.
func TestOnRealTunnels(t *testing.T) {
	var running sync.WaitGroup
	for name, test := range map[string]func(*testing.T){
		"connect-prefix": func(t *testing.T) { testConnect(t, false) },
		"connect-pool":   func(t *testing.T) { testConnect(t, true) },
		"print-prefix":   func(t *testing.T) { testPrinted(t, false) },
		"print-pool":     func(t *testing.T) { testPrinted(t, true) },
		"crash":          testCrash,
		"refusals":       testRefusals,
	} {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()
}

func (w *world) failOver() {
	start := time.Now()
	w.silence(0, true)
	w.wantVia(1)
	w.t.Log("failed over in", time.Since(start))
	w.silence(1, true)
	w.wantRefused()
	start = time.Now()
	w.silence(1, false)
	w.wantVia(1)
	w.t.Log("recovered in", time.Since(start))
	start = time.Now()
	w.silence(0, false)
	w.wantVia(0)
	w.t.Log("went back in", time.Since(start))
}

func testConnect(t *testing.T, fromPool bool) {
	w := newWorld(t, fromPool)
	before := w.state()
	stop := w.connect()
	testenv.Eventually(t, func() error {
		_, err := w.customer.Run("wg", "show", w.setup.deviceName(w.setup.Tunnels[1]))
		return err
	})
	w.wantRefused()
	start := time.Now()
	w.startPoP(0)
	w.startPoP(1)
	w.wantVia(0)
	t.Log("connected to a late PoP in", time.Since(start))
	w.wantAnnounced()
	w.wantHomeAndBackup()
	w.failOver()
	if err := stop(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, w.state(), before)
}

func testCrash(t *testing.T) {
	w := newWorld(t, true)
	before := w.state()
	w.startPoP(0)
	stop := w.connect()
	w.wantVia(0)
	testenv.WantError(t, w.connect()(0), "another `outrider client connect`")

	w.customer.sh("ip -4 rule del priority 6900; ip -6 route flush table 6900; ip link set %s down", w.setup.deviceName(w.setup.Tunnels[0]))
	w.wantVia(0)

	testenv.WantError(t, stop(syscall.SIGKILL), "killed")
	if !strings.Contains(w.state(), "from 198.18.10.1 unreachable") {
		t.Errorf("the rules did not outlive the crash:\n%s", w.state())
	}
	w.customer.sh("ip rule add priority 6900 from 198.18.99.0/24 lookup 6900 protocol 214") // as from an older profile
	stop = w.connect()
	w.wantVia(0)
	w.customer.sh("ip link del %s", w.setup.deviceName(w.setup.Tunnels[1]))
	testenv.WantError(t, stop(0), "the device was removed")
	testenv.Equal(t, w.state(), before)
}

func testRefusals(t *testing.T) {
	w := newWorld(t, false)
	w.customer.sh("ip route add blackhole 198.18.99.0/24 table 6900")
	before := w.state()
	testenv.WantError(t, w.connect()(0), "table 6900 already holds", "198.18.99.0/24")
	w.customer.sh("ip route add 198.19.0.1 dev up0 src %s", sources[0])
	testenv.WantError(t, w.connect()(0), "from 198.18.10.1", "198.18.10.0/24", "loop")
	testenv.Equal(t, w.state(), before)
}

func testPrinted(t *testing.T, fromPool bool) {
	w := newWorld(t, fromPool)
	before := w.state()
	w.startPoP(0)
	w.startPoP(1)
	var files []File
	if err := w.customer.Do(func() (err error) { files, err = Print(w.setup); return err }); err != nil {
		t.Fatal(err)
	}
	path := func(i int) string { return filepath.Join(w.customer.dir, files[i].Name) }
	for i, file := range files {
		if err := os.WriteFile(path(i), file.Content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	wgQuick := func(verb string, i int) { w.customer.sh("wg-quick %s %s", verb, path(i)) }
	// wireguard-go detaches itself, and ends only with its device.
	t.Cleanup(func() {
		for i := range w.pops {
			_, _ = w.customer.Run("wg-quick", "down", path(i))
		}
	})
	wgQuick("up", 1)
	wgQuick("up", 0)
	if fromPool {
		w.wantVia(0)
		w.wantHomeAndBackup()
		wgQuick("down", 0)
		w.wantVia(1)
	} else {
		w.wantRefused()
		stop := w.customer.startBIRD(path(2))
		w.wantVia(0)
		w.wantAnnounced()
		w.wantHomeAndBackup()
		w.failOver()
		if err := stop(syscall.SIGTERM); err != nil {
			t.Fatal(err)
		}
		wgQuick("down", 0)
		w.wantRefused()
	}
	wgQuick("down", 1)
	testenv.Eventually(t, func() error {
		if after := w.state(); after != before {
			return fmt.Errorf("left behind:\n%s", after)
		}
		return nil
	})
}
