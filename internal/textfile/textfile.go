// Package textfile reads text the way editors really save it, and writes files whole or not at all.
package textfile

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Limits bound a kind of file.
type Limits struct {
	// Size is in bytes, before and after unpacking.
	Size int
	// Items bounds how many of the Separators it holds. What a parser builds
	// takes far more memory than the text, so they are counted before it runs.
	Items      int
	Separators string
	// Noun names the items.
	Noun string
}

// maxSize is several times the largest real input, a full VRP export.
const maxSize = 512 << 20

// Read returns a file's text as UTF-8 with LF line ends and no byte-order mark.
// The file may be gzipped.
func Read(name string) ([]byte, error) { return Limits{Size: maxSize}.Read(name) }

// Read is the function Read within these limits.
func (l Limits) Read(name string) ([]byte, error) {
	raw, err := ReadRaw(name, l.Size)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(raw, []byte("\x1f\x8b")) {
		var unzipped io.Reader
		if unzipped, err = gzip.NewReader(bytes.NewReader(raw)); err == nil {
			raw, err = ReadAll(unzipped, l.Size)
		}
	}
	if err == nil {
		raw, err = decode(raw)
	}
	if err == nil {
		err = l.CheckItems(raw)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return raw, nil
}

// CheckItems refuses a text with too many.
func (l Limits) CheckItems(text []byte) error {
	items := 0
	for _, separator := range []byte(l.Separators) {
		items += bytes.Count(text, []byte{separator})
	}
	if items > l.Items {
		return fmt.Errorf("more than %d %s, the limit for such a file", l.Items, l.Noun)
	}
	return nil
}

// ReadRaw returns a file's bytes as they are, unless there are more than limit.
func ReadRaw(name string, limit int) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var content bytes.Buffer
	if info, err := file.Stat(); err == nil && info.Size() > int64(limit) {
		return nil, fmt.Errorf("%s: %w", name, tooLarge(limit))
	} else if err == nil {
		content.Grow(int(info.Size()) + bytes.MinRead)
	}
	// A pipe or a device has no size.
	if _, err = content.ReadFrom(io.LimitReader(file, int64(limit)+1)); content.Len() > limit {
		err = tooLarge(limit)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return content.Bytes(), nil
}

// ReadAll is io.ReadAll, but gives an error and no bytes past limit.
func ReadAll(r io.Reader, limit int) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(raw) > limit {
		return nil, tooLarge(limit)
	}
	return raw, err
}

func tooLarge(limit int) error {
	return fmt.Errorf("larger than %d MiB, the limit for such a file", limit>>20)
}

func decode(raw []byte) ([]byte, error) {
	text := raw
	if enc := encodingOf(raw); enc != nil {
		var err error
		if text, err = enc.NewDecoder().Bytes(raw); err != nil {
			return nil, err
		}
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("not a text file")
	}
	text = bytes.TrimLeft(text, "\uFEFF")
	text = bytes.TrimSuffix(text, []byte("\x1a")) // DOS end of file
	for _, swap := range [][2]string{{"\r\n", "\n"}, {"\r", "\n"}, {"\u00a0", " "}} {
		if bytes.Contains(text, []byte(swap[0])) {
			text = bytes.ReplaceAll(text, []byte(swap[0]), []byte(swap[1]))
		}
	}
	return text, nil
}

// encodingOf returns nil for UTF-8. Our files start with an ASCII character,
// so the zero bytes beside it give away UTF-16 that has no byte-order mark.
func encodingOf(raw []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\xff\xfe"), len(raw) > 1 && raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), len(raw) > 1 && raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case !utf8.Valid(raw):
		// Any code page will do: keys, numbers and names are ASCII, and a
		// misread path is reported as missing.
		return charmap.Windows1252
	}
	return nil
}

// Write replaces a file in one step, so that a crash leaves the old content or the new.
func Write(name string, content []byte, perm fs.FileMode) error {
	temp, err := os.CreateTemp(filepath.Dir(name), "."+filepath.Base(name)+"*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.Write(content)
	if err = errors.Join(err, temp.Chmod(perm), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), name)
}
