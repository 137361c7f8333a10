package gossip

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/memberlist"

	"outrider/internal/ids"
)

// Memberlist trusts whoever may speak to it: it believes any report of a death, and allocates
// what a header asks for. So its messages are screened. These are the types of its net.go.
const (
	pingMsg, indirectPingMsg, ackMsg, suspectMsg, aliveMsg, deadMsg = 0, 1, 2, 3, 4, 5
	pushPullMsg, compoundMsg, userMsg, nackMsg, checksumMsg         = 6, 7, 8, 11, 12
)

const (
	// A member refutes a claim with a higher incarnation, so there must always be one.
	maxAccused, maxVouched = 1 << 30, 1 << 31
	maxNodes               = 512
	versionFields          = 6
)

var errOversized = errors.New("the push/pull state is too large")

// claim is what is said about a member, in a packet (Node) or in a push/pull (Name).
type claim struct {
	Node, Name  string
	Addr        []byte
	Port        uint16
	Incarnation uint32
	State       memberlist.NodeStateType
	Vsn         []uint8
}

type pushPullHeader struct {
	Nodes, UserStateLen int
	Join                bool
}

// ping also holds an ack.
type ping struct {
	SeqNo uint32
	Node  string
}

func msgpack() *codec.MsgpackHandle {
	var handle codec.MsgpackHandle
	handle.MaxInitLen = 4096
	return &handle
}

var packetCodec = msgpack()

// unpack returns a packet's messages, none of them empty.
func unpack(packet []byte) (parts [][]byte) {
	if len(packet) > 5 && packet[0] == checksumMsg {
		packet = packet[5:]
	}
	if len(packet) < 2 {
		return nil
	} else if packet[0] != compoundMsg {
		return [][]byte{packet}
	}
	end := 2 + 2*int(packet[1])
	for at := 2; at < 2+2*int(packet[1]) && end <= len(packet); at += 2 {
		start := end
		if end += int(binary.BigEndian.Uint16(packet[at:])); start < end && end <= len(packet) {
			parts = append(parts, packet[start:end])
		}
	}
	return parts
}

// screen says whether memberlist may see a message. It turns the report of another's death into a suspicion.
func screen(from ids.PoP, part []byte) bool {
	switch part[0] {
	case pingMsg, indirectPingMsg, ackMsg, nackMsg:
		return true
	case suspectMsg, aliveMsg, deadMsg:
		var c claim
		if codec.NewDecoderBytes(part[1:], packetCodec).Decode(&c) != nil {
			return false
		}
		if part[0] == deadMsg && c.Node != string(from) {
			part[0] = suspectMsg
		}
		return c.Node == string(from) || c.refutable(part[0] == aliveMsg)
	}
	return false
}

func (c claim) refutable(alive bool) bool {
	return c.Incarnation < maxAccused || alive && c.Incarnation < maxVouched
}

// screenStream reads a stream's message. It returns what memberlist may see, and apart from that the frames.
func screenStream(from ids.PoP, wire *bufio.Reader) (screened, frames []byte, err error) {
	kind, err := wire.ReadByte()
	if err != nil {
		return nil, nil, err
	}
	out := bytes.NewBuffer([]byte{kind})
	decoder, encoder := codec.NewDecoder(wire, packetCodec), codec.NewEncoder(out, packetCodec)
	if kind == pingMsg || kind == ackMsg {
		var p ping
		err := errors.Join(decoder.Decode(&p), encoder.Encode(&p))
		return out.Bytes(), nil, err
	} else if kind != pushPullMsg {
		return nil, nil, fmt.Errorf("a stream of type %d", kind)
	}
	var header pushPullHeader
	if err := decoder.Decode(&header); err != nil {
		return nil, nil, err
	} else if header.Nodes > maxNodes || header.UserStateLen > maxState || header.UserStateLen < 0 {
		return nil, nil, errOversized
	}
	var claims []claim
	for range header.Nodes {
		var c claim
		if err := decoder.Decode(&c); err != nil {
			return nil, nil, err
		}
		if c.State == memberlist.StateLeft && c.Name != string(from) {
			c.State = memberlist.StateSuspect
		}
		if len(c.Vsn) == versionFields && (c.Name == string(from) || c.refutable(c.State == memberlist.StateAlive)) {
			claims = append(claims, c)
		}
	}
	if frames, err = io.ReadAll(io.LimitReader(wire, int64(header.UserStateLen))); err != nil {
		return nil, nil, err
	}
	err = encoder.Encode(pushPullHeader{Nodes: len(claims), Join: header.Join})
	for _, c := range claims {
		err = errors.Join(err, encoder.Encode(c))
	}
	return out.Bytes(), frames, err
}
