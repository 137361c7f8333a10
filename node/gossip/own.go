package gossip

import (
	"bytes"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/message"
)

// firstRoll leaves a node time to publish the alarms that it restores.
const firstRoll, rollInterval = 5 * time.Second, time.Minute

// Publish spreads one of this PoP's alarms, which stands until another with its key is published. It never waits.
func (o *Overlay) Publish(a message.AnyAlarm) {
	now, p := time.Now(), postingOf(a)
	if p.head.Key.PoP != o.id.Name {
		o.drops.count(message.Forged, o.id.Name)
		return
	} else if len(p.frame) > maxAlarm {
		o.drops.count(message.Oversized, o.id.Name)
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	own := o.shares[o.id.Name]
	old := own.postings[p.head.Key]
	// Others would refuse it for its date, so a roll has to go ahead of it.
	needsRoll := !timely(now, p.head.Time) || !p.head.Time.After(own.roll.time) || old != nil && old.head.Time.After(p.head.Time)
	o.outlast(now, p.head.Time)
	p.posted, p.published = now, true
	own.post(p)
	if needsRoll {
		o.rollDue, p.parcel = now, o.nextParcel()
	} else {
		p.parcel = o.spread(p.head.Key, p.frame)
	}
}

func postingOf(a message.AnyAlarm) *posting {
	head := a.Head()
	return &posting{alarm: a, head: head, digest: digestOf(head.Seal.Payload), frame: alarmFrame(head.Seal.Proto())}
}

// outlast makes the next roll later than something that this PoP has signed.
func (o *Overlay) outlast(now, signed time.Time) {
	if signed.After(o.lastSigned) && timely(now, signed) {
		o.lastSigned = signed
	}
}

// callRoll signs a roll if one is due, and returns it if it fits a datagram.
func (o *Overlay) callRoll(now time.Time) frame {
	if now.Before(o.rollDue) {
		return nil
	}
	if !timely(now, o.lastSigned) {
		o.lastSigned = time.Time{}
	}
	o.lastSigned, o.rollDue = message.After(o.lastSigned, now), now.Add(rollInterval)
	wire := &api.Roll{Pop: string(o.id.Name), Time: timestamppb.New(o.lastSigned)}
	own := o.shares[o.id.Name]
	for _, p := range own.postings {
		if p.published && p.head.Raised {
			wire.Standing = append(wire.Standing, uint64(p.digest))
		}
	}
	signed := &api.Signed{}
	signed.Payload, _ = proto.Marshal(wire) // its one string is a checked name
	signed.Certificate, signed.Signature = o.id.Sign(signedContent(wire, signed.GetPayload()))
	own.roll = rollOf(now, wire, signed)
	o.signAgain(own, signed.GetCertificate())
	if len(own.roll.frame) <= maxBroadcast && o.parcels == o.parcelsOffered {
		return own.roll.frame
	}
	own.roll.parcel = o.nextParcel()
	return nil
}

// signAgain renews the seals of standing alarms, which may outlive the certificate that they were raised under.
func (o *Overlay) signAgain(own *share, certificate []byte) {
	for _, p := range own.postings {
		if seal := &p.head.Seal; p.published && p.head.Raised && !bytes.Equal(seal.Certificate, certificate) {
			seal.Certificate, seal.Signature = o.id.Sign(signedContent(&api.Alarm{}, seal.Payload))
			own.count(p, -1)
			p.frame, p.parcel = alarmFrame(seal.Proto()), o.nextParcel()
			own.count(p, 1)
		}
	}
}

func rollOf(now time.Time, wire *api.Roll, signed *api.Signed) roll {
	r := roll{
		time: wire.GetTime().AsTime(), posted: now, certificate: signed.GetCertificate(), frame: rollFrame(signed),
		standing: make(map[digest]bool, len(wire.GetStanding())),
	}
	for _, d := range wire.GetStanding() {
		r.standing[digest(d)] = true
	}
	return r
}
