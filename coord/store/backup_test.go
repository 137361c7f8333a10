package store

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/hashicorp/raft"

	"outrider/coord/decide"
	"outrider/internal/ids"
	"outrider/internal/testenv"
)

// wantPinned fails unless a store holds what the fixtures were made from.
func wantPinned(t *testing.T, s *Store) decide.Counters {
	got, err := s.Load()
	must(t, err)
	one, two := readWhole(t, "testdata/format1.json"), readWhole(t, "testdata/format2.json")
	want := two
	want.Counters, want.Witnesses, want.Cases, want.RemovedInquiries, want.RemovedAudit = got.Counters, one.Witnesses, one.Cases, nil, nil
	testenv.Equal(t, canonical(t, got), canonical(t, want), cmpopts.SortSlices(func(a, b any) bool { return fmt.Sprint(a) < fmt.Sprint(b) }))
	return got.Counters
}

func canonical(t *testing.T, contents Contents) (tree any) {
	text, err := json.Marshal(contents)
	must(t, err)
	must(t, json.Unmarshal(text, &tree))
	return tree
}

// These stores never change. The first is of the release with one coordinator; the second has terms and a bulletin too.
func TestThePinnedStoresOpen(t *testing.T) {
	for _, name := range []string{"testdata/store-lone", "testdata/store-terms"} {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(name)))
		s := mustOpen(t, dir)
		testenv.Equal(t, wantPinned(t, s).Audit, 2)
		term, err := s.Lead(time.Unix(1_900_000_000, 0))
		must(t, err)
		testenv.Equal(t, fmt.Sprint(term, s.Bulletin() != nil), map[string]string{"testdata/store-lone": "1900000000 false", "testdata/store-terms": "1800000002 true"}[name])
		must(t, s.Close())
	}
}

func pinnedBackup(t *testing.T) []byte {
	file, err := os.ReadFile("testdata/backup1.bin")
	must(t, err)
	return file
}

func TestThePinnedBackupRestoresAndNoNumberComesTwice(t *testing.T) {
	backup, err := ReadBackup(bytes.NewReader(pinnedBackup(t)))
	must(t, err)
	dir := filepath.Join(t.TempDir(), "state", "incidents")
	_, err = backup.Restore(dir, "a", backup.Time.Add(-time.Hour))
	testenv.WantError(t, err, "in the future")
	var used decide.Counters
	for round := range 2 {
		now := backup.Time.Add(time.Duration(1+round) * time.Hour)
		aside, err := backup.Restore(dir, "a", now)
		must(t, err)
		s := mustOpen(t, dir)
		counters := wantPinned(t, s)
		term, err := s.Lead(now)
		must(t, err)
		testenv.Equal(t, []bool{counters.Order > used.Order, counters.Incident > used.Incident, term == ids.Term(now.Unix()+1), (aside != "") == (round > 0)}, []bool{true, true, true, true})
		used = decide.Counters{Order: counters.Order + 100_000, Incident: counters.Incident + 100_000}
		must(t, s.Close())
		if aside != "" {
			must(t, mustOpen(t, aside).Close())
		}
	}
}

func TestAStoppedStoreIsSalvagedFromSnapshotAndLog(t *testing.T) {
	dir := t.TempDir()
	_, err := Salvage(dir)
	testenv.WantError(t, err, "not a coordinator's store")
	must(t, os.CopyFS(dir, os.DirFS("testdata/store-lone")))
	backup, err := Salvage(dir)
	must(t, err)
	_, err = backup.Restore(dir, "b", time.Now())
	must(t, err)
	s, err := Open(t.Context(), dir, alone("b"), quiet)
	must(t, err)
	defer s.Close()
	wantPinned(t, s)
	_, err = Salvage(dir)
	testenv.WantError(t, err, "stop that first")
}

func TestABadBackupIsRefused(t *testing.T) {
	good := string(pinnedBackup(t))
	newer := `{"state":{"format":3,"witnesses":7}}`
	for file, want := range map[string]string{
		"": "not a file that", "{}\n{}": "not a file that", strings.Repeat("\x00", 999): "not a file that",
		good[:len(good)-1]: "cut short", strings.Replace(good, "acme", "acne", 1): "checksum",
		strings.Replace(good, `"outrider_backup":1`, `"outrider_backup":2`, 1):                  "format 2",
		fmt.Sprintf(`{"outrider_backup":1,"sha256":%q}`+"\n%s", checksum([]byte(newer)), newer): "format 3",
	} {
		_, err := ReadBackup(strings.NewReader(file))
		testenv.WantError(t, err, want)
	}
}

