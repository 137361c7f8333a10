package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/testenv"
)

// scionFederation adds members, each given as "NAME ADDRESS [SCION]".
func scionFederation(t *testing.T, members ...string) (dir string) {
	dir = filepath.Join(t.TempDir(), "federation")
	outrider(t, "federation", "init", dir, "--as", "64512").want(t, 0)
	for _, member := range members {
		fields := strings.Fields(member)
		args := []string{"federation", "add", dir, fields[0], "--address", fields[1]}
		if len(fields) > 2 {
			args = append(args, "--scion", fields[2])
		}
		outrider(t, args...).want(t, 0)
	}
	return dir
}

const (
	scionAms = "ams 198.18.0.1 1-ff00:0:110,198.18.0.1:30100"
	scionFra = "fra 198.18.0.2 1-ff00:0:120,198.18.0.2:30100"
	scionNyc = "nyc 198.18.0.3 1-ff00:0:130,[2001:db8::3]:30100"
)

// The tests of the backbone run such a network.
func TestFederationSCIONGivesEachMemberOnlyItsOwn(t *testing.T) {
	dir := scionFederation(t, scionAms, scionFra, scionNyc, "watcher 198.18.0.4")
	outrider(t, "federation", "scion", dir).want(t, 0, "3 ASes", "ams,nyc  198.18.0.1:31003  198.18.0.3:31001",
		"scion-router --config router.toml", `scion_daemon: "127.0.0.1:30255"`, `scion_daemon: "[::1]:30255"`)
	outrider(t, "federation", "scion", dir, "--link", "fra,ams", "--link", "fra,nyc").want(t, 0, "ams,fra", "fra,nyc")

	secrets := map[string]bool{}
	for name, wantLinks := range map[ids.PoP]int{"ams": 1, "fra": 2, "nyc": 1} {
		home, links := os.DirFS(filepath.Join(identity.MemberDir(dir, name), scionMemberDir)), 0
		err := fs.WalkDir(home, ".", func(file string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			content, err := fs.ReadFile(home, file)
			text := string(content)
			links += strings.Count(text, `"link_to"`)
			if strings.Contains(text, dir) {
				t.Errorf("%s of %s works only where it was made", file, name)
			}
			if strings.HasSuffix(file, ".key") || strings.Contains(text, "PRIVATE KEY") {
				if info, err := entry.Info(); err != nil || info.Mode().Perm() != 0o600 || secrets[text] {
					t.Errorf("%s is not a secret of %s alone", file, name)
				}
				secrets[text] = true
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
		testenv.Equal(t, links, wantLinks)
	}
	testenv.Equal(t, len(secrets), 3*3)
}

func TestFederationSCIONNamesEachFault(t *testing.T) {
	for want, members := range map[string][]string{
		"needs two members":             {scionAms, "watcher 198.18.0.4"},
		"a generated network is one":    {scionAms, "fra 198.18.0.2 2-ff00:0:120,198.18.0.2:30100"},
		"of their own":                  {scionAms, "fra 198.18.0.2 1-ff00:0:110,198.18.0.2:30100"},
		"30100-30199, not 30255":        {scionAms, "fra 198.18.0.2 1-ff00:0:120,198.18.0.2:30255"},
		"no links lead from ams to fra": {scionAms, "fra 2001:db8::2 1-ff00:0:120,198.18.0.2:30100"},
	} {
		outrider(t, "federation", "scion", scionFederation(t, members...)).want(t, exitFailed, want)
	}
	dir := scionFederation(t, scionAms, scionFra, scionNyc)
	for _, link := range []string{"ams", "ams,ams", "ams,lon", "ams,fra,nyc"} {
		outrider(t, "federation", "scion", dir, "--link", link).want(t, exitUsage, "like ams,fra")
	}
	outrider(t, "federation", "scion", dir, "--link", "ams,fra").want(t, exitFailed, "no links lead from ams to nyc")
	if _, err := os.Stat(filepath.Join(dir, scionAuthorityDir)); err == nil {
		t.Error("a refused network left keys behind")
	}
}
