package geo

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"outrider/internal/parse"
	"outrider/internal/textfile"
)

const mostWarnings = 10

var geofeedLimits = textfile.Limits{Size: 512 << 20, Items: 1 << 23, Separators: "\n", Noun: "lines"}

// readGeofeed adds a file's entries to places. Where a prefix comes twice, the first entry stays.
func readGeofeed(name string, places map[netip.Prefix]*Place) (warnings []string, err error) {
	text, err := geofeedLimits.Read(name)
	if err != nil {
		return nil, err
	}
	lineNumber, read, skipped := 0, 0, 0
	for line := range strings.Lines(string(text)) {
		lineNumber++
		fields := geofeedFields(line)
		if len(fields) == 0 || read+skipped == 0 && isHeading(fields[0]) {
			continue
		}
		prefix, place, err := geofeedEntry(fields)
		if err == nil {
			read++
			if earlier, ok := places[prefix]; !ok {
				places[prefix] = place
			} else if (earlier == nil) != (place == nil) || earlier != nil && *earlier != *place {
				err = fmt.Errorf("an earlier entry puts %s elsewhere", prefix)
			}
		}
		if err != nil {
			if skipped++; skipped <= mostWarnings {
				warnings = append(warnings, fmt.Sprintf("%s:%d: skipped: %.200s", name, lineNumber, err))
			}
		}
	}
	switch {
	case read == 0 && skipped > 0:
		return nil, fmt.Errorf("%s: not a geofeed, whose lines are like 192.0.2.0/24,NL,NL-NH,Amsterdam, (%s)", name, warnings[0])
	case read == 0:
		warnings = append(warnings, name+": the geofeed has no entries")
	case skipped > mostWarnings:
		warnings = append(warnings, fmt.Sprintf("%s: skipped %d more lines", name, skipped-mostWarnings))
	}
	return warnings, nil
}

// geofeedFields returns nothing for a comment or a blank line. The fields that matter hold no commas,
// so quotes need only be dropped. Spreadsheets may have put semicolons or tabs for the commas.
func geofeedFields(line string) []string {
	line, _, _ = strings.Cut(line, "#")
	const padding = " \t\n\"'\uFEFF"
	if strings.Trim(line, padding+",;") == "" {
		return nil
	}
	line = strings.Trim(line, padding)
	separator := "\t"
	if at := strings.IndexAny(line, ",;"); at >= 0 && !strings.Contains(strings.Trim(line[:at], padding), "\t") {
		separator = line[at : at+1]
	}
	fields := strings.SplitN(line, separator, 4)
	for i := range fields {
		fields[i] = strings.Trim(fields[i], padding)
	}
	return append(fields, "", "")
}

func isHeading(field string) bool {
	field = strings.ToLower(field)
	return strings.Contains(field, "prefix") || field == "network" || field == "ip" || field == "cidr"
}

// geofeedEntry returns no place where the publisher asks that the prefix be given none.
func geofeedEntry(fields []string) (netip.Prefix, *Place, error) {
	prefix, err := parse.PrefixOrAddr(fields[0])
	if err != nil {
		return prefix, nil, err
	}
	ofSubdivision, _, isCode := strings.Cut(fields[2], "-")
	if !isCode {
		ofSubdivision = ""
	}
	code := cmp.Or(fields[1], ofSubdivision)
	if code == "" || strings.EqualFold(code, "ZZ") {
		return prefix, nil, nil
	}
	country, ok := world().byKey[nameKey(code)]
	if !ok {
		return prefix, nil, fmt.Errorf("%q is not a country code", code)
	}
	return prefix, &Place{country: country}, nil
}
