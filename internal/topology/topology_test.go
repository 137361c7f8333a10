package topology

import (
	"bytes"
	"compress/gzip"
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"outrider/internal/ids"
	"outrider/internal/testenv"
)

const plain = "# two links\n64500|64501|-1\n64501|64502|0\n"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func gzipped(text string) string {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	must(writer.Write([]byte(text)))
	must(0, writer.Close())
	return packed.String()
}

func fixture(name string) string { return string(must(os.ReadFile("testdata/" + name))) }

func TestEveryFormGivesTheSameGraph(t *testing.T) {
	for name, content := range map[string]string{
		"serial-1":         plain,
		"serial-2":         "64500|64501|-1|bgp\n64501|64502|0|mlp\n",
		"no last line end": strings.TrimSpace(plain),
		"duplicates":       plain + plain + "64502|64501|0|mlp\n",
		"typed":            "\n AS64500 | AS64501 | -1 # transit\n\t\n64502|64501|0|\n",
		"CRLF and BOM":     "\uFEFF" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"joined":           "\uFEFF64500|64501|-1\n\uFEFF64501|64502|0\n",
		"UTF-16":           must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)),
		"gzip":             gzipped(plain),
		"bzip2":            fixture("plain.bz2"),
		"UTF-16 in bzip2":  fixture("utf16.bz2"),
	} {
		t.Run(name, func(t *testing.T) {
			graph, err := Read(testenv.File(t, "links.txt", content))
			if err != nil {
				t.Fatal(err)
			}
			testenv.Equal(t, [2]int{graph.Len(), graph.Links()}, [2]int{3, 2})
			testenv.Equal(t, graph.Relation(64500, 64501), Provider)
			testenv.Equal(t, graph.Relation(64501, 64500), Customer)
			testenv.Equal(t, graph.Relation(64502, 64501), Peer)
			testenv.Equal(t, graph.Relation(64500, 64502), Unrelated)
		})
	}
}

func TestBadFilesAreExplained(t *testing.T) {
	for content, want := range map[string]string{
		"":                               "holds no links",
		"# nothing\n":                    "holds no links",
		plain + "64500|645":              `line 4: "64500|645" is not a link`,
		plain + "64500|64503|-":          `line 4: "-" is not a relationship`,
		plain + "64500|64503|":           `line 4: "" is not a relationship`,
		"64500|64503|1":                  `line 1: "1" is not a relationship`,
		"64500|4294967296|0":             `line 1: "4294967296" is not an AS number`,
		"x|64500|0":                      `line 1: "x" is not an AS number`,
		"64500,64501,-1":                 "provider|customer|-1",
		"1|2|0|bgp3|4|0|bgp":             "is not a link",
		plain + "64500|64500|0":          "line 4: AS64500 is linked to itself",
		plain + "64501|64500|-1":         "line 4: AS64501 is a provider of AS64500, but line 2 says that AS64500 is a provider of AS64501",
		plain + "\n64501|64502|-1":       "line 5: AS64501 is a provider of AS64502, but line 3 says that AS64501 is a peer of AS64502",
		gzipped(plain)[:30]:              "cut short",
		fixture("plain.bz2")[:30]:        "cut short",
		"BZh9 and then something else\n": "bzip2",
	} {
		_, err := Read(testenv.File(t, "links.txt", content))
		testenv.WantError(t, err, "links.txt", want)
	}
}

func TestRelationAgreesWithTheLinks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := map[[2]ids.ASN]Relation{}
		var links []Link
		for a := range ids.ASN(8) {
			for b := range a {
				if relation := Relation(rapid.IntRange(0, 3).Draw(t, "relation")); relation != Unrelated {
					want[[2]ids.ASN{a, b}], want[[2]ids.ASN{b, a}] = relation, Provider+Customer-relation
					links = append(links, Link{a, b, relation})
				}
			}
		}
		graph := must(New(rapid.Permutation(links).Draw(t, "links")))
		for a := range ids.ASN(9) {
			for b := range ids.ASN(9) {
				if got := graph.Relation(a, b); got != want[[2]ids.ASN{a, b}] {
					t.Fatalf("AS%d is a %v of AS%d, want %v", a, got, b, want[[2]ids.ASN{a, b}])
				}
			}
		}
	})
}

func TestAPublishedFile(t *testing.T) {
	graph := must(Read(testenv.Data(t, "topology", "20161101.as-rel.txt.bz2")))
	testenv.Equal(t, [2]int{graph.Len(), graph.Links()}, [2]int{55809, 239064})
	testenv.Equal(t, graph.Relation(174, 3356), Peer)
	testenv.Equal(t, graph.Relation(1, 9931), Provider)
}
