package gossip

import (
	"bytes"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// delivery says how frames came.
type delivery struct {
	from *peer
	// state is set for push/pull, in which an honest member hands over all that it has, however old.
	state bool
}

// receive takes frames until they end or their sender has cost too much.
func (o *Overlay) receive(d delivery, frames []byte) {
	for len(frames) > 0 {
		wire, size := protowire.ConsumeBytes(frames)
		if !d.from.work.AllowN(time.Now(), max(size, leastWork)) || d.from.faults.Tokens() < 1 {
			o.drops.count(message.Flood, d.from.name)
			return
		}
		var g api.Gossip
		if size < 0 || proto.Unmarshal(wire, &g) != nil {
			o.drops.count(d.from.blame(nil), d.from.name)
			return
		}
		frames = frames[size:]
		verdict := known
		switch content := g.GetContent().(type) {
		case *api.Gossip_Alarm:
			verdict = o.receiveAlarm(d, content.Alarm)
		case *api.Gossip_Roll:
			verdict = o.receiveRoll(d, content.Roll)
		case *api.Gossip_Bulletin:
			verdict = o.receiveBulletin(d, content.Bulletin)
		}
		if verdict != known && verdict != fresh && (verdict != message.Replayed || !d.state) {
			o.drops.count(verdict, d.from.name)
		}
	}
}

// blame charges a sender for what no honest member passes on.
func (p *peer) blame(err error) message.Drop {
	p.faults.Allow()
	if errors.Is(err, identity.ErrRevoked) {
		return message.Revoked
	}
	return message.Forged
}

// claimed is a verifier that believes the name in a message, to read it before its signature is paid for.
type claimed ids.PoP

func (c claimed) Verify(_, _, _ []byte) (identity.Subject, error) {
	return identity.Subject{Name: ids.PoP(c), PoP: true}, nil
}

// outsider is the verdict on a message in the name of one who is not a PoP. An honest sender may have another bulletin than ours.
func (o *Overlay) outsider(signed *api.Signed, from *peer) message.Drop {
	if from.doubts.Allow() {
		if _, err := o.id.CheckCertificate(signed.GetCertificate()); errors.Is(err, identity.ErrRevoked) {
			return message.Revoked
		}
		return message.Forged
	}
	return message.Flood
}

func (o *Overlay) receiveAlarm(d delivery, signed *api.Signed) message.Drop {
	var wire api.Alarm
	if proto.Size(signed) > maxAlarm {
		return message.Oversized
	} else if proto.Unmarshal(signed.GetPayload(), &wire) != nil {
		return d.from.blame(nil)
	}
	pop, sum := ids.PoP(wire.GetPop()), digestOf(signed.GetPayload())
	o.mu.Lock()
	s := o.shares[pop]
	var same *posting
	if s != nil {
		same = s.byDigest[sum]
	}
	renewed := same != nil && pop == d.from.name && !bytes.Equal(same.head.Seal.Certificate, signed.GetCertificate())
	o.mu.Unlock()
	if s == nil {
		return o.outsider(signed, d.from)
	} else if same != nil && !renewed {
		return known
	}
	alarm, err := message.OpenAlarm(claimed(pop), signed)
	if err != nil {
		// It may be of a kind that a later release has added, so its carrier is not to blame.
		return message.Forged
	}
	p := postingOf(alarm)
	judge := func(now time.Time) message.Drop {
		if renewed && s.byDigest[sum] != nil && s.allowance.TokensAt(now) >= float64(p.cost()) {
			return fresh
		}
		return o.judge(now, s, p)
	}
	verdict := o.admit(d, pop, signedContent(&wire, signed.GetPayload()), signed, judge, func(now time.Time) {
		s.allowance.AllowN(now, p.cost())
		p.posted = now
		s.post(p)
		if pop == o.id.Name {
			o.outlast(now, p.head.Time)
		} else if !renewed {
			p.parcel = o.spread(p.head.Key, p.frame)
		}
	})
	if verdict == fresh && !renewed {
		o.heard(alarm)
	}
	return verdict
}

// judge keeps what this process has published from being replaced by what its PoP said before a restart.
func (o *Overlay) judge(now time.Time, s *share, p *posting) message.Drop {
	verdict := s.judge(now, p)
	if old := s.postings[p.head.Key]; verdict == fresh && old != nil && old.published {
		return known
	}
	return verdict
}

// admit checks the signature of what judge takes for news, and then has it posted.
func (o *Overlay) admit(d delivery, pop ids.PoP, content []byte, signed *api.Signed, judge func(time.Time) message.Drop, post func(time.Time)) message.Drop {
	o.mu.Lock()
	verdict := judge(time.Now())
	o.mu.Unlock()
	if verdict != fresh {
		return verdict
	}
	signer, err := o.id.Verify(content, signed.GetCertificate(), signed.GetSignature())
	if err != nil || !signer.PoP || signer.Name != pop {
		return d.from.blame(err)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	if verdict = judge(now); verdict == fresh {
		post(now)
	}
	return verdict
}

func (o *Overlay) receiveRoll(d delivery, signed *api.Signed) message.Drop {
	var wire api.Roll
	if len(signed.GetPayload()) > 8*maxStanding+1024 {
		return message.Oversized
	} else if proto.Unmarshal(signed.GetPayload(), &wire) != nil {
		return d.from.blame(nil)
	}
	pop, dated, cost := ids.PoP(wire.GetPop()), wire.GetTime().AsTime(), rollCost+len(signed.GetPayload())>>10
	o.mu.Lock()
	s := o.shares[pop]
	o.mu.Unlock()
	if s == nil {
		return o.outsider(signed, d.from)
	}
	judge := func(now time.Time) message.Drop {
		switch {
		case !timely(now, dated):
			return message.Stale
		case timely(now, s.roll.time) && !dated.After(s.roll.time), pop == o.id.Name && !dated.After(o.lastSigned):
			return known
		case s.allowance.TokensAt(now) < float64(cost):
			return message.Flood
		}
		return fresh
	}
	return o.admit(d, pop, signedContent(&wire, signed.GetPayload()), signed, judge, func(now time.Time) {
		s.allowance.AllowN(now, cost)
		if pop == o.id.Name {
			// It is from before a restart. If the clock has gone back since, it would end all that we raise.
			o.outlast(now, dated)
			if !s.roll.time.IsZero() || dated.After(now) {
				o.rollDue = now
			}
			return
		}
		s.roll = rollOf(now, &wire, signed)
		s.sweep(now)
		s.roll.parcel = o.spread(message.AlarmKey{PoP: pop}, s.roll.frame)
	})
}

func (o *Overlay) receiveBulletin(d delivery, signed *api.Signed) message.Drop {
	if bytes.Equal(signed.GetPayload(), o.id.Bulletin().GetPayload()) || !d.from.bulletins.Allow() {
		return known
	}
	if _, err := o.id.Adopt(bare(signed)); err != nil {
		o.log.Debug("bulletin not adopted", "from", d.from.name, "error", err)
		return d.from.blame(err)
	}
	// The frames behind it may be of a PoP that it adds.
	o.follow(time.Now())
	return known
}

// drops counts what was dropped, by cause.
type drops struct {
	log    *slog.Logger
	mu     sync.Mutex
	counts map[message.Drop]uint64
}

func (d *drops) count(cause message.Drop, from ids.PoP) {
	d.mu.Lock()
	d.counts[cause]++
	count := d.counts[cause]
	d.mu.Unlock()
	// Logging at powers of two keeps a flood out of the log.
	if count&(count-1) == 0 {
		d.log.Warn("dropped gossip", "cause", cause, "from", from, "dropped", count)
	}
}

// Dropped counts the messages that were refused, by cause. Ordinary duplicates are not among them.
func (o *Overlay) Dropped() map[message.Drop]uint64 {
	o.drops.mu.Lock()
	defer o.drops.mu.Unlock()
	return maps.Clone(o.drops.counts)
}
