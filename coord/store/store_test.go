package store

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"
	"go.uber.org/goleak"

	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/internal/ids"
	"outrider/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// nobody is the network of a lone voter.
type nobody struct {
	net.Listener
	closed chan struct{}
}

func (n nobody) Accept() (net.Conn, error) {
	<-n.closed
	return nil, net.ErrClosed
}

func (n nobody) Close() error {
	close(n.closed)
	return nil
}

func (nobody) Dial(context.Context, ids.PoP) (net.Conn, error) { return nil, net.ErrClosed }

func alone(name ids.PoP) Cluster {
	return Cluster{Self: name, Alone: true, Network: nobody{closed: make(chan struct{})}}
}

func mustOpen(tb testing.TB, dir string) *Store {
	tb.Helper()
	s, err := Open(tb.Context(), dir, alone("a"), quiet)
	must(tb, err)
	return s
}

func TestStateSurvivesARestartFromLogAndSnapshot(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	must(t, s.Save(decide.Changes{Witnesses: []*decide.Witness{{ID: 1}, {ID: 2}, {ID: 3, Reason: "from the snapshot"}}, Cases: []*decide.Case{{Incident: 1}, {Incident: 2}}}))
	must(t, s.raft.Snapshot().Error())
	counters := decide.Counters{Witness: 3, Incident: 2, Order: 1}
	must(t, s.Save(decide.Changes{Counters: counters, Witnesses: []*decide.Witness{{ID: 2, Reason: "from the log"}}, Removed: []decide.WitnessID{1}, RemovedCases: []ids.Incident{1}}))
	must(t, s.Close())

	s = mustOpen(t, dir)
	defer s.Close()
	got, err := s.Load()
	must(t, err)
	slices.SortFunc(got.Witnesses, func(a, b *decide.Witness) int { return int(a.ID) - int(b.ID) })
	want := decide.Changes{Counters: counters, Cases: []*decide.Case{{Incident: 2}}, Witnesses: []*decide.Witness{{ID: 2, Reason: "from the log"}, {ID: 3, Reason: "from the snapshot"}}}
	testenv.Equal(t, got, Contents{Changes: want}, cmpopts.IgnoreUnexported(decide.Witness{}, decide.Case{}))
}

func TestAStoreThatMustNotBeUsedIsRefused(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	_, err := Open(t.Context(), dir, alone("a"), quiet)
	testenv.WantError(t, err, dir, "another coordinator has it open")
	must(t, s.Close())

	_, err = Open(t.Context(), dir, alone("b"), quiet)
	testenv.WantError(t, err, "belongs to coordinator a")

	s = mustOpen(t, dir)
	must(t, s.disk.SetUint64(formatKey, format+1))
	must(t, s.Close())
	_, err = Open(t.Context(), dir, alone("a"), quiet)
	testenv.WantError(t, err, "format 3", "upgrade")

	dir = t.TempDir()
	s = mustOpen(t, dir)
	must(t, s.raft.Apply([]byte("{"), 0).Error())
	must(t, s.Close())
	_, err = Open(t.Context(), dir, alone("a"), quiet)
	testenv.WantError(t, err, "is damaged")
}

// readWhole fails unless every field of a pinned file is read, and written again the same.
func readWhole(tb testing.TB, name string) (contents Contents) {
	tb.Helper()
	text, err := os.ReadFile(name)
	must(tb, err)
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	must(tb, decoder.Decode(&contents))
	again, err := json.Marshal(contents)
	must(tb, err)
	var want, got any
	must(tb, json.Unmarshal(text, &want))
	must(tb, json.Unmarshal(again, &got))
	testenv.Equal(tb, got, want)
	return contents
}

// The file uses every field of format 1. It never changes: a release must read all of it.
func TestFormat1ReadsWhole(t *testing.T) { readWhole(t, "testdata/format1.json") }

// The file uses every field that format 2 adds, and never changes either.
func TestFormat2ReadsWhole(t *testing.T) {
	customers := registry.New()
	must(t, customers.Apply(readWhole(t, "testdata/format2.json").Registry))
	acme, _ := customers.Customer("acme")
	testenv.Equal(t, fmt.Sprint(acme.Addresses, acme.PoPs, acme.Tunnels[0].Addresses), "[198.18.200.1] [a] [198.18.240.2]")
}

func TestAnInquiryRaisesTheFormatAndOutlastsASnapshot(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	must(t, s.Save(decide.Changes{Inquiries: []*decide.Inquiry{{ID: 1}, {ID: 2, Incident: 7}}}))
	must(t, s.raft.Snapshot().Error())
	must(t, s.Save(decide.Changes{RemovedInquiries: []decide.InquiryID{1}}))
	must(t, s.Close())

	s = mustOpen(t, dir)
	defer s.Close()
	got, err := s.Load()
	must(t, err)
	found, err := s.disk.GetUint64(formatKey)
	must(t, err)
	testenv.Equal(t, fmt.Sprint(found, len(got.Inquiries), uint64(got.Inquiries[0].Incident)), "2 1 7")
}

func TestCustomersAndIncidentsShareAStore(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	wantFormat := func(want uint64) {
		got, err := s.disk.GetUint64(formatKey)
		must(t, err)
		testenv.Equal(t, got, want)
	}
	counters := decide.Counters{Order: 7}
	must(t, s.Save(decide.Changes{Counters: counters}))
	wantFormat(formatWithoutRegistry)
	first := registry.Change{Time: time.Unix(1, 0), Records: []registry.Record{{Name: "acme", Customer: []byte{1}}, {Name: "beta", Customer: []byte{2}}}}
	must(t, s.SaveRegistry(first))
	must(t, s.raft.Snapshot().Error())
	removal := registry.Change{Time: time.Unix(2, 0), Records: []registry.Record{{Name: "beta"}}}
	must(t, s.SaveRegistry(removal))
	must(t, s.Close())

	s = mustOpen(t, dir)
	defer s.Close()
	wantFormat(format)
	got, err := s.Load()
	must(t, err)
	want := Contents{decide.Changes{Counters: counters}, registry.Change{Time: removal.Time, Records: []registry.Record{first.Records[0], removal.Records[0]}}}
	testenv.Equal(t, got, want, cmpopts.SortSlices(func(a, b registry.Record) bool { return a.Name < b.Name }))
}
