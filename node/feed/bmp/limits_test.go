package bmp

import (
	"net"
	"testing"
	"time"

	"outrider/internal/testenv"
	"outrider/node/feed/feedtest"
)

func TestASilentConnectionLosesItsPlace(t *testing.T) {
	ours, theirs := net.Pipe()
	defer theirs.Close()
	s := &station{patience: time.Millisecond}
	testenv.WantError(t, s.serve(ours, &feedtest.Sink{}), "no first message within 1ms")
}
