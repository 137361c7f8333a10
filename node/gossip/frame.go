package gossip

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"outrider/api"
)

const (
	maxAlarm = 128 << 10
	// maxState bounds what one stream carries.
	maxState = 16 << 20
)

// A frame is what a broadcast holds one of, and a stream any number:
//
//	+---------------+------------+
//	| varint length | api.Gossip |
//	+---------------+------------+
type frame []byte

func frameOf(g *api.Gossip) frame {
	wire, _ := proto.Marshal(g) // bytes fields cannot fail
	return protowire.AppendBytes(nil, wire)
}

func alarmFrame(s *api.Signed) frame {
	return frameOf(&api.Gossip{Content: &api.Gossip_Alarm{Alarm: bare(s)}})
}

func rollFrame(s *api.Signed) frame {
	return frameOf(&api.Gossip{Content: &api.Gossip_Roll{Roll: bare(s)}})
}

func bulletinFrame(s *api.Signed) frame {
	return frameOf(&api.Gossip{Content: &api.Gossip_Bulletin{Bulletin: bare(s)}})
}

// bare drops unknown fields, with which anyone could pad what another has signed.
func bare(s *api.Signed) *api.Signed {
	return &api.Signed{Payload: s.GetPayload(), Certificate: s.GetCertificate(), Signature: s.GetSignature()}
}

// signedContent is what the signature of an api.Signed covers.
func signedContent(kind proto.Message, payload []byte) []byte {
	return slices.Concat([]byte(proto.MessageName(kind)), []byte{0}, payload)
}

// digest names an alarm on a roll. It can be short, since only the alarm's PoP could sign a second one that has it.
type digest uint64

func digestOf(payload []byte) digest {
	sum := sha256.Sum256(payload)
	return digest(binary.BigEndian.Uint64(sum[:]))
}

// interleave appends the shares, each in its order, until limit. All get the same number of bytes, as far as they need them.
func interleave(to []byte, shares [][]frame, limit int) []byte {
	const turn = 4 << 10
	rand.Shuffle(len(shares), func(i, j int) { shares[i], shares[j] = shares[j], shares[i] })
	used := make([]int, len(shares))
	for allowed, more := turn, true; more; allowed += turn {
		more = false
		for i, share := range shares {
			for len(share) > 0 && used[i]+len(share[0]) <= allowed {
				if len(to)+len(share[0]) <= limit {
					to = append(to, share[0]...)
				}
				used[i] += len(share[0])
				share = share[1:]
			}
			shares[i], more = share, more || len(share) > 0
		}
	}
	return to
}
