package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"outrider/internal/parse"
	"outrider/internal/rules"
	"outrider/internal/yamlfile"
)

// Load reads a file of Outrider, ARTEMIS or BGPalerter, told apart by content.
// Its error lists every fault, each with its line. Where the file is YAML at all, what was
// sound in it comes back even then.
func Load(name string) (Config, error) {
	return (&loader{matchers: map[string]rules.Matcher{}}).load(name)
}

const maxFiles, maxNesting = 1024, 16

// loader reads a file and those that it takes rules from.
type loader struct {
	// open are the files being read, outermost first; done are those finished.
	open, done []fs.FileInfo
	matchers   map[string]rules.Matcher
}

// reader fills a Config from one file.
type reader struct {
	Config
	*loader
	name string
	// foreign is set for another tool's file.
	foreign bool
}

func (l *loader) load(name string) (Config, error) {
	info, err := os.Stat(name)
	same := func(other fs.FileInfo) bool { return os.SameFile(info, other) }
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return Config{}, fmt.Errorf("there is no config file %s", name)
	case err != nil:
		return Config{}, err
	case slices.ContainsFunc(l.open, same):
		return Config{}, fmt.Errorf("%s takes rules from itself by way of this entry; remove it", name)
	case slices.ContainsFunc(l.done, same):
		return Config{}, nil // its rules are in already
	case len(l.open) >= maxNesting || len(l.open)+len(l.done) >= maxFiles:
		return Config{}, fmt.Errorf("%s is one too many: `rules_from` takes at most %d files, nested %d deep", name, maxFiles, maxNesting)
	}
	l.open = append(l.open, info)
	defer func() { l.open, l.done = l.open[:len(l.open)-1], append(l.done, info) }()

	file, err := yamlfile.Open(name)
	if err != nil {
		return Config{}, err
	}
	if !file.Root().Present() {
		return Config{}, fmt.Errorf("%s is empty; a config needs at least `rules`, `prefixes` or `identity`", name)
	}
	r := &reader{Config: Default(), loader: l, name: name}
	r.read(file)
	r.Warnings = append(file.Warnings(), r.Warnings...)
	return r.Config, file.Err()
}

// read picks the format that most top-level keys speak for, so that a stray
// or misspelt key is reported against the format that was meant.
func (r *reader) read(file *yamlfile.File) {
	root := file.Root()
	top := root.Pairs()
	var outrider, artemis, bgpalerter int
	words := slices.Concat(outriderKeys, artemisKeys, []string{"options"})
	for _, pair := range top {
		key := pair.Key.Text()
		if strings.ContainsAny(key, "/.:") {
			bgpalerter++
			continue
		}
		switch word, known := yamlfile.Closest(key, words); {
		case key == "monitoredPrefixesFiles":
			pair.Key.Errorf("this is BGPalerter's config.yml; give its prefixes.yml instead")
			return
		case !known || word == "rules":
		case word == "options":
			bgpalerter++
		case word == "prefixes" && !pair.Value.Present():
		case word == "prefixes" && !namesGroups(pair.Value):
			outrider++
		case slices.Contains(artemisKeys, word):
			artemis++
		default:
			outrider++
		}
	}
	switch {
	case bgpalerter > outrider+artemis:
		r.foreign = true
		file.Tolerate()
		r.readBGPalerter(top)
	case artemis > outrider:
		r.foreign = true
		// ARTEMIS refuses an unknown section, but no unknown key within one.
		sections := root.Mapping(artemisKeys...)
		file.Tolerate()
		r.readARTEMIS(sections)
	case root.IsMapping():
		r.readOutrider(root)
	}
}

// namesGroups tells ARTEMIS's `prefixes`, a mapping of named groups, from
// Outrider's, a list that may be written as its one entry.
func namesGroups(n yamlfile.Node) bool {
	return n.IsMapping() && !slices.ContainsFunc(n.Pairs(), func(p yamlfile.Pair) bool {
		return p.Key.Text() == "prefix" && p.Value.IsScalar()
	})
}

// path resolves a path against the file's directory.
func (r *reader) path(text string) (string, error) {
	if _, err := parse.Text(text); err != nil || filepath.IsAbs(text) {
		return text, err
	}
	return filepath.Abs(filepath.Join(filepath.Dir(r.name), text))
}

// readRulesFrom comes before the file's own rules, so that those have the last word.
func (r *reader) readRulesFrom(n yamlfile.Node) {
	for _, entry := range n.Flat() {
		name := yamlfile.Required(entry, r.path)
		if name == "" {
			continue
		}
		other, err := r.load(name)
		if err != nil {
			entry.Errorf("%w", err)
			continue
		}
		r.Rules.Rules = append(r.Rules.Rules, other.Rules.Rules...)
		r.Rules.AutoIgnore = append(r.Rules.AutoIgnore, other.Rules.AutoIgnore...)
		r.watch(other.Rules.ASes)
		r.Warnings = append(r.Warnings, other.Warnings...)
	}
}
