package rtr

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"time"

	"outrider/internal/rpki"
)

// bounds limit a cache that never stops talking.
type bounds struct {
	// records is for one answer, and for the set that all of them add up to.
	records int
	// answerTime is for a whole answer.
	answerTime time.Duration
}

// session is one connection to a cache.
type session struct {
	conn     net.Conn
	in       *bufio.Reader
	patience time.Duration
	bounds
	version uint8
	// agreed says that the cache has answered in version.
	agreed bool
	timers timers

	// set is the cache's data at serial, or nil. It shares vrps, which therefore never changes.
	set    *rpki.Set
	vrps   []rpki.VRP
	id     uint16
	serial uint32
	// outdated says that a newer serial was announced during the last answer.
	outdated bool
}

var errReset = errors.New("the cache cannot answer")

// sync brings set up to date, or leaves it as it was.
func (s *session) sync() error {
	err := s.query()
	if errors.Is(err, errReset) && s.set != nil {
		s.set, s.vrps = nil, nil
		err = s.query()
	}
	if r, ok := errors.AsType[report](err); ok && r.code == codeNoData || err == nil && len(s.vrps) == 0 {
		return ErrNoData
	}
	return err
}

func (s *session) send(p pdu) error {
	_ = s.conn.SetWriteDeadline(time.Now().Add(s.patience)) // a closed connection fails the write too
	_, err := s.conn.Write(p.encode())
	return err
}

// next turns an error report into an error, and settles the version.
func (s *session) next() (pdu, error) {
	_ = s.conn.SetReadDeadline(time.Now().Add(s.patience))
	p, err := readPDU(s.in)
	switch {
	case err != nil:
		return p, err
	case p.kind == errorReport:
		return p, p.report()
	case !s.agreed && p.kind == serialNotify: // to be ignored, whatever its version
	case !s.agreed && p.version <= s.version:
		s.version, s.agreed = p.version, true
	case p.version != s.version:
		return p, violationf(codeVersionChanged, "version %d in a session of version %d", p.version, s.version)
	}
	return p, nil
}

func (s *session) query() error {
	query := pdu{version: s.version, kind: resetQuery}
	if s.set != nil {
		query = pdu{version: s.version, kind: serialQuery, field: s.id, body: be.AppendUint32(nil, s.serial)}
	}
	if err := s.send(query); err != nil {
		return err
	}
	var (
		a        *answer
		notified []byte
	)
	for began := time.Now(); ; {
		p, err := s.next()
		switch {
		case err != nil:
		case time.Since(began) > s.answerTime:
			err = fmt.Errorf("its answer takes more than %s, which is the limit", s.answerTime)
		case p.kind == serialNotify:
			notified = slices.Clone(p.body[:4])
		case a == nil && p.kind == cacheReset:
			err = errReset
		case a == nil && p.kind == cacheResponse && (s.set == nil || p.field == s.id):
			s.id, a = p.field, &answer{incremental: s.set != nil, changes: map[rpki.VRP]change{}}
		case a != nil && (p.kind == ipv4Prefix || p.kind == ipv6Prefix):
			err = a.add(p, s.records)
		case a != nil && p.kind == routerKey: // for BGPsec
		case a != nil && p.kind == endOfData && p.field == s.id:
			s.outdated = notified != nil && be.Uint32(notified) != be.Uint32(p.body)
			return s.commit(a, p)
		default:
			err = violationf(codeCorrupt, "a PDU of type %d and session %d out of turn", p.kind, p.field)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) commit(a *answer, end pdu) error {
	if s.set == nil || len(a.changes) > 0 {
		vrps, err := a.applyTo(s.vrps)
		if err != nil {
			return err
		} else if len(vrps) > s.records {
			return violationf(codeCorrupt, "more than %d VRPs in all", s.records)
		}
		s.vrps, s.set = vrps, rpki.NewSet(vrps)
	}
	s.serial, s.timers = be.Uint32(end.body), end.timers()
	return nil
}

// wait returns when the cache has news, or after d.
func (s *session) wait(d time.Duration) error {
	if s.outdated {
		s.outdated = false
		return nil
	}
	_ = s.conn.SetReadDeadline(time.Now().Add(d))
	if _, err := s.in.Peek(1); errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	p, err := s.next()
	if err == nil && p.kind != serialNotify {
		return violationf(codeCorrupt, "a PDU of type %d unasked", p.kind)
	}
	return err
}

// answer gathers the records between a Cache Response and its End of Data.
type answer struct {
	incremental bool
	records     int
	// A whole set goes in a slice, which is much smaller than a map.
	whole   []rpki.VRP
	changes map[rpki.VRP]change
}

// change is the sum of the records about one VRP.
type change struct{ heldBefore, heldAfter bool }

func (a *answer) add(p pdu, maxRecords int) error {
	vrp, announced, err := p.vrp()
	switch a.records++; {
	case err != nil:
		return err
	case a.records > maxRecords:
		return violationf(codeCorrupt, "more than %d records", maxRecords)
	case a.incremental:
		c, seen := a.changes[vrp]
		a.changes[vrp] = change{heldBefore: c.heldBefore || !seen && !announced, heldAfter: announced}
	case announced:
		a.whole = append(a.whole, vrp)
	default:
		return unknownWithdrawal(vrp)
	}
	return nil
}

func unknownWithdrawal(vrp rpki.VRP) error {
	return violationf(codeUnknownWithdrawal, "a withdrawal of %s of %s, which it never announced", vrp.Prefix, vrp.AS)
}

// applyTo leaves old alone. It lets a repeated announcement pass, which harms nothing.
func (a *answer) applyTo(old []rpki.VRP) ([]rpki.VRP, error) {
	vrps := a.whole
	if a.incremental {
		vrps = make([]rpki.VRP, 0, len(old)+len(a.changes))
	}
	unmatched := maps.Clone(a.changes)
	for _, vrp := range old {
		c, changed := a.changes[vrp]
		if changed {
			delete(unmatched, vrp)
		}
		if !changed || c.heldAfter {
			vrps = append(vrps, vrp)
		}
	}
	for vrp, c := range unmatched {
		if c.heldBefore {
			return nil, unknownWithdrawal(vrp)
		} else if c.heldAfter {
			vrps = append(vrps, vrp)
		}
	}
	slices.SortFunc(vrps, func(a, b rpki.VRP) int {
		return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.AS, b.AS), cmp.Compare(a.MaxLength, b.MaxLength))
	})
	return slices.Compact(vrps), nil
}