func TestANewerLeadersEntryOrSnapshotIsRefused(t *testing.T) {
	const newer = `{"witnesses":"of another shape","format":3}`
	fromLog, fromSnapshot := newState(), newState()
	fromLog.Apply(&raft.Log{Data: []byte(newer)})
	testenv.WantError(t, fromSnapshot.Restore(io.NopCloser(strings.NewReader(newer))), "format 3")
	for _, s := range []*state{fromLog, fromSnapshot} {
		s.Apply(&raft.Log{Data: []byte(`{"witnesses":[{"id":1}]}`)})
		testenv.Equal(t, len(s.witnesses), 0)
		// A snapshot would let the log forget what this release has skipped.
		_, err := s.Snapshot()
		testenv.WantError(t, err, "format 3", "upgrade")
	}
}

func TestADeposedLeadersChangesAreRefused(t *testing.T) {
	s := mustOpen(t, t.TempDir())
	defer s.Close()
	first, err := s.Lead(time.Now())
	must(t, err)
	_, err = s.Lead(time.Now())
	must(t, err)
	s.term.Store(uint64(first))
	testenv.WantError(t, s.Save(decide.Changes{Witnesses: []*decide.Witness{{ID: 1}}}), "has led since")
	testenv.Equal(t, len(s.state.whole().Witnesses), 0)
}

func TestATermThatCannotBeWrittenBlocksVotesAndNotRaft(t *testing.T) {
	d, err := openDisk(t.TempDir(), quiet)
	must(t, err)
	must(t, d.Close())
	must(t, d.SetUint64([]byte(termKey), 7))
	testenv.Equal(t, d.unsavedTerm, 7)
	testenv.WantError(t, d.SetUint64([]byte("LastVoteTerm"), 7), "not open")

	mended, err := openDisk(d.dir, quiet)
	must(t, err)
	defer mended.Close()
	d.BoltStore = mended.BoltStore
	must(t, d.StoreLog(&raft.Log{Index: 1, Term: 7}))
	term, err := d.GetUint64([]byte(termKey))
	must(t, err)
	testenv.Equal(t, term, 7)
}

// fillHistory stores so many incidents and five times as many audit entries, in 400 changes, each of which also drops what has grown old.
func fillHistory(tb testing.TB, s *Store, incidents int) {
	tb.Helper()
	const changes = 400
	model, step := readWhole(tb, "testdata/format1.json").Witnesses[0], 2*incidents/changes
	for first := 1; first <= 2*incidents; first += step {
		var c decide.Changes
		for id := first; id < first+step; id++ {
			w := *model
			w.ID = decide.WitnessID(id)
			if c.Witnesses = append(c.Witnesses, &w); id > incidents {
				c.Removed = append(c.Removed, w.ID-decide.WitnessID(incidents))
			}
			for entry := 5 * id; entry < 5*id+5; entry++ {
				if c.Audit = append(c.Audit, decide.AuditEntry{ID: decide.AuditID(entry), What: strings.Repeat("x", 200)}); id > incidents {
					c.RemovedAudit = append(c.RemovedAudit, decide.AuditID(entry-5*incidents))
				}
			}
		}
		must(tb, s.Save(c))
	}
	must(tb, s.raft.Snapshot().Error())
}

func TestTheLogAndTheStateStayBounded(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	fillHistory(t, s, 200)
	first, err := s.disk.FirstIndex()
	must(t, err)
	testenv.Equal(t, s.LastIndex()-first+1, trailingEntries)
	must(t, s.Close())
	s = mustOpen(t, dir)
	defer s.Close()
	got, err := s.Load()
	must(t, err)
	oldest := slices.MinFunc(got.Witnesses, func(a, b *decide.Witness) int { return int(a.ID) - int(b.ID) })
	testenv.Equal(t, []int{len(got.Witnesses), len(got.Audit), int(oldest.ID)}, []int{200, 1000, 201})
}

// BenchmarkLoad is what a new leader does before it serves, with a full history.
func BenchmarkLoad(b *testing.B) {
	s := mustOpen(b, b.TempDir())
	defer s.Close()
	fillHistory(b, s, 10_000)
	for b.Loop() {
		_, err := s.Load()
		must(b, err)
	}
	file, err := s.Backup(time.Now(), "")
	must(b, err)
	b.ReportMetric(float64(len(file))/1e6, "MB")
}
