package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"outrider/internal/testenv"
)

// outage is a monitor whose coordinator is a process of its own, so that each can fail alone.
type outage struct {
	*monitor
	log *os.File
}

func newOutage(t *testing.T) *outage {
	o := &outage{monitor: stoppedMonitor(t, risFeed+rule("mitigation: [{do: script, script: ./cure}]")+"coordinator: {embed: false}")}
	o.write("cure", "#!/bin/sh\necho \"run$3\" >>\"$0.calls\"\n", 0o700)
	o.write("coord.yaml", "identity: "+o.identity+"\nstate_dir: coord\ncoordinator: {hold_down: 200ms}", 0o600)
	var err error
	if o.log, err = os.Create(filepath.Join(o.dir, "log")); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { o.log.Close() })
	return o
}

// launch returns what ends the daemon.
func (o *outage) launch(kind, config string, log *os.File) func(syscall.Signal) error {
	daemon := exec.Command(testenv.Built(o.t, "outrider"), kind, "--config", filepath.Join(o.dir, config))
	if daemon.Stderr = log; daemon.Start() != nil {
		o.t.Fatal("it did not start")
	}
	wait := sync.OnceValue(daemon.Wait)
	end := func(signal syscall.Signal) error {
		_ = daemon.Process.Signal(signal)
		return wait()
	}
	o.t.Cleanup(func() { _ = end(syscall.SIGKILL) })
	return end
}

func (o *outage) local(words ...string) {
	o.t.Helper()
	o.await(o.output("status", "--local", "--json"), words...)
}

func (o *outage) stored(file, words string) {
	o.t.Helper()
	o.await(func() string { return o.read("state/" + file) }, words)
}

func (o *outage) calls(want string) {
	o.t.Helper()
	o.await(func() string { return "[" + strings.Join(strings.Fields(o.read("cure.calls")), " ") + "]" }, "["+want+"]")
}

// sendUntil repeats an update, as the node may not have subscribed yet.
func (o *outage) sendUntil(update, words string) {
	o.t.Helper()
	o.await(func() string {
		o.send(update)
		return o.output("status", "--local", "--json")()
	}, words)
}

func (o *outage) run(args ...string) outcome {
	return outrider(o.t, append(args, "--config", o.config)...)
}

func TestANodeKeepsItsOrdersAndItsHoldWithNoCoordinator(t *testing.T) {
	t.Parallel()
	o := newOutage(t)
	o.run("release", "--all", "--local").want(t, 1, "no node is running")
	endCoordinator, endNode := o.launch("coord", "coord.yaml", o.log), o.launch("node", "outrider.yaml", o.log)
	crash := func() {
		_ = endNode(syscall.SIGKILL)
		endNode = o.launch("node", "outrider.yaml", o.log)
	}
	o.sendUntil(hijack, `"in_force":true`)
	o.stored("orders.json", "payload")
	o.stored("scripts.json", "status 0")
	o.stored("route-alarms.json", "198.18.16.0/24")
	o.run("node").want(t, 1, "another node is running")
	_ = endCoordinator(syscall.SIGKILL)
	crash()
	o.local(`"coordinator":""`, `"order":1`, `"in_force":true`)
	o.run("status").want(t, 0, "NO COORDINATOR", "run the script at a", "only what the node on this host knows")
	o.calls("run")

	o.run("release", "--all", "--for", "2h", "--reason", "night work").want(t, 0, "The node: orders ended: 1", "The coordinator: NOT REACHED", "other PoPs keep their orders")
	o.stored("scripts.json", `"begun":null`)
	crash()
	o.local(`"held_until"`, `"in_force":false`)
	const brief = `"path":[64601,64667],"announcements":[{"next_hop":"198.18.0.1","prefixes":["198.18.17.0/24"]}]`
	o.sendUntil(brief, "198.18.17.0/24")
	o.send(`"withdrawals":["198.18.17.0/24"]`)
	o.stored("handover.json", `"alarms"`)
	o.await(func() string { return o.read("log") }, `level=ERROR msg="no coordinator`)
	crash()

	o.launch("coord", "coord.yaml", o.log)
	o.await(o.output("audit"), "night work", "refuse new ones for 2h")
	o.await(o.output("incidents"), "198.18.17.0/24")
	o.await(o.output("incidents", "show", "1"), "on hold until")
	o.calls("run run-e")
	o.run("release", "--all").want(t, 0, "The coordinator: orders ended:")
	o.local(`"orders":[]`)
	o.run("resume").want(t, 0, "obeys orders again", "gives orders again")
	o.await(o.output("audit"), "end the hold on this node")
	o.local(`"in_force":true`)
	o.calls("run run-e run")
}

