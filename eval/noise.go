package eval

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"outrider/internal/textfile"
)

// lost stands for a ping without an answer.
const lost = time.Duration(-1)

// stretchLength is how many consecutive pings one PoP's view of one change takes.
const stretchLength = (learningRounds + changedRounds) * samplesPerRound

// Noise is recorded ping series.
type Noise [][]time.Duration

// ReadNoise loads the files *.csv* in a directory. Each has a heading, then lines of
// time;milliseconds;mark, where a negative round trip is a failed ping.
func ReadNoise(dir string) (Noise, error) {
	names, err := filepath.Glob(filepath.Join(dir, "*.csv*"))
	if err != nil || len(names) == 0 {
		return nil, fmt.Errorf("%s holds no ping series (*.csv or *.csv.gz)", dir)
	}
	var noise Noise
	for _, name := range names {
		series, err := readSeries(name)
		if err != nil {
			return nil, err
		}
		noise = append(noise, series)
	}
	return noise, nil
}

func readSeries(name string) (series []time.Duration, err error) {
	text, err := textfile.Read(name)
	if err != nil {
		return nil, err
	}
	for i, line := range strings.Split(strings.TrimSpace(string(text)), "\n")[1:] {
		_, rest, _ := strings.Cut(line, ";")
		field, _, _ := strings.Cut(rest, ";")
		milliseconds, err := strconv.ParseFloat(strings.TrimSpace(field), 64)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: the second field, %q, is no round trip in milliseconds", name, i+2, field)
		}
		series = append(series, max(lost, time.Duration(milliseconds*float64(time.Millisecond))))
	}
	if len(series) < stretchLength {
		return nil, fmt.Errorf("%s has %d pings, and at least %d are needed", name, len(series), stretchLength)
	}
	return series, nil
}

// stretch returns consecutive pings less their minimum. Failed pings and shifts of level stay in.
func (n Noise) stretch(random *rand.Rand) []time.Duration {
	series := n[random.IntN(len(n))]
	stretch := slices.Clone(series[random.IntN(len(series)-stretchLength+1):][:stretchLength])
	least := lost
	for _, ping := range stretch {
		if ping != lost && (least == lost || ping < least) {
			least = ping
		}
	}
	for i := range stretch {
		if stretch[i] != lost {
			stretch[i] -= least
		}
	}
	return stretch
}
