package geo

import (
	"os"
	"strings"
	"testing"

	"outrider/internal/testenv"
)

func TestFilesPastALimitAreRefused(t *testing.T) {
	_, err := LoadGeoJSON(testenv.File(t, "many.json", strings.Repeat("{}", geoJSONLimits.Items+1)))
	testenv.WantError(t, err, "more than 8388608 values")
	_, err = readGeofeed(testenv.File(t, "many.csv", strings.Repeat("\n", geofeedLimits.Items+1)), nil)
	testenv.WantError(t, err, "more than 8388608 lines")

	large := testenv.File(t, "large", "")
	testenv.Equal(t, os.Truncate(large, MaxDatabaseSize+1), nil)
	_, err = LoadGeoJSON(large)
	testenv.WantError(t, err, "larger than 128 MiB")
	_, err = openCities(large)
	testenv.WantError(t, err, "larger than 1024 MiB")
}
