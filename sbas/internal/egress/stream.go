package egress

import (
	"bufio"
	"context"
	"errors"
	"net"
	"time"
)

const (
	keepaliveInterval = 3 * time.Second
	silenceLimit      = 15 * time.Second
	bufferSize        = 64 << 10
	batchSize         = 4096
	// A sender gets through at most 250,000 records a second.
	timePerRecord = 4 * time.Microsecond
)

var errOverrun = errors.New("it reads too slowly")

// patient fails a read or write that makes no progress.
type patient struct{ net.Conn }

func (c patient) Read(b []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(silenceLimit))
	return c.Conn.Read(b)
}

func (c patient) Write(b []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(silenceLimit))
	return c.Conn.Write(b)
}

// Serve sends a snapshot and then the changes, until ctx ends or conn fails, and closes conn.
// It reads nothing but the greeting, and then calls prepare, which may wait for the offers to be filled.
func (o *Offers) Serve(ctx context.Context, conn net.Conn, prepare func(context.Context)) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	// We greet in any case, so that the other side can name a wrong version.
	if err := errors.Join(readGreeting(patient{conn}), writeGreeting(patient{conn})); err != nil {
		return err
	}
	prepare(ctx)
	snapshot, changes := o.subscribe()
	defer o.unsubscribe(changes)
	// After an error w takes nothing more, and Flush reports it.
	w := bufio.NewWriterSize(patient{conn}, bufferSize)
	send := func(u Update) bool {
		var now time.Time
		if u.Change != nil {
			now = time.Now()
		}
		_, err := w.Write(appendUpdate(w.AvailableBuffer(), u, now))
		return err == nil
	}
	snapshot.Ascend(func(r route) bool { return send(Update{Prefix: r.prefix, Offer: r.Offer}) })
	_ = w.WriteByte(byte(kindComplete))
	keepalive := time.NewTicker(keepaliveInterval)
	defer keepalive.Stop()
	for {
		if err := w.Flush(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-keepalive.C:
			_ = w.WriteByte(byte(kindKeepalive))
		case <-changes.wake:
			updates, overrun := o.take(changes)
			if overrun {
				return errOverrun
			}
			for _, u := range updates {
				send(u)
			}
		}
	}
}

// Follow reads what Serve sends, until ctx ends or something fails, and closes conn.
// apply hears whether the snapshot is complete, and must not keep the slice.
func Follow(ctx context.Context, conn net.Conn, apply func(updates []Update, complete bool) error) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := writeGreeting(patient{conn}); err != nil {
		return err
	}
	r := bufio.NewReaderSize(patient{conn}, bufferSize)
	if err := readGreeting(r); err != nil {
		return err
	}
	var (
		batch    []Update
		complete bool
	)
	for {
		began, records := time.Now(), 0
		for batch = batch[:0]; records == 0 || records < batchSize && r.Buffered() > 0; records++ {
			kind, update, err := readRecord(r, time.Now)
			if err != nil {
				return err
			}
			if complete = complete || kind == kindComplete; kind > kindComplete {
				batch = append(batch, update)
			}
		}
		if err := apply(batch, complete); err != nil {
			return err
		}
		time.Sleep(time.Duration(records)*timePerRecord - time.Since(began))
	}
}
