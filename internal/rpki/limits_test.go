package rpki

import (
	"strings"
	"testing"

	"outrider/internal/testenv"
)

func TestAnExportWithTooManyEntriesIsRefused(t *testing.T) {
	_, err := Load(testenv.File(t, "vrps.json", `{"roas":[`+strings.Repeat("0,", MaxVRPs)+"0]}"))
	testenv.WantError(t, err, "more than 5000000 VRPs")
}
