package yamlfile

import (
	"os"
	"strings"
	"testing"

	"outrider/internal/testenv"
)

func TestFilesPastALimitAreRefused(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat("[", depth) + "1" + strings.Repeat("]", depth) }
	_, err := Open(testenv.File(t, "file", nested(maxDepth)))
	testenv.Equal(t, err, nil)
	for want, text := range map[string]string{
		"nested more than 100 deep": nested(maxDepth + 1),
		"more than 4194304 lines":   "[" + strings.Repeat("1,", limits.Items) + "]",
		"aliases up to here repeat": "[&long " + strings.Repeat("x", 1<<18) + strings.Repeat(", *long", 5000) + "]",
	} {
		_, err := Open(testenv.File(t, "file", text))
		testenv.WantError(t, err, want)
	}
	large := testenv.File(t, "file", "")
	testenv.Equal(t, os.Truncate(large, int64(limits.Size)+1), nil)
	_, err = Open(large)
	testenv.WantError(t, err, "larger than 64 MiB")
}
