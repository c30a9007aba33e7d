// Package webhook makes an HTTP service a resource. The service answers four
// signed requests at one URL: prepare, commit, rollback and list. The contract,
// which a service in any language can meet, is in docs/webhooks.md.
//
// An application or a node uses [Open]. A service in Go can leave the contract
// to a [Server], or check requests itself with [Verify].
package webhook

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// These go with the application's own calls.
	xidHeader     = "Paxos-Commit-Xid"
	callHeader    = "Paxos-Commit-Call"
	timeoutHeader = "Paxos-Commit-Timeout-Ms"
	// These sign the contract's requests.
	timestampHeader = "Paxos-Commit-Timestamp"
	signatureHeader = "Paxos-Commit-Signature"

	maxRequest = 4 << 10
	maxReply   = 4 << 20
	maxListed  = 10_000
)

type op string

const (
	opPrepare  op = "prepare"
	opCommit   op = "commit"
	opRollback op = "rollback"
	opList     op = "list"
)

type request struct {
	Op    op     `json:"op"`
	XID   string `json:"xid,omitempty"`
	Limit int    `json:"limit,omitempty"`
}

// A result is named in the body, because a status can come from any proxy.
type result string

const (
	resultPrepared result = "prepared"
	resultRefused  result = "refused"
	resultDone     result = "done"
	resultAbsent   result = "absent"
	resultListed   result = "listed"
)

type reply struct {
	Result   result   `json:"result"`
	Reason   string   `json:"reason,omitempty"`
	Store    string   `json:"store,omitempty"` // the service's name for its database
	Run      string   `json:"run,omitempty"`
	XIDs     []string `json:"xids,omitzero"`
	Complete bool     `json:"complete,omitempty"`
}

// databaseID turns a service's name for its database into the database identity. Rosters
// hold the result, so the derivation must never change.
func databaseID(name string) wire.StoreID { return wire.StoreID(hash(name)) }

func hash(name string) uint64 {
	sum := sha256.Sum256([]byte("webhook/" + name))
	return max(binary.BigEndian.Uint64(sum[:]), 1)
}

func readAtMost(r io.Reader, limit int) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(body) > limit {
		return nil, fmt.Errorf("the body is over the limit of %d bytes", limit)
	}
	return body, err
}
