package topology

import (
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"outrider/internal/ids"
	"outrider/internal/textfile"
)

// limits are about ten times the largest published file.
var limits = textfile.Limits{Size: 128 << 20, Items: 1 << 23, Separators: "\n\r", Noun: "lines"}

// Read loads a CAIDA AS-relationship file, serial-1 or serial-2: plain, gzip or bzip2.
//
//	provider|customer|-1[|source]
//	peer|peer|0[|source]
func Read(name string) (*Graph, error) {
	text, err := readText(name)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, fmt.Errorf("%w; the file is cut short, so fetch it again", err)
	} else if err != nil {
		return nil, err
	}
	graph, err := parse(string(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return graph, nil
}

func readText(name string) ([]byte, error) {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
		return limits.Read(name) // a pipe can be read only once
	}
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	magic := make([]byte, 3)
	if _, err := file.ReadAt(magic, 0); err != nil || string(magic) != "BZh" {
		return limits.Read(name)
	}
	decoded := transform.NewReader(bzip2.NewReader(file), unicode.BOMOverride(transform.Nop))
	text, err := textfile.ReadAll(decoded, limits.Size)
	if err != nil && text != nil {
		err = fmt.Errorf("line %d: %w", bytes.Count(text, []byte("\n"))+1, err)
	} else if err == nil {
		err = limits.CheckItems(text)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return text, nil
}

func parse(text string) (*Graph, error) {
	var links []Link
	var lines []int
	number := 0
	// A lone CR ends a line too, or a comment at the top would hide all that follows it.
	for line := range strings.Lines(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)) {
		number++
		line, _, _ = strings.Cut(line, "#")
		// Files that were joined have byte-order marks in the middle.
		if line = strings.TrimSpace(strings.TrimPrefix(line, "\uFEFF")); line == "" {
			continue
		}
		link, err := parseLink(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		links, lines = append(links, link), append(lines, number)
	}
	if len(links) == 0 {
		return nil, errors.New("holds no links; " + wantedForm)
	}
	return build(links, func(i int) string { return fmt.Sprint("line ", lines[i]) })
}

const wantedForm = "write provider|customer|-1 or peer|peer|0, one to a line"

func parseLink(line string) (link Link, err error) {
	a, rest, _ := strings.Cut(line, "|")
	b, rest, complete := strings.Cut(rest, "|")
	kind, source, _ := strings.Cut(rest, "|")
	if !complete || strings.Contains(strings.TrimRight(source, "| \t"), "|") {
		return link, fmt.Errorf("%.60q is not a link; %s", line, wantedForm)
	}
	if link.A, err = ids.ParseASN(a); err != nil {
		return link, err
	}
	if link.B, err = ids.ParseASN(b); err != nil {
		return link, err
	}
	switch strings.TrimSpace(kind) {
	case "-1":
		link.Relation = Provider
	case "0":
		link.Relation = Peer
	default:
		return link, fmt.Errorf("%.60q is not a relationship; %s", kind, wantedForm)
	}
	return link, nil
}
