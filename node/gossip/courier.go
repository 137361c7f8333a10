package gossip

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"

	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	fanout = 4
	// relays is how many PoPs get from us what others have signed and no datagram took.
	relays = 2
	// maxErrands bounds the calls, and apart from them the deliveries, that are under way.
	maxErrands = 16
	// Members that are missing are called again after a wait that grows between these.
	firstRetry, lastRetry = 250 * time.Millisecond, 4 * time.Second
	// restFactor keeps push/pull with one PoP to a part of the time, even if the boards never agree.
	restFactor = 10
)

// deadline is when something may be tried again.
type deadline struct {
	at   time.Time
	wait time.Duration
}

func (d *deadline) after(err error, rest time.Duration) {
	if err == nil {
		*d = deadline{at: time.Now().Add(rest)}
		return
	}
	d.wait = min(max(2*d.wait, firstRetry), lastRetry)
	d.at = time.Now().Add(d.wait)
}

// spread queues a frame for the datagrams. If they have no room, it returns the frame's number as a parcel.
func (o *Overlay) spread(key message.AlarmKey, f frame) (parcel uint64) {
	b := broadcast{key: key, frame: f, left: o.transmissions}
	if key == (message.AlarmKey{PoP: key.PoP}) {
		b.left = relays // a roll, which its PoP has sent to all
	}
	if o.queue.add(b) {
		return 0
	}
	return o.nextParcel()
}

func (o *Overlay) nextParcel() uint64 {
	o.parcels++
	return o.parcels
}

// collect returns the bulletin, if asked, and the wanted PoPs' frames from a parcel number on.
func (o *Overlay) collect(withBulletin bool, from uint64, wanted func(ids.PoP) bool) (frames []byte) {
	if bulletin := o.id.Bulletin(); withBulletin && bulletin != nil {
		frames = bulletinFrame(bulletin)
	}
	var shares [][]frame
	now := time.Now()
	o.mu.Lock()
	for pop, s := range o.shares {
		if wanted(pop) {
			shares = append(shares, s.frames(now, from))
		}
	}
	o.mu.Unlock()
	return interleave(frames, shares, maxState)
}

// dispatch sends the roll when it is due, the parcels and a new bulletin, and calls those who are missing or differ.
func (o *Overlay) dispatch(now time.Time) {
	ring := o.transport.directory.Load().ring
	o.mu.Lock()
	small := o.callRoll(now)
	o.parcelsOffered = o.parcels
	present := 0
	for _, c := range ring {
		if o.isAlive(c.name) {
			present++
			o.sendParcels(now, c, present <= relays)
		}
	}
	// The first answer names all who are alive, so the rest need no call.
	calls := min(maxErrands-o.calls, 2)
	for _, i := range rand.Perm(len(ring)) {
		if c := ring[i]; calls > 0 && !c.calling && !now.Before(c.callAt.at) && (c.differs || !o.isAlive(c.name)) {
			calls--
			o.call(c)
		}
	}
	o.mu.Unlock()
	if small != nil {
		for _, c := range ring {
			o.sendDatagram(c, small)
		}
	}
}

// broadcast sends a round of datagrams of its own. Memberlist gives ours only the room that its
// news of members leaves, which is none after a mass join or under a stream of false suspicions.
func (o *Overlay) broadcast() {
	ring, sent := o.transport.directory.Load().ring, 0
	for _, i := range rand.Perm(len(ring)) {
		if !o.isAlive(ring[i].name) {
			continue
		}
		frames := o.queue.take(0, maxPacket-1)
		if len(frames) == 0 {
			return
		}
		o.sendDatagram(ring[i], slices.Concat(frames...))
		if sent++; sent == fanout {
			return
		}
	}
}

func (o *Overlay) sendDatagram(c *contact, frames []byte) {
	_, _ = o.transport.WriteToAddress(append([]byte{userMsg}, frames...), memberlist.Address{Name: string(c.name)}) // like any loss
}

func (o *Overlay) sendParcels(now time.Time, c *contact, relay bool) {
	from, upTo, serial, tell := c.delivered+1, o.parcels, o.serial, c.toldSerial != o.serial
	if c.sending || o.deliveries >= maxErrands || now.Before(c.sendAt.at) || from > upTo && !tell {
		return
	}
	c.sending = true
	o.deliveries++
	o.errands.Go(func() {
		var err error
		if frames := o.collect(tell, from, func(pop ids.PoP) bool { return pop == o.id.Name || relay && pop != c.name }); len(frames) > 0 {
			err = o.transport.deliver(c, frames)
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		o.deliveries--
		c.sending = false
		if c.sendAt.after(err, firstRetry); err == nil {
			c.delivered, c.toldSerial = upTo, serial
		}
		o.wake()
	})
}

func (o *Overlay) call(c *contact) {
	c.calling, c.differs = true, false
	o.calls++
	o.errands.Go(func() {
		began, missing := time.Now(), !o.isAlive(c.name)
		_, err := o.list.Join([]string{string(c.name) + "/" + c.member.GossipAddr().String()})
		if err == nil && missing {
			o.log.Info("gossip reaches PoP", "pop", c.name)
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		o.calls--
		c.calling = false
		c.callAt.after(err, min(firstRetry+restFactor*time.Since(began), 10*time.Second))
	})
}

// wake brings the next dispatch forward.
func (o *Overlay) wake() {
	select {
	case o.woken <- struct{}{}:
	default:
	}
}
