// Package bmp reads the BGP Monitoring Protocol (RFC 7854, 8671 and 9069), from
// routers and from recordings.
package bmp

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"outrider/internal/bgp"
)

// Every message starts with a header:
//
//	| version (1) | length (4), header included | type (1) |
const (
	headerSize = 6
	version    = 3
	// maxMessageSize has room for two of the largest BGP messages, as in a Peer Up.
	maxMessageSize = 256 << 10
)

type messageType uint8

const (
	routeMonitoring messageType = iota
	statistics
	peerDown
	peerUp
	initiation
	termination
	routeMirroring
)

// errFraming means that the next message cannot be found by its length.
var errFraming = errors.New("not a BMP message")

func parseHeader(b []byte) (messageType, int, error) {
	length := binary.BigEndian.Uint32(b[1:])
	if b[0] != version {
		return 0, 0, fmt.Errorf("%w: its version is %d, and only version %d is read", errFraming, b[0], version)
	}
	if length < headerSize || length > maxMessageSize {
		return 0, 0, fmt.Errorf("%w: it claims a length of %d, and the limit is %d KiB", errFraming, length, maxMessageSize>>10)
	}
	return messageType(b[5]), int(length), nil
}

// Sniff says whether head is the start of a BMP stream.
func Sniff(head []byte) bool {
	if len(head) < headerSize {
		return false
	}
	kind, _, err := parseHeader(head)
	return err == nil && kind <= routeMirroring
}

// stream cuts bytes into messages.
type stream struct {
	in     *bufio.Reader
	offset int64
}

func newStream(r io.Reader) *stream { return &stream{in: bufio.NewReaderSize(r, maxMessageSize)} }

// wait blocks until a message begins.
func (s *stream) wait() error {
	_, err := s.in.Peek(1)
	return err
}

// next returns a body that is valid until the next call, or io.EOF between messages.
func (s *stream) next() (messageType, []byte, error) {
	message, err := s.in.Peek(headerSize)
	var kind messageType
	if err == nil {
		var length int
		if kind, length, err = parseHeader(message); err == nil {
			message, err = s.in.Peek(length)
		}
	}
	if errors.Is(err, io.EOF) && len(message) > 0 {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return 0, nil, err
	}
	s.skip(len(message))
	return kind, message[headerSize:], nil
}

func (s *stream) skip(n int) {
	n, _ = s.in.Discard(n) // the bytes were peeked
	s.offset += int64(n)
}

// resync moves on to the next message about a peer. Those have enough fixed
// bytes not to be found by chance.
func (s *stream) resync() error {
	for {
		s.skip(1)
		head, err := s.in.Peek(headerSize + peerHeaderSize)
		if err != nil {
			return err
		}
		if head[0] != version || messageType(head[5]) > peerUp || head[headerSize] > locRIBPeer {
			continue
		}
		if _, length, err := parseHeader(head); err == nil && length > len(head) && s.followedByHeader(length) {
			return nil
		}
	}
}

func (s *stream) followedByHeader(length int) bool {
	b, _ := s.in.Peek(length + headerSize) // a short answer is judged below
	return len(b) == length || len(b) > length && b[length] == version
}

// Read delivers the updates of one router's recorded stream. A malformed message
// goes to skipped. A stream that ends inside a message gives io.ErrUnexpectedEOF.
func Read(ctx context.Context, r io.Reader, emit func(*bgp.Update), skipped func(error)) error {
	in, router := newStream(r), newRouter(emit, &census{}, nil)
	for ctx.Err() == nil {
		offset := in.offset
		at := func(err error) error { return fmt.Errorf("BMP message at byte %d: %w", offset, err) }
		kind, body, err := in.next()
		switch {
		case err == nil:
			if err := router.handle(kind, body); err != nil {
				skipped(at(err))
			}
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, errFraming), errors.Is(err, io.ErrUnexpectedEOF):
			// A corrupt length can also point past the end, over good messages.
			end := in.resync()
			if end != nil && !errors.Is(err, errFraming) {
				return at(err)
			}
			skipped(at(err))
			if errors.Is(end, io.EOF) {
				return nil
			} else if end != nil {
				return at(end)
			}
		default:
			return at(err)
		}
	}
	return ctx.Err()
}
