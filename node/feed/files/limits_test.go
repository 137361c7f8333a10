package files

import (
	"bytes"
	"compress/gzip"
	"io"
	"testing"

	"outrider/internal/testenv"
)

func TestAFileThatUnpacksOutOfAllProportionIsCutOff(t *testing.T) {
	pack := func(content []byte) []byte {
		var packed bytes.Buffer
		zip := gzip.NewWriter(&packed)
		_, _ = zip.Write(content)
		testenv.Equal(t, zip.Close(), nil)
		return packed.Bytes()
	}
	const line = "BGP4MP|1200000000|W|198.18.0.1|64500|198.18.1.0/24\n"
	twice := pack(bytes.Repeat(pack(bytes.Repeat([]byte(line), 1<<20/len(line))), 2*freeSize>>20))
	in, err := Open(t.Context(), testenv.File(t, "updates.gz", string(twice)))
	testenv.Equal(t, err, nil)
	defer in.Close()
	_, err = io.Copy(io.Discard, in)
	testenv.WantError(t, err, "more than 500 times its size")
}
