package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"golang.org/x/sync/errgroup"

	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// The versions of the JSON in log entries and snapshots. A store keeps the first until it
// holds a customer, an inquiry or an audit log, which a release that knows only that one would lose without a word.
const (
	formatWithoutRegistry = 1
	format                = 2
)

var formatKey = []byte("OutriderFormat")

func checkFormat(stable raft.StableStore) error {
	found, err := stable.GetUint64(formatKey)
	switch {
	case errors.Is(err, raftboltdb.ErrKeyNotFound):
		return stable.SetUint64(formatKey, formatWithoutRegistry)
	case err == nil && found > format:
		return newerFormat(found)
	}
	return err
}

type newerFormat uint64

func (f newerFormat) Error() string {
	return fmt.Sprintf("it has format %d, and this Outrider reads up to %d; upgrade it", uint64(f), format)
}

var errDeposed = errors.New("another coordinator has led since")

// header is in every entry but those of the earliest releases.
type header struct {
	Format uint64 `json:"format,omitempty"`
	// Term is that of the leader that wrote the entry.
	Term ids.Term `json:"term,omitempty"`
}

// entry is decide.Changes, a registry.Change or both, with the records left encoded. A snapshot is one entry that holds all.
type entry struct {
	header
	// Elected begins a term. It is the Unix time, which numbers the first term of a new or restored store.
	Elected ids.Term `json:"elected,omitempty"`
	// Since is in snapshots: the Raft term of that first election.
	Since            uint64             `json:"since,omitempty"`
	Bulletin         *message.Seal      `json:"bulletin,omitempty"`
	Counters         *decide.Counters   `json:"counters,omitempty"`
	Witnesses        []json.RawMessage  `json:"witnesses,omitempty"`
	Removed          []decide.WitnessID `json:"removed,omitempty"`
	Cases            []json.RawMessage  `json:"cases,omitempty"`
	RemovedCases     []ids.Incident     `json:"removed_cases,omitempty"`
	Inquiries        []json.RawMessage  `json:"inquiries,omitempty"`
	RemovedInquiries []decide.InquiryID `json:"removed_inquiries,omitempty"`
	Audit            []json.RawMessage  `json:"audit,omitempty"`
	RemovedAudit     []decide.AuditID   `json:"removed_audit,omitempty"`
	Holds            []json.RawMessage  `json:"holds,omitempty"`
	Registry         *registryEntry     `json:"registry,omitempty"`
}

type registryEntry struct {
	Time    time.Time         `json:"time"`
	Records []json.RawMessage `json:"records"`
}

// state is the Raft state machine: the latest record of each witness, case, inquiry and customer.
type state struct {
	mu           sync.Mutex
	term         ids.Term
	since        uint64
	bulletin     *message.Seal
	counters     decide.Counters
	witnesses    map[decide.WitnessID]json.RawMessage
	cases        map[ids.Incident]json.RawMessage
	inquiries    map[decide.InquiryID]json.RawMessage
	audit        map[decide.AuditID]json.RawMessage
	holds        map[ids.PoP]json.RawMessage
	customers    map[string]json.RawMessage
	registryTime time.Time
	err          error
}

func newState() *state {
	return &state{
		inquiries: map[decide.InquiryID]json.RawMessage{}, audit: map[decide.AuditID]json.RawMessage{}, holds: map[ids.PoP]json.RawMessage{},
		witnesses: map[decide.WitnessID]json.RawMessage{}, cases: map[ids.Incident]json.RawMessage{}, customers: map[string]json.RawMessage{},
	}
}

type applied struct {
	term ids.Term
	err  error
}

// Apply implements raft.FSM. After an entry that it cannot read it takes no more, and the log keeps them for a release that can.
func (s *state) Apply(log *raft.Log) any {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return applied{err: s.err}
	}
	e, err := parseEntry(log.Data)
	switch {
	case err != nil:
	case e.Term != 0 && e.Term != s.term:
		return applied{err: errDeposed}
	case e.Elected != 0 && s.since == 0:
		s.term, s.since = max(s.term+1, e.Elected), log.Term
	case e.Elected != 0:
		s.term++
	default:
		err = s.merge(e)
	}
	if errors.As(err, new(newerFormat)) {
		s.err = fmt.Errorf("log entry %d: %w", log.Index, err)
	} else if err != nil {
		s.err = fmt.Errorf("log entry %d is damaged: %w", log.Index, err)
	}
	return applied{s.term, s.err}
}

