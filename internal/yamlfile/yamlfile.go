// Package yamlfile reads YAML strictly. It collects every fault in a file, each
// with its line and key, so that one run shows all there is to fix.
package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

// File is a parsed file and the faults found in it so far.
type File struct {
	name             string
	root             *yaml.Node
	tolerant         bool
	encodingChecked  bool
	faults, warnings remarks
}

// Open parses a file.
func Open(name string) (*File, error) {
	text, err := limits.Read(name)
	if err != nil {
		return nil, err
	}
	f := &File{name: name}
	text = fromYAML12(text)
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return f, nil
		case err != nil:
			return nil, explainSyntax(name, text, err)
		case document.Content[0].Tag == "!!null":
		case f.root != nil:
			return nil, fmt.Errorf("%s:%d: a second YAML document starts here; remove the --- line", name, document.Line)
		default:
			f.root = document.Content[0]
			if err := checkShape(name, f.root); err != nil {
				return nil, err
			}
		}
	}
}

// Root returns the top of the document.
func (f *File) Root() Node { return Node{file: f, line: 1}.child("", f.root) }

// Err returns all faults, in the order of their lines.
func (f *File) Err() error { return errors.Join(f.faults.sorted(f.name)...) }

// Warnings returns all warnings, in the order of their lines.
func (f *File) Warnings() []string {
	var texts []string
	for _, warning := range f.warnings.sorted(f.name) {
		texts = append(texts, warning.Error())
	}
	return texts
}

// Tolerate makes an unknown key a warning, unless it looks like a misspelling.
// It suits the files of a tool that lets people add keys of their own.
func (f *File) Tolerate() { f.tolerant = true }

// Node is a place in a file. It may be absent.
type Node struct {
	file *File
	node *yaml.Node
	path string
	line int
}

func (n Node) child(path string, node *yaml.Node) Node {
	child := Node{file: n.file, path: path, line: n.line}
	if node != nil {
		child.line = node.Line
		if node.Kind == yaml.AliasNode {
			node = node.Alias
		}
		if node.Tag != "!!null" {
			child.node = node
		}
	}
	return child
}

// Present says whether the file gives a value here.
func (n Node) Present() bool { return n.node != nil }

// IsScalar says whether the value is a single one.
func (n Node) IsScalar() bool { return n.Present() && n.node.Kind == yaml.ScalarNode }

// IsMapping says whether the value is a set of keys with values.
func (n Node) IsMapping() bool { return n.Present() && n.node.Kind == yaml.MappingNode }

// Text returns a single value as it is written, or else nothing.
func (n Node) Text() string {
	if !n.IsScalar() {
		return ""
	}
	return strings.TrimSpace(n.node.Value)
}

// Errorf records a fault at this place.
func (n Node) Errorf(format string, args ...any) {
	n.file.faults.add(n.line, n.place(fmt.Errorf(format, args...)))
}

// Warnf records something here that is not a fault but has no effect, or another than it seems to.
func (n Node) Warnf(format string, args ...any) {
	n.file.warnings.add(n.line, n.place(fmt.Errorf(format, args...)))
}

// Unknown records a name that means nothing here: as a fault, or as a warning in a tolerant file.
func (n Node) Unknown(kind, name string, known []string) {
	if _, misspelt := Closest(name, known); misspelt || !n.file.tolerant {
		n.Errorf("unknown %s %q; %s", kind, name, suggest(kind, name, known))
	} else {
		n.Warnf("unknown %s %q has no effect", kind, name)
	}
}

func (n Node) place(err error) error {
	where := fmt.Sprintf("%s:%d", n.file.name, n.line)
	if n.path != "" {
		where += ": " + n.path
	}
	return fmt.Errorf("%s: %w", where, err)
}

// List returns the entries of a list. A lone value counts as a list of one.
func (n Node) List() []Node {
	if !n.Present() {
		return nil
	}
	if n.node.Kind != yaml.SequenceNode {
		return []Node{n}
	}
	var entries []Node
	for _, entry := range n.node.Content {
		if child := n.child(n.path, entry); child.Present() {
			entries = append(entries, child)
		}
	}
	return entries
}

// Flat is List, with lists inside the list opened to any depth.
func (n Node) Flat() []Node { return n.appendFlat(nil) }

func (n Node) appendFlat(flat []Node) []Node {
	switch {
	case !n.Present():
	case n.node.Kind != yaml.SequenceNode:
		flat = append(flat, n)
	default:
		for _, entry := range n.node.Content {
			flat = n.child(n.path, entry).appendFlat(flat)
		}
	}
	return flat
}

// Optional parses a single value, or returns fallback where there is none.
func Optional[T any](n Node, parse func(string) (T, error), fallback T) T {
	if !n.Present() {
		return fallback
	}
	if !n.IsScalar() {
		n.Errorf("expected a single value")
		return fallback
	}
	value, err := parse(n.Text())
	if err != nil {
		n.Errorf("%w", err)
		return fallback
	}
	return value
}

// Required parses a single value that must be there.
func Required[T any](n Node, parse func(string) (T, error)) T {
	if !n.Present() {
		n.Errorf("missing")
	}
	var zero T
	return Optional(n, parse, zero)
}

// Each parses a list of single values, which may be grouped in inner lists.
func Each[T any](n Node, parse func(string) (T, error)) []T {
	var values []T
	for _, entry := range n.Flat() {
		values = append(values, Required(entry, parse))
	}
	return values
}
