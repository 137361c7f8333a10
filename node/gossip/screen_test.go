package gossip

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"math"
	"testing"
	"time"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/memberlist"

	"outrider/internal/identity/identitytest"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func encode(tb testing.TB, kind byte, values ...any) []byte {
	tb.Helper()
	out := bytes.NewBuffer([]byte{kind})
	for _, value := range values {
		must(tb, codec.NewEncoder(out, packetCodec).Encode(value))
	}
	return out.Bytes()
}

func TestOnlyRefutableClaimsAboutOthersPass(t *testing.T) {
	for _, c := range []struct {
		kind, becomes byte
		claim         claim
		passes        bool
	}{
		{deadMsg, suspectMsg, claim{Node: "b", Incarnation: 7}, true},
		{deadMsg, deadMsg, claim{Node: "sender", Incarnation: 7}, true},
		{deadMsg, suspectMsg, claim{Node: "b", Incarnation: math.MaxUint32}, false},
		{aliveMsg, aliveMsg, claim{Node: "b", Incarnation: maxAccused}, true},
		{aliveMsg, aliveMsg, claim{Node: "b", Incarnation: math.MaxUint32}, false},
		{9, 9, claim{}, false}, // compressed
	} {
		part := encode(t, c.kind, c.claim)
		if passes := screen("sender", part); passes != c.passes || part[0] != c.becomes {
			t.Errorf("%+v: passes %t as type %d", c, passes, part[0])
		}
	}
}

func TestAMemberCannotPutAnotherOutOrMoveIt(t *testing.T) {
	t.Parallel()
	_, a, b, c := trio(t)
	versions := memberlist.DefaultWANConfig().BuildVsnArray()
	state := encode(t, pushPullMsg, pushPullHeader{Nodes: 5, Join: true},
		claim{Name: "b", Incarnation: math.MaxUint32, State: memberlist.StateLeft, Vsn: versions},
		claim{Name: "b", Incarnation: 1000, State: memberlist.StateLeft, Vsn: versions},
		claim{Name: "b", Incarnation: 1001, Addr: c.id.Address.AsSlice(), Port: c.id.GossipPort, Vsn: versions},
		claim{Name: "stranger", Incarnation: 1, Addr: c.id.Address.AsSlice(), Port: c.id.GossipPort, Vsn: versions},
		claim{Name: "b", Vsn: []uint8{1}})
	for _, request := range [][]byte{state, encode(t, pushPullMsg, pushPullHeader{UserStateLen: maxState + 1})} {
		testenv.Eventually(t, func() error {
			conn, err := c.transport.dial(c.transport.directory.Load().byName["a"])
			if err != nil {
				return err
			}
			defer conn.Close()
			if _, err = conn.Write(request); err == nil {
				_, err = new(bytes.Buffer).ReadFrom(conn)
			}
			return err
		})
		testenv.Equal(t, a.Members(), 3)
	}
	testenv.Equal(t, a.list.NumMembers(), 3)
	testenv.Equal(t, a.Dropped()[message.Oversized], 1)
	a.Publish(a.alarm(1, true, 0))
	waitForAlarms(t, 1, b)
}

func TestAPingTellsTheSkew(t *testing.T) {
	a := open(t, identitytest.Federation(t, "a", "b")["a"])
	defer a.Close()
	payload, err := binary.Append(nil, binary.BigEndian, pulse{Clock: time.Now().Add(24 * time.Hour).UnixMilli()})
	must(t, err)
	delegate{a.Overlay}.NotifyPingComplete(&memberlist.Node{Name: "b"}, 2*time.Hour, payload)
	testenv.Equal(t, a.Skew()["b"].Round(time.Hour), 25*time.Hour)
}

func FuzzScreen(f *testing.F) {
	f.Add([]byte{compoundMsg, 2, 0, 1, 0, 2, aliveMsg, deadMsg, 0x80})
	f.Add(encode(f, pushPullMsg, pushPullHeader{Nodes: 1, UserStateLen: 1}, claim{Name: "b"}, 1))
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, part := range unpack(bytes.Clone(input)) {
			if screen("a", part) && (part[0] == compoundMsg || part[0] == userMsg) {
				t.Errorf("type %d passes", part[0])
			}
		}
		if _, frames, _ := screenStream("a", bufio.NewReader(bytes.NewReader(input))); len(frames) > len(input) {
			t.Errorf("%d bytes of frames", len(frames))
		}
	})
}
