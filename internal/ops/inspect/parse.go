package inspect

import (
	"encoding/hex"
	"errors"
	"regexp"
	"strings"
	"unicode"

	"github.com/paxoscommit/paxoscommit/wire"
)

var (
	hexLiteral = regexp.MustCompile(`^(?i:x|0x|\\x)?((?:[0-9A-Fa-f]{2})+)$`)
	// xaScope is what the MySQL resource appends, to tell the databases of one server apart.
	xaScope = regexp.MustCompile(`@[0-9a-z]+$`)
)

// ParseID takes a transaction's id, or a branch's xid as pg_prepared_xacts or any form
// of XA RECOVER shows it, with whatever quotes and white space came along.
func ParseID(text string) (wire.TxID, error) {
	bare := strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.In(r, unicode.Quotation_Mark, unicode.Cf) || strings.ContainsRune("`|;", r) {
			return -1
		}
		return r
	}, text)
	// As SQL, an XA id is two halves and perhaps its format, which for a branch is 1.
	halves := strings.SplitN(strings.TrimSuffix(bare, ",1"), ",", 2)
	for i, half := range halves {
		if digits := hexLiteral.FindStringSubmatch(half); digits != nil {
			decoded, _ := hex.DecodeString(digits[1]) // the pattern has checked it
			halves[i] = string(decoded)
		}
	}
	name := strings.Join(halves, "")
	if xid, err := wire.ParseXID(xaScope.ReplaceAllString(name, "")); err == nil {
		return xid.Tx, nil
	}
	if id, err := wire.ParseTxID(name); err == nil {
		return id, nil
	}
	// The text is not quoted, since a mistaken paste may be a secret.
	if strings.HasPrefix(name, "pc-") {
		return wire.TxID{}, errors.New("the id is cut short or garbled: a whole one has seven parts, as in pc-1x7kq0f3ab-1-mjf3k2a1-n5c-s2kd81hq0zt4w-1, and an xid adds .BRANCH")
	}
	return wire.TxID{}, errors.New("that is neither a transaction's id nor a branch's xid, which begin with pc-; other prepared transactions are not this cluster's")
}
