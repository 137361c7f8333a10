package coord

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

// isolated runs the test again in a process whose network and mounts are its own, and is true there.
func isolated(t *testing.T) bool {
	const mark = "OUTRIDER_TEST_ISOLATED"
	if os.Getenv(mark) != "" {
		return true
	}
	t.Parallel()
	output, err := testenv.Namespace(t).Run("env", mark+"=1", os.Args[0], "-test.v", "-test.timeout=10m", "-test.run=^"+t.Name()+"$")
	if t.Log(output); err != nil || !strings.Contains(output, "--- PASS") {
		t.Fatal(err)
	}
	return false
}

func shell(t *testing.T, program string, args ...string) {
	if output, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s %v: %v: %s", program, args, err, output)
	}
}

// blackhole silently drops all packets to and from some addresses.
func blackhole(t *testing.T, addresses any) (heal func()) {
	shell(t, "nft", fmt.Sprintf("table ip hole { chain in { type filter hook input priority 0; ip saddr %v drop; ip daddr %[1]v drop; }; }", addresses))
	return func() { shell(t, "nft", "delete table ip hole") }
}

func TestASilentLeaderIsReplacedAndFollowsWhenItIsBack(t *testing.T) {
	if testenv.Program(t, "nft"); !isolated(t) {
		return
	}
	c := newCluster(t, "a", "b", "c")
	c.start("a", "b", "c")
	stream, before := c.attend(c.p)
	old := c.running[c.leader()]
	heal, cut := blackhole(t, old.id.Address), time.Now()
	_, after := c.attend(c.p)
	t.Log("the new leader's first assignment came after", time.Since(cut))
	testenv.Equal(t, after.GetTerm() > before.GetTerm(), true)
	c.hold()
	testenv.WantError(t, ending(stream), "gone silent")
	testenv.Equal(t, old.serving.Load(), false)

	heal()
	testenv.Eventually(t, func() error {
		if len(must(old.store.Load()).Holds) == 0 {
			return errors.New("the old leader has not caught up")
		}
		return nil
	})
}

func TestTheBackboneCarriesAllWhenThePublicAddressesAreBlackholed(t *testing.T) {
	if testenv.Program(t, "nft"); !isolated(t) {
		return
	}
	c := newCluster(t, "a", "b", "c")
	c.start("a", "b", "c")
	c.awaitVoters("a", "b", "c")
	testenv.Equal(t, c.running["a"].host.Internal(), nil)
	for _, m := range c.p.Roster.Members {
		v4, _ := c.p.Roster.InternalAddrs(m)
		shell(t, "ip", "address", "add", v4.String()+"/32", "dev", "lo")
	}
	blackhole(t, "127.0.0.0/8")
	cut := time.Now()
	c.hold()
	t.Log("a change was stored again after", time.Since(cut))
	c.stop(c.leader())
	testenv.Equal(t, c.held(), true)
}

// smallDisks gives each coordinator a file system of its own.
func (c *cluster) smallDisks(names ...ids.PoP) {
	for _, name := range names {
		dir := c.configs[name].StateDir
		testenv.Equal(c.t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=4m"), nil)
		c.t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	}
}

func (c *cluster) fill(name ids.PoP) (free func()) {
	ballast := filepath.Join(c.configs[name].StateDir, "ballast")
	testenv.WantError(c.t, os.WriteFile(ballast, make([]byte, 5<<20), 0o600), "no space")
	return func() { testenv.Equal(c.t, os.Remove(ballast), nil) }
}

// writeUntilFull returns the reasons of the changes that were acknowledged.
func (c *cluster) writeUntilFull(name ids.PoP) (reasons []string) {
	client := c.client(c.p)
	for i := 0; c.running[name].store.Problem() == nil; i++ {
		reason := fmt.Sprint(i, strings.Repeat("x", 200))
		ctx := metadata.AppendToOutgoingContext(c.t.Context(), api.ReasonKey, reason)
		if _, err := client.ReleaseAll(ctx, &api.ReleaseAllRequest{Hold: durationpb.New(time.Hour)}); err == nil {
			reasons = append(reasons, reason)
		} else if status.Code(err) != codes.Unavailable {
			c.t.Fatal(err)
		}
	}
	return reasons
}

func (c *cluster) wantKept(reasons []string) {
	kept := message.Map(c.audit(), (*api.AuditEntry).GetWhy)
	for _, reason := range reasons {
		if !slices.Contains(kept, reason) {
			c.t.Errorf("the change %.5q was acknowledged, and is lost", reason)
		}
	}
	testenv.Equal(c.t, c.held(), true)
}

func TestALoneVoterOutlastsAFullDisk(t *testing.T) {
	if !isolated(t) {
		return
	}
	c := newCluster(t, "a")
	c.smallDisks("a")
	free := c.fill("a")
	_, err := Open(t.Context(), c.configs["a"], c.load("a"), nil)
	testenv.Equal(t, errors.Is(err, unix.ENOSPC), true)
	free()
	c.start("a")
	c.hold()
	free = c.fill("a")
	acknowledged := c.writeUntilFull("a")
	_, err = c.client(c.p).Status(t.Context(), &api.StatusRequest{})
	testenv.WantError(t, err, "no space left")
	free()
	c.hold()
	c.stop("a")
	c.start("a")
	c.wantKept(acknowledged)
}

func TestALeaderWithAFullDiskGivesWay(t *testing.T) {
	if !isolated(t) {
		return
	}
	c := newCluster(t, "a", "b", "c")
	c.smallDisks("a", "b", "c")
	c.start("a", "b", "c")
	c.hold()
	full := c.leader()
	free := c.fill(full)
	acknowledged := c.writeUntilFull(full)
	c.hold()
	testenv.Equal(t, c.leader() != full, true)
	free()
	for _, name := range c.followers() {
		if name != full {
			c.stop(name)
		}
	}
	// It takes the mended one to make a quorum now.
	c.hold()
	c.wantKept(acknowledged)
}
