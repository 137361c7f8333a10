package identity

import (
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"outrider/internal/textfile"
)

// maxArmoredSize holds the largest bulletin, quoted and in UTF-32.
const maxArmoredSize = 8 * MaxBulletinSize

// armor is a kind of file that holds one message as text that survives mail.
type armor struct{ label, noun, madeBy string }

var (
	bulletinArmor = armor{"OUTRIDER BULLETIN", "bulletin", "the federation's directory has it as " + bulletinFile}
	requestArmor  = armor{"OUTRIDER MEMBER REQUEST", "member's request", "`outrider federation request` makes one"}
	answerArmor   = armor{"OUTRIDER MEMBER CERTIFICATE", "answer to a request", "`outrider federation sign` makes one"}
)

func (a armor) encode(summary string, m proto.Message) []byte {
	wire, _ := proto.Marshal(m) // only a string can fail, and these messages hold none
	return append([]byte(summary+"\nIt holds no secret. Only the block below is read.\n\n"), pem.EncodeToMemory(&pem.Block{Type: a.label, Bytes: wire})...)
}

func (a armor) read(name string, into proto.Message) error {
	text, err := textfile.Limits{Size: maxArmoredSize}.Read(name)
	if err != nil {
		return err
	}
	// Mail quotes, indents and folds lines.
	bare := slices.DeleteFunc(text, func(c byte) bool { return c <= ' ' || c == '>' })
	label := bytes.ReplaceAll([]byte(a.label), []byte(" "), nil)
	begin, end := fmt.Appendf(nil, "-----BEGIN%s-----", label), fmt.Appendf(nil, "-----END%s-----", label)
	if count := bytes.Count(bare, begin); count == 0 {
		return fmt.Errorf("%s holds no %s; %s", name, a.noun, a.madeBy)
	} else if count > 1 {
		return fmt.Errorf("%s holds more than one %s; keep only the one that you mean", name, a.noun)
	}
	_, bare, _ = bytes.Cut(bare, begin)
	bare, _, ended := bytes.Cut(bare, end)
	wire, err := base64.StdEncoding.AppendDecode(nil, bare)
	if !ended || err != nil || len(wire) == 0 || proto.Unmarshal(wire, into) != nil {
		return fmt.Errorf("%s: the %s is cut short or damaged; get another copy", name, a.noun)
	}
	return nil
}
