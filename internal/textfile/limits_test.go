package textfile_test

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"

	"outrider/internal/testenv"
	"outrider/internal/textfile"
)

func TestLimitsHoldToTheByteAndAfterUnpacking(t *testing.T) {
	limits := textfile.Limits{Size: 1 << 20, Items: 3, Separators: "\n,", Noun: "values"}
	fits := "a,b\r\nc," + strings.Repeat("x", limits.Size-7)
	_, err := limits.Read(testenv.File(t, "fits", fits))
	testenv.Equal(t, err, nil)

	var packed bytes.Buffer
	zip := gzip.NewWriter(&packed)
	_, _ = zip.Write([]byte(fits + "x"))
	testenv.Equal(t, zip.Close(), nil)
	for _, name := range []string{testenv.File(t, "plain", fits+"x"), testenv.File(t, "packed", packed.String()), "/dev/zero"} {
		_, err := limits.Read(name)
		testenv.WantError(t, err, name, "larger than 1 MiB")
	}
	_, err = limits.Read(testenv.File(t, "many", "a,b\rc,d\n"))
	testenv.WantError(t, err, "many", "more than 3 values")
}
