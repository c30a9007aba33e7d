// Package jointoken encodes what services hand each other: the join token that lets one
// join a transaction, and the receipt for the branches that it has prepared.
//
// Both are fields between colons: the kind and version, the transaction's id, any
// branches, and a checksum. Without the checksum, a receipt that was cut short on its way
// would pass for one with less work in it.
package jointoken

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/wire"
)

// MaxLen is above the length of the longest receipt.
const MaxLen = 8 << 10

type kind struct{ name, prefix string }

var (
	token   = kind{"join token", "pct1"}
	receipt = kind{"receipt", "pcr1"}
)

// Token returns the join token for a transaction.
func Token(id wire.TxID) string { return token.format(id, nil) }

// Receipt returns the receipt for branches that are prepared, of which there may be none.
func Receipt(id wire.TxID, branches []wire.Member) string { return receipt.format(id, branches) }

// ParseToken is the inverse of Token, and accepts no other encoding.
func ParseToken(text string) (wire.TxID, error) {
	id, _, err := token.parse(text, 0)
	return id, err
}

// ParseReceipt is the inverse of Receipt, and accepts no other encoding.
func ParseReceipt(text string) (wire.TxID, []wire.Member, error) {
	return receipt.parse(text, wire.MaxBranches)
}

func (k kind) format(id wire.TxID, branches []wire.Member) string {
	b := fmt.Appendf(nil, "%s:%v", k.prefix, id)
	for _, m := range branches {
		b = fmt.Appendf(b, ":%x.%s.%x.%x", uint64(m.Branch), m.Resource, uint64(m.Store), m.Serial)
	}
	return string(fmt.Appendf(b, ":%08x", crc32.ChecksumIEEE(b)))
}

// parse is the inverse of format. Its errors never quote the text, which may be a credential
// that was put in the wrong place.
func (k kind) parse(text string, maxBranches int) (id wire.TxID, branches []wire.Member, err error) {
	switch {
	case text == "":
		return id, nil, fmt.Errorf("the %s is empty", k.name)
	case len(text) > MaxLen:
		return id, nil, fmt.Errorf("the %s is over %d bytes", k.name, MaxLen)
	case !strings.HasPrefix(text, k.prefix+":"):
		return id, nil, fmt.Errorf("this is no %s, or one of another version: it does not start with %q", k.name, k.prefix+":")
	}
	fields := strings.Split(text, ":")
	id, err = wire.ParseTxID(fields[1])
	for i := 2; i < len(fields)-1 && len(branches) < maxBranches; i++ {
		if m, ok := parseBranch(fields[i]); ok && !slices.ContainsFunc(branches, func(o wire.Member) bool { return o.Branch == m.Branch }) {
			branches = append(branches, m)
		}
	}
	// Formatting the result again checks the checksum. It also catches any field that the
	// loop skipped for being malformed, repeated or over the limit.
	if err != nil || k.format(id, branches) != text {
		return wire.TxID{}, nil, fmt.Errorf("the %s is damaged or cut short", k.name)
	}
	if id.Caller != wire.CallerSDK {
		return wire.TxID{}, nil, errors.New("the transaction was begun through the HTTP API, whose branches are fixed from the start")
	}
	return id, branches, nil
}

func parseBranch(text string) (m wire.Member, ok bool) {
	f := strings.Split(text, ".")
	if len(f) != 4 {
		return m, false
	}
	branch, err1 := strconv.ParseUint(f[0], 16, 64)
	database, err2 := strconv.ParseUint(f[2], 16, 64)
	serial, err3 := strconv.ParseUint(f[3], 16, 64)
	m = wire.Member{Branch: wire.Instance(branch), Resource: f[1], Store: wire.StoreID(database), Serial: serial}
	return m, m.Branch != wire.RosterInstance && errors.Join(err1, err2, err3, config.CheckName(m.Resource)) == nil
}
