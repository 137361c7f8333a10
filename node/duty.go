package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/textfile"
	"outrider/node/alone"
	"outrider/node/orderbook"
)

// duty is what the node has been ordered, and what it does and owes while it is alone.
type duty struct {
	mu    sync.Mutex
	book  *orderbook.Book
	pilot *alone.Pilot
	// serial is that of the bulletin that the book was last checked against.
	serial uint64
	// coordinator is empty while there is none; since is when that last changed.
	coordinator ids.PoP
	since       time.Time
	// cause is why the last try for a coordinator failed.
	cause string
	// told says that a coordinator or a person has spoken since the start.
	told bool

	// The diary has a lock of its own, as detection writes to it.
	diaryMu sync.Mutex
	diary   alone.Diary

	saveMu                sync.Mutex
	savedBook, savedDiary uint64
	savedActs             []message.Act
}

func withDuty[T any](d *duty, fn func() T) T {
	d.mu.Lock()
	defer d.mu.Unlock()
	return fn()
}

func (d *duty) withDiary(fn func(*alone.Diary)) {
	d.diaryMu.Lock()
	defer d.diaryMu.Unlock()
	fn(&d.diary)
}

// restoreDuty lets a node that restarts carry out its orders with no coordinator.
func (n *Node) restoreDuty() error {
	d, now := &n.duty, time.Now()
	d.book, d.pilot, d.since = orderbook.New(), alone.New(n.Identity.Name, now), now
	return errors.Join(
		n.restoreFile(orderbook.File, orderbook.ErrDamaged, func(text []byte) error {
			book, err := orderbook.Restore(now, n.Identity, text)
			if err == nil {
				d.book = book
				recheck(book, n.Identity)
			}
			return err
		}),
		n.restoreFile(alone.File, alone.ErrDamaged, func(text []byte) error { return alone.Restore(now, n.Identity, text, d.pilot, &d.diary) }),
	)
}

// maxStateFile is far above what the largest assignment comes to.
const maxStateFile = 256 << 20

func (n *Node) restoreFile(file string, damaged error, read func([]byte) error) error {
	name := n.statePath(file)
	text, err := textfile.ReadRaw(name, maxStateFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err = read(text); errors.Is(err, damaged) {
		n.log.Error("starting without "+name, "error", err, "kept_as", name+".damaged")
		return os.Rename(name, name+".damaged")
	} else if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// followBulletin needs mu.
func (d *duty) followBulletin(id *identity.Identity) {
	if serial := id.Serial(); serial != d.serial {
		d.serial = serial
		recheck(d.book, id)
	}
}

// recheck also forgets the term of another federation's leader, such as this box's own before it joined.
func recheck(book *orderbook.Book, id *identity.Identity) {
	book.Recheck(id, func(certificate []byte) bool {
		_, err := id.CheckCertificate(certificate)
		return err != nil
	})
}

// receive takes an assignment from the holder of a certificate, or says why that is no leader to listen to.
func (n *Node) receive(wire *api.Assignment, certificate []byte) (message.Assignment, error) {
	// The CA signed it, so it counts whoever brings it.
	if bulletin := wire.GetBulletin(); bulletin != nil {
		if _, err := n.Identity.Adopt(bulletin); err != nil {
			n.log.Warn("the coordinator's bulletin is refused", "error", err)
		}
	}
	leader, err := n.Identity.CheckCertificate(certificate)
	if err != nil {
		return message.Assignment{}, err
	}
	d := &n.duty
	d.mu.Lock()
	defer d.mu.Unlock()
	d.followBulletin(n.Identity)
	now := time.Now()
	a, err := d.book.Receive(now, n.Identity, wire, certificate)
	if err != nil {
		return a, err
	}
	if d.coordinator != leader.Name {
		d.coordinator, d.since, d.cause, d.told = leader.Name, now, "", true
	}
	if d.pilot.Heard(now) {
		d.withDiary(func(diary *alone.Diary) { diary.Delivered(now) })
	}
	if d.pilot.Owes() {
		n.uplink.startOver()
	}
	offer(n.unsaved, struct{}{})
	return a, nil
}

func (d *duty) loseCoordinator(cause string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cause = cause; d.coordinator != "" {
		d.coordinator, d.since = "", d.pilot.LastHeard()
	}
}

// handover returns what happened while there was no coordinator.
func (d *duty) handover() (h message.Handover, missed []message.AnyAlarm) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.withDiary(func(diary *alone.Diary) {
		if lost := diary.TakeLost(); lost > 0 {
			d.pilot.Note(message.Act{Time: time.Now(), What: fmt.Sprintf("forget %d alarms that came and went", lost), Why: fmt.Sprintf("a PoP keeps %d", alone.MaxEpisodes)})
		}
		missed = diary.Missed()
	})
	return d.pilot.Handover(), missed
}

// keepDuty writes the orders as soon as they change, and what waits for a coordinator once a second.
func (n *Node) keepDuty(ctx context.Context) error {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-n.unsaved:
			_ = n.saveOrders() // the disk has noted it
			continue
		case <-ticker.C:
		case <-ctx.Done():
		}
		_ = n.saveDuty()
	}
	_ = n.saveDuty()
	return nil
}

func (n *Node) saveDuty() error { return errors.Join(n.saveOrders(), n.saveHandover()) }

func (n *Node) saveOrders() (err error) {
	d := &n.duty
	d.saveMu.Lock()
	defer d.saveMu.Unlock()
	var text []byte
	version := withDuty(d, func() uint64 {
		if d.book.Version() != d.savedBook {
			text, err = d.book.Snapshot()
		}
		return d.book.Version()
	})
	if version == d.savedBook {
		return nil
	}
	// If a crash kept an order and lost its route alarm, the next hello would end the order.
	offer(n.routes.saveNow, struct{}{})
	if err = n.save(orderbook.File, text, err); err == nil {
		d.savedBook = version
	}
	return err
}

func (n *Node) saveHandover() error {
	d := &n.duty
	d.saveMu.Lock()
	defer d.saveMu.Unlock()
	var version uint64
	var missed []message.AnyAlarm
	acts := withDuty(d, d.pilot.Acts)
	d.withDiary(func(diary *alone.Diary) { version, missed = diary.Version(), diary.Missed() })
	if version == d.savedDiary && slices.Equal(acts, d.savedActs) && !n.disk.failing(alone.File) {
		return nil
	}
	text, err := alone.Encode(acts, missed)
	if err = n.save(alone.File, text, err); err == nil {
		d.savedDiary, d.savedActs = version, acts
	}
	return err
}
