package topology

import (
	"os"
	"strings"
	"testing"

	"outrider/internal/testenv"
)

func TestFilesPastALimitAreRefused(t *testing.T) {
	name := testenv.File(t, "many", strings.Repeat("\n", limits.Items+1))
	_, err := Read(name)
	testenv.WantError(t, err, "more than 8388608 lines")
	testenv.Equal(t, os.Truncate(name, int64(limits.Size)+1), nil)
	_, err = Read(name)
	testenv.WantError(t, err, "larger than 128 MiB")
}
