package files

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// headSize leaves room for sound records after a corrupt one of the greatest length.
	headSize = 128 << 10
	// magicSize is enough to tell every wrapping.
	magicSize = 16
	// maxWrappings allows for a server that compresses a compressed file of UTF-16.
	maxWrappings = 4
	// Past freeSize a file may unpack to maxRatio times its size. Routes shrink to a thirtieth or so.
	freeSize, maxRatio = 64 << 20, 500
)

// stream is a file's content with the wrappings found so far undone.
type stream struct {
	io.Reader
	regular bool
	closers []func()
	// faults says which compressed blocks were lost.
	faults []error
}

func openStream(ctx context.Context, path string) (*stream, error) {
	if path == "-" {
		return interruptible(ctx, func() (io.ReadCloser, error) { return io.NopCloser(os.Stdin), nil }), nil
	}
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a directory; name the files in it")
	case !info.Mode().IsRegular():
		return interruptible(ctx, func() (io.ReadCloser, error) { return os.Open(path) }), nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return &stream{Reader: file, regular: true, closers: []func(){func() { _ = file.Close() }}}, nil
}

// interruptible reads a pipe or a terminal, on which opening and reading may block for ever.
func interruptible(ctx context.Context, open func() (io.ReadCloser, error)) *stream {
	out, in := io.Pipe()
	go func() {
		source, err := open()
		if err == nil {
			defer source.Close()
			_, err = io.Copy(in, source)
		}
		in.CloseWithError(err)
	}()
	stop := context.AfterFunc(ctx, func() { in.CloseWithError(ctx.Err()) })
	return &stream{Reader: out, closers: []func(){func() {
		stop()
		_ = out.Close()
	}}}
}

func (s *stream) close() {
	for _, closer := range slices.Backward(s.closers) {
		closer()
	}
}

// identify undoes the wrappings, and returns the format and the head of what is inside.
func (s *stream) identify() (Format, []byte, error) {
	packed := &counter{Reader: s.Reader}
	s.Reader = packed
	for range maxWrappings + 1 {
		head, err := s.peek(func(head []byte) bool {
			return len(head) >= magicSize && (isGzip(head) || isBzip2(head) || !s.regular && sniff(head) != 0)
		})
		switch format := sniff(head); {
		case isGzip(head):
			unzipped, err := gzip.NewReader(s.Reader)
			if err != nil {
				return 0, nil, fmt.Errorf("its gzip header is damaged: %w", err)
			}
			s.Reader = &unpacked{counter{Reader: unzipped}, packed}
		case isBzip2(head):
			blocks := newBlockReader(s.Reader, s.lost)
			s.Reader, s.closers = &unpacked{counter{Reader: blocks}, packed}, append(s.closers, blocks.wait)
		case format != 0:
			return format, head, nil
		case isUTF16(head):
			order := unicode.LittleEndian
			if head[0] == 0 || head[0] == 0xfe {
				order = unicode.BigEndian
			}
			s.Reader = transform.NewReader(s.Reader, unicode.UTF16(order, unicode.UseBOM).NewDecoder())
		case bytes.HasPrefix(head, []byte(utf8BOM)):
			_, _ = io.CopyN(io.Discard, s, int64(len(utf8BOM))) // cannot fail: peek holds it
		default:
			format, unknown := sniffDamaged(head)
			return format, head, s.explain(unknown, err)
		}
	}
	return 0, nil, errors.New("it is compressed too many times over")
}

func (s *stream) lost(fault error) {
	if len(s.faults) < maxWarnings {
		s.faults = append(s.faults, fault)
	} else if len(s.faults) == maxWarnings {
		s.faults = append(s.faults, errors.New("more bzip2 blocks are lost"))
	}
}

type counter struct {
	io.Reader
	count int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.count += int64(n)
	return n, err
}

// unpacked ends a wrapping's content when it is out of all proportion to the file.
type unpacked struct {
	counter
	packed *counter
}

func (u *unpacked) Read(p []byte) (int, error) {
	if u.count > freeSize && u.count > maxRatio*u.packed.count {
		return 0, fmt.Errorf("it unpacks to more than %d times its size, which is the limit; if it is sound, unpack it first", maxRatio)
	}
	return u.counter.Read(p)
}

// explain blames a failure to read, if there was one, for a format being unknown.
func (s *stream) explain(unknown, readErr error) error {
	switch {
	case unknown == nil:
		return nil
	case len(s.faults) > 0:
		return s.faults[0]
	case errors.Is(readErr, io.ErrUnexpectedEOF):
		return errors.New("it is cut short before its first record; fetch it again")
	}
	return cmp.Or(readErr, unknown)
}

// peek returns the head, or as much as is enough, and leaves it to be read again.
// The error is nil at a proper end.
func (s *stream) peek(enough func([]byte) bool) (head []byte, err error) {
	head = make([]byte, 0, headSize)
	for err == nil && len(head) < headSize && !enough(head) {
		var n int
		n, err = s.Read(head[len(head):headSize])
		head = head[:len(head)+n]
	}
	if err != nil {
		s.Reader = failing{err}
	}
	s.Reader = io.MultiReader(bytes.NewReader(head), s.Reader)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

const utf8BOM = "\ufeff"

func isGzip(head []byte) bool { return bytes.HasPrefix(head, []byte("\x1f\x8b\x08")) }

// isBzip2 looks past "BZh", which is also how an MRT record of 11 April 2005 starts.
func isBzip2(head []byte) bool {
	return len(head) > 4 && string(head[:3]) == "BZh" && head[3] >= '1' && head[3] <= '9' && head[4] != 0
}

// isUTF16 looks for a byte-order mark, or the zeros between ASCII characters.
func isUTF16(head []byte) bool {
	marked := bytes.HasPrefix(head, []byte("\xff\xfe")) || bytes.HasPrefix(head, []byte("\xfe\xff"))
	if marked {
		head = head[2:]
	}
	if len(head) < magicSize {
		return marked
	}
	for i := 0; i < magicSize; i += 2 {
		if (head[i] == 0) == (head[i+1] == 0) || (head[i] == 0) != (head[0] == 0) {
			return false
		}
	}
	return true
}
