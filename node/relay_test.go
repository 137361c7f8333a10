package node

import (
	"testing"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func TestAFloodDelaysNoOtherPoPsAlarm(t *testing.T) {
	r := newRelay()
	for range 2 * relayShare {
		r.put(message.Alarm{PoP: "liar"})
	}
	r.put(message.Alarm{PoP: "b"})
	var order []ids.PoP
	for alarm := r.take(); alarm != nil; alarm = r.take() {
		order = append(order, alarm.Head().Key.PoP)
	}
	testenv.Equal(t, order[:3], []ids.PoP{"liar", "b", "liar"})
	testenv.Equal(t, len(order), relayShare+1)
}
