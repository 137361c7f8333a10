package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"outrider/coord/decide"
	"outrider/internal/ids"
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
		return fmt.Errorf("it has format %d, and this Outrider reads up to %d; upgrade it", found, format)
	}
	return err
}

// entry is decide.Changes, a registry.Change or both, with the records left encoded. A snapshot is one entry that holds all.
type entry struct {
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

// Apply implements raft.FSM.
func (s *state) Apply(log *raft.Log) any {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.merge(log.Data); err != nil && s.err == nil {
		s.err = fmt.Errorf("log entry %d is damaged: %w", log.Index, err)
	}
	return nil
}

func (s *state) merge(encoded []byte) error {
	var e entry
	if err := json.Unmarshal(encoded, &e); err != nil {
		return err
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

func (s *state) encode() ([]byte, error) {
	s.mu.Lock()
	whole := entry{Counters: new(s.counters), Witnesses: slices.Collect(maps.Values(s.witnesses)), Cases: slices.Collect(maps.Values(s.cases))}
	whole.Inquiries = slices.Collect(maps.Values(s.inquiries))
	whole.Audit, whole.Holds = slices.Collect(maps.Values(s.audit)), slices.Collect(maps.Values(s.holds))
	if len(s.customers) > 0 {
		whole.Registry = &registryEntry{Time: s.registryTime, Records: slices.Collect(maps.Values(s.customers))}
	}
	s.mu.Unlock()
	return json.Marshal(whole)
}

// Snapshot implements raft.FSM.
func (s *state) Snapshot() (raft.FSMSnapshot, error) {
	encoded, err := s.encode()
	return snapshot(encoded), err
}

// Restore implements raft.FSM.
func (s *state) Restore(from io.ReadCloser) error {
	encoded, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.witnesses)
	clear(s.cases)
	clear(s.audit)
	clear(s.holds)
	clear(s.inquiries)
	clear(s.customers)
	return s.merge(encoded)
}

type snapshot []byte

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	if _, err := sink.Write(s); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}
