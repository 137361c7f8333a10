package session

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"go.uber.org/goleak"

	"outrider/internal/config"
	"outrider/internal/testenv"
	"outrider/node/feed/feedtest"
	"outrider/node/feed/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func listen(t *testing.T, router string, tune func(*speaker)) (sink *feedtest.Sink, stop func()) {
	s := New(config.BGP{
		Listen: netip.MustParseAddrPort("127.0.0.1:0"), AS: 4200000000,
		Routers: []config.Router{{Address: netip.MustParseAddr(router), AS: 64500}},
	}).(*speaker)
	if tune != nil {
		tune(s)
	}
	sink = &feedtest.Sink{}
	return sink, testenv.Background(t, func(ctx context.Context) error { return s.Run(ctx, sink) })
}

// open is from a router with no capabilities: IPv4 only, and 2-byte AS numbers.
func open(version, as, hold int) []byte {
	return wire.Message(wire.TypeOpen, feedtest.Hex(fmt.Sprintf("%02x %04x %04x 7f000001 00", version, as, hold)))
}

func announce(routes string) []byte {
	return wire.Message(wire.TypeUpdate, feedtest.UpdateBody("", "4002 04 0201 fbf4", routes))
}

var (
	hello     = open(4, 64500, 0)
	keepalive = wire.Message(wire.TypeKeepalive, nil)
	endOfRIB  = wire.Message(wire.TypeUpdate, make([]byte, 4))
)

const eight, nine, gotNine = "18 c61208", "18 c61209", "A 127.0.0.1 AS64500 198.18.9.0/24 64500"

func expectNotification(t *testing.T, conn net.Conn, body string) {
	t.Helper()
	_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
	if got, err := io.ReadAll(conn); !bytes.HasSuffix(got, wire.Message(wire.TypeNotification, []byte(body))) {
		t.Errorf("got %x and %v, want the notification %x", got, err, body)
	}
}

func TestFaultsEndTheSessionAndSayWhy(t *testing.T) {
	for cause, c := range map[string]struct {
		messages     [][]byte
		notification string
	}{
		"is AS64501, but the config has AS64500": {[][]byte{open(4, 64501, 0)}, badPeerAS},
		"version 3":                              {[][]byte{open(3, 64500, 0)}, badVersion},
		"hold time of 2s":                        {[][]byte{open(4, 64500, 2)}, badHoldTime},
		"malformed OPEN":                         {[][]byte{wire.Message(wire.TypeOpen, nil)}, badOpen},
		"before the session was open":            {[][]byte{hello, announce(eight)}, outOfSequence},
		"no BGP marker":                          {[][]byte{hello, keepalive, bytes.Repeat([]byte("garbage"), 9)}, badHeader},
		"sent nothing for 3s":                    {[][]byte{open(4, 64500, 3), keepalive, announce(eight)[:25]}, holdExpired},
	} {
		t.Run(cause, func(t *testing.T) {
			sink, _ := listen(t, "127.0.0.1", nil)
			expectNotification(t, sink.Send(t, c.messages...), c.notification)
			sink.Await(t, 1, "^down: .*"+cause)
			testenv.Equal(t, len(sink.Updates()), 0)
		})
	}
}

func TestStrangersAndMutesAreTurnedAway(t *testing.T) {
	sink, _ := listen(t, "198.19.0.1", nil)
	sink.Send(t, hello)
	sink.Await(t, 1, "^skipped: refused .* 127.0.0.1: .*routers")

	sink, _ = listen(t, "127.0.0.1", func(s *speaker) { s.openPatience = time.Millisecond })
	expectNotification(t, sink.Send(t), holdExpired)
}

func TestAMalformedUpdateIsSkipped(t *testing.T) {
	sink, stop := listen(t, "127.0.0.1", nil)
	conn := sink.Send(t, hello, keepalive, announce("ff"), keepalive, announce(nine))
	sink.Await(t, 1, gotNine)
	testenv.Equal(t, sink.Events("^(up|alive|skipped)"), []string{"up", "skipped: UPDATE from 127.0.0.1: prefix of length 255 cut short", "alive"})
	stop()
	expectNotification(t, conn, shuttingDown)
}

func TestANewSessionReplacesAForgottenOne(t *testing.T) {
	sink, _ := listen(t, "127.0.0.1", nil)
	old := sink.Send(t, hello, keepalive, announce(eight+nine), endOfRIB)
	sink.Await(t, 1, "^F")
	sink.Send(t, hello, keepalive, announce(nine), endOfRIB)
	sink.Await(t, 2, "^F")
	expectNotification(t, old, replaced)
	testenv.Equal(t, sink.Routes(), []string{gotNine})
	testenv.Equal(t, sink.Events("^(up|down: BGP)"), []string{"up"})
}

func TestATableWithoutEndOfRIBEndsInTime(t *testing.T) {
	sink, _ := listen(t, "127.0.0.1", func(s *speaker) { s.tablePatience = -1 })
	sink.Send(t, hello, keepalive, keepalive, keepalive, announce(nine))
	sink.Await(t, 1, gotNine)
	testenv.Equal(t, sink.Updates(), []string{"F 127.0.0.1 AS64500", gotNine})
}
