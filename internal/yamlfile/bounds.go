package yamlfile

import (
	"fmt"
	"slices"

	"go.yaml.in/yaml/v3"

	"outrider/internal/textfile"
)

// limits leave room for BGPalerter's entries for a hundred thousand prefixes, several times over.
var limits = textfile.Limits{Size: 64 << 20, Items: 1 << 22, Separators: "\n,[{-?", Noun: "lines, commas, brackets and dashes"}

const (
	maxDepth = 100
	// valueSize is the length for which a long value counts once more.
	valueSize = 64
	// maxRepeated bounds the values that aliases add to a file. It leaves room
	// for ten thousand rules that share a list of a thousand neighbours.
	maxRepeated = 1 << 24
	// maxRemarks keeps a fault that is on every line from burying the screen.
	maxRemarks = 100
)

// checkShape refuses a file that would take unbounded time or memory to walk.
func checkShape(name string, root *yaml.Node) error {
	sizes := map[*yaml.Node]int{} // of the anchors that are complete
	repeated := 0
	var measure func(n *yaml.Node, depth int) (int, error)
	measure = func(n *yaml.Node, depth int) (int, error) {
		if depth > maxDepth {
			return 0, fmt.Errorf("%s:%d: nested more than %d deep, which is the limit", name, n.Line, maxDepth)
		}
		if n.Kind == yaml.AliasNode {
			size, complete := sizes[n.Alias]
			if !complete {
				return 0, fmt.Errorf("%s:%d: *%s is inside &%[3]s, which makes it endless; remove the alias", name, n.Line, n.Value)
			}
			if repeated += size; repeated > maxRepeated {
				return 0, fmt.Errorf("%s:%d: the aliases up to here repeat more than %d values; use fewer or shorter ones", name, n.Line, maxRepeated)
			}
			return size, nil
		}
		total := 1 + len(n.Value)/valueSize
		for _, child := range n.Content {
			size, err := measure(child, depth+1)
			if err != nil {
				return 0, err
			}
			total += size
		}
		if n.Anchor != "" {
			sizes[n] = total
		}
		return total, nil
	}
	_, err := measure(root, 0)
	return err
}

// remarks are a file's faults or warnings. One that aliases lead to again counts once.
type remarks struct {
	list []remark
	seen map[string]bool
	more bool
}

type remark struct {
	line int
	err  error
}

func (r *remarks) add(line int, err error) {
	switch {
	case r.seen[err.Error()]:
	case len(r.list) == maxRemarks:
		r.more = true
	default:
		if r.seen == nil {
			r.seen = map[string]bool{}
		}
		r.seen[err.Error()] = true
		r.list = append(r.list, remark{line, err})
	}
}

func (r *remarks) sorted(name string) []error {
	slices.SortStableFunc(r.list, func(a, b remark) int { return a.line - b.line })
	var errs []error
	for _, remark := range r.list {
		errs = append(errs, remark.err)
	}
	if r.more {
		errs = append(errs, fmt.Errorf("%s: there are more; only %d are shown", name, maxRemarks))
	}
	return errs
}
