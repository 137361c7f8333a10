// Package client is a customer's side of SBAS: its keys, its request, the
// profile that comes back, and the tunnels and routes that the profile describes.
package client

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/message"
	"outrider/internal/textfile"
)

const requestBlock = "OUTRIDER CUSTOMER REQUEST"

// WriteApplication saves an application as text that survives mail.
func WriteApplication(name string, a message.Application) error {
	wire, err := proto.Marshal(a.Proto())
	if err != nil {
		return err
	}
	var b bytes.Buffer
	fmt.Fprint(&b, "A request to become a customer of an Outrider federation. It holds no secret.\nOnly the signed block counts; this summary is not read.\n\n")
	line := func(label string, value any) { fmt.Fprintf(&b, "  %-12s%v\n", label, value) }
	line("customer", a.Name)
	line("federation", a.Federation)
	line("PoPs", join(a.PoPs, ", "))
	if a.FromPool() {
		line("addresses", "from the federation's pool")
	} else {
		line("origin", a.AS)
		line("prefixes", join(a.Prefixes, ", "))
		line("vouched", map[bool]string{true: "yes", false: "not yet"}[a.Deed != nil])
	}
	line("protection", a.Protection)
	line("mitigation", a.Mode)
	fmt.Fprintf(&b, "\n%s", pem.EncodeToMemory(&pem.Block{Type: requestBlock, Bytes: wire}))
	return textfile.Write(name, b.Bytes(), 0o644)
}

// ReadApplication reads what WriteApplication saved, also from inside a quoted
// mail, and checks the customer's signature.
func ReadApplication(name string) (message.Application, error) {
	text, err := textfile.Read(name)
	if err != nil {
		return message.Application{}, err
	}
	var bare []byte
	for line := range bytes.Lines(text) {
		if line = bytes.Trim(line, "> \t\n"); len(line) > 0 {
			bare = append(append(bare, line...), '\n')
		}
	}
	begin := []byte("-----BEGIN " + requestBlock + "-----")
	if count := bytes.Count(bare, begin); count == 0 {
		return message.Application{}, fmt.Errorf("%s holds no request; a customer makes one with `outrider client request`", name)
	} else if count > 1 {
		return message.Application{}, fmt.Errorf("%s holds %d requests; keep only the one that you mean", name, count)
	}
	var wire api.Application
	_, rest, _ := bytes.Cut(bare, begin) // a mail may hold other blocks before it
	block, _ := pem.Decode(append(begin, rest...))
	if block == nil || block.Type != requestBlock || proto.Unmarshal(block.Bytes, &wire) != nil {
		return message.Application{}, fmt.Errorf("%s: the request is cut short or damaged; have it sent again, as an attachment", name)
	}
	a, err := message.ParseApplication(&wire)
	if err != nil {
		return message.Application{}, fmt.Errorf("%s: %w", name, err)
	}
	return a, nil
}

func join[T any](values []T, separator string) string {
	return strings.Join(message.Map(values, func(value T) string { return fmt.Sprint(value) }), separator)
}