func parseEntry(encoded []byte) (e entry, err error) {
	// A field of another type does not stop the decoder, so the format is known even then.
	if err = json.Unmarshal(encoded, &e); e.Format > format {
		err = newerFormat(e.Format)
	}
	return e, err
}

func (s *state) merge(e entry) error {
	if e.Bulletin != nil {
		s.bulletin = e.Bulletin
	}
	if e.Counters != nil {
		s.counters = *e.Counters
	}
	if e.Registry != nil {
		s.registryTime = e.Registry.Time
		if err := update(s.customers, e.Registry.Records, nil); err != nil {
			return err
		}
	}
	return errors.Join(update(s.witnesses, e.Witnesses, e.Removed), update(s.cases, e.Cases, e.RemovedCases), update(s.inquiries, e.Inquiries, e.RemovedInquiries),
		update(s.audit, e.Audit, e.RemovedAudit), update(s.holds, e.Holds, nil))
}

func update[ID comparable](table map[ID]json.RawMessage, records []json.RawMessage, removed []ID) error {
	for _, record := range records {
		var key struct {
			ID ID `json:"id"`
		}
		if err := json.Unmarshal(record, &key); err != nil {
			return err
		}
		table[key.ID] = record
	}
	for _, id := range removed {
		delete(table, id)
	}
	return nil
}

func (s *state) fault() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// whole returns the state as one entry. Records are never changed in place, so it shares them.
func (s *state) whole() entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	whole := entry{header: header{Format: format, Term: s.term}, Since: s.since, Bulletin: s.bulletin, Counters: new(s.counters)}
	whole.Witnesses, whole.Cases = slices.Collect(maps.Values(s.witnesses)), slices.Collect(maps.Values(s.cases))
	whole.Inquiries = slices.Collect(maps.Values(s.inquiries))
	whole.Audit, whole.Holds = slices.Collect(maps.Values(s.audit)), slices.Collect(maps.Values(s.holds))
	if len(s.customers) > 0 {
		whole.Registry = &registryEntry{Time: s.registryTime, Records: slices.Collect(maps.Values(s.customers))}
	}
	return whole
}

// decode reads the records of a whole state.
func (e entry) decode() (c Contents, err error) {
	if e.Counters != nil {
		c.Counters = *e.Counters
	}
	if e.Registry != nil {
		c.Registry = registry.Change{Time: e.Registry.Time}
		err = decodeAll(e.Registry.Records, &c.Registry.Records)
	}
	err = errors.Join(err, decodeAll(e.Witnesses, &c.Witnesses), decodeAll(e.Cases, &c.Cases), decodeAll(e.Inquiries, &c.Inquiries),
		decodeAll(e.Audit, &c.Audit), decodeAll(e.Holds, &c.Holds))
	return c, err
}

// decodeAll uses every core, as a new leader serves nobody until it is done.
func decodeAll[Record any](encoded []json.RawMessage, into *[]Record) error {
	if len(encoded) == 0 {
		return nil
	}
	*into = make([]Record, len(encoded))
	var workers errgroup.Group
	for first, step := 0, runtime.GOMAXPROCS(0); first < step; first++ {
		workers.Go(func() (err error) {
			for i := first; i < len(encoded) && err == nil; i += step {
				err = json.Unmarshal(encoded[i], &(*into)[i])
			}
			return err
		})
	}
	return workers.Wait()
}

// Snapshot implements raft.FSM.
func (s *state) Snapshot() (raft.FSMSnapshot, error) { return snapshot(s.whole()), s.fault() }

// Restore implements raft.FSM.
func (s *state) Restore(from io.ReadCloser) error {
	encoded, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	e, err := parseEntry(encoded)
	s.mu.Lock()
	defer s.mu.Unlock()
	if errors.As(err, new(newerFormat)) {
		s.err = fmt.Errorf("snapshot: %w", err)
	}
	if err != nil {
		return err
	}
	clear(s.witnesses)
	clear(s.cases)
	clear(s.audit)
	clear(s.holds)
	clear(s.inquiries)
	clear(s.customers)
	s.term, s.since = e.Term, e.Since
	return s.merge(e)
}

type snapshot entry

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if err := json.NewEncoder(sink).Encode(entry(s)); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}