func TestAFullDiskAndAnUnreadLogStopNothing(t *testing.T) {
	t.Parallel()
	o, ns, mountPoint := newOutage(t), testenv.Namespace(t), t.TempDir()
	var disk *os.File
	testenv.Equal(t, ns.Do(func() (err error) {
		if err = unix.Mount("tmpfs", mountPoint, "tmpfs", 0, "size=256k"); err == nil {
			disk, err = os.Open(mountPoint)
		}
		return err
	}), nil)
	defer disk.Close()
	state := filepath.Join(o.dir, "state")
	testenv.Equal(t, os.Symlink(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), disk.Fd()), state), nil)
	fill := func() { testenv.WantError(t, os.WriteFile(state+"/filler", make([]byte, 1<<20), 0o600), "no space") }
	unread, log, err := os.Pipe()
	testenv.Equal(t, err, nil)
	defer unread.Close()
	defer log.Close()
	size, err := unix.FcntlInt(log.Fd(), unix.F_GETPIPE_SZ, 0)
	_, writeErr := log.Write(make([]byte, size))
	testenv.Equal(t, errors.Join(err, writeErr), nil)

	fill()
	o.launch("coord", "coord.yaml", o.log)
	endNode := o.launch("node", "outrider.yaml", log)
	o.sendUntil(hijack, `"in_force":true`)
	o.calls("run")
	o.await(o.output("status"), "orders.json cannot be written", "scripts.json cannot be written", "route-alarms.json cannot be written", "no space left")
	testenv.Equal(t, os.Remove(state+"/filler"), nil)
	o.await(func() string { return fmt.Sprint(strings.Contains(o.output("status", "--local")(), "no space")) }, "false")
	o.stored("orders.json", "payload")
	o.stored("scripts.json", "status 0")

	fill()
	saved := o.read("state/orders.json")
	held := o.run("release", "--all", "--local")
	testenv.Equal(t, held.status, exitFailed)
	o.await(func() string { return held.stdout }, "orders ended: 1", "a restart would forget this")
	o.calls("run run-e")
	testenv.Equal(t, endNode(syscall.SIGTERM), nil)
	testenv.Equal(t, o.read("state/orders.json"), saved)
}

func TestReleaseAllRefusesWhatIsAmbiguous(t *testing.T) {
	for args, words := range map[string]string{
		"7 --all": "not both", "--all --local --everywhere": "not both", "7 --for 1h": "go with --all", "--all --for 9999h": "at most", "": "missing",
	} {
		outrider(t, append([]string{"release"}, strings.Fields(args)...)...).want(t, exitUsage, words)
	}
}

func TestALogThatIsNotReadLosesLinesAndSaysSo(t *testing.T) {
	reader, writer := io.Pipe()
	q, line := newLogQueue(writer), strings.Repeat("x", 1023)+"\n"
	const lines = 3 * maxLogQueued / 1024
	for range lines {
		fmt.Fprint(q, line)
	}
	go func() {
		q.close()
		<-q.done
		writer.Close()
	}()
	text, err := io.ReadAll(reader)
	testenv.Equal(t, err, nil)
	total := bytes.Count(text, []byte(line))
	for _, rest := range strings.Split(string(text), "lines_lost=")[1:] {
		var lost int
		_, err := fmt.Sscan(rest, &lost)
		testenv.Equal(t, err, nil)
		total += lost
	}
	testenv.Equal(t, []bool{total == lines, len(text) < lines*1024}, []bool{true, true})
}
