package main

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func TestCoordinatorsAreListedAndABulletinIsPublished(t *testing.T) {
	d := newCustomerDesk(t)
	fra := d.id.Address.Next().String()
	outrider(t, "federation", "add", d.dir, "fra", "--coordinator", "--address", fra).want(t, 0)
	d.run("federation", "publish", identity.BulletinFile(identitytest.Dir(t, "a"))).want(t, 1, "bulletin is refused")
	d.run("federation", "publish", identity.BulletinFile(d.dir)).want(t, 0, "Published bulletin")
	d.run("federation", "publish", identity.BulletinFile(d.dir)).want(t, 0, "in force already")
	testenv.Equal(t, rows[coordinatorRow](t, d.run("coordinators", "--json")), []coordinatorRow{
		{Name: "ams", Operator: "ams", Address: d.id.APIAddr().String(), Voter: true, Leader: true, Reachable: true},
		{Name: "fra", Operator: "fra", Address: fra + ":7947"},
	})
	d.run("coordinators").want(t, 0, "VOTER", "fra")
	d.run("coordinators", "add", "fra").want(t, 1, "cannot reach it")
	d.run("coordinators", "remove", "ams").want(t, 1, "only voter")
	d.run("coordinators", "ad").want(t, 2, `did you mean "add"`)
}

func TestStatusShowsDropsSkewHoldsAndTheLeader(t *testing.T) {
	d := newCustomerDesk(t)
	d.run("federation", "publish", identity.BulletinFile(identitytest.Dir(t, "a"))).want(t, 1)
	d.run("release", "--all").want(t, 0)
	health := message.Health{Time: time.Now().Add(time.Hour), Dropped: map[message.Drop]uint64{message.Replayed: 3}}
	d.shows(health, []string{"status"}, "dropped: 3 replayed", "From ams", "1 forged", "ahead of the leader's", "on hold until", "Coordinator ams leads")
	d.shows(health, []string{"status", "--json"}, `"dropped":{"replayed":3},"dropped_from":{"forged":1},"clock_skew_ms":3`, `"held_until":`, `"leader":"ams"`)
}

func TestABackupIsRestoredOnlyWhereItBelongs(t *testing.T) {
	d := newCustomerDesk(t)
	file := filepath.Join(t.TempDir(), "outrider.backup")
	d.run("backup").want(t, 2, "--output")
	d.run("backup", "--output", file, "--reason", "nightly").want(t, 0, "Wrote")
	d.run("audit").want(t, 0, "make a backup", "nightly")
	d.run("restore", file).want(t, 1, "stop that first")
	d.run("restore", d.config).want(t, 1, "not a file that `outrider backup` made")

	stranger := testenv.File(t, "c.yaml", "state_dir: state\nidentity: "+identity.MemberDir(identitytest.Dir(t, "a"), "a"))
	outrider(t, "restore", file, "--config", stranger).want(t, 1, "another federation")
	fresh := testenv.File(t, "c.yaml", "state_dir: state\nidentity: "+identity.MemberDir(d.dir, "ams"))
	outrider(t, "restore", file, "--config", fresh).want(t, 0, "ams as the only voter")
	outrider(t, "restore", filepath.Join(filepath.Dir(fresh), "state", "incidents"), "--config", fresh).want(t, 0, "The old store is now")
	stores, err := os.ReadDir(filepath.Join(filepath.Dir(fresh), "state"))
	d.must(err)
	testenv.Equal(t, len(stores), 2)
}
