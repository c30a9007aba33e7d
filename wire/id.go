// Package wire defines transaction ids, the protocol's messages and their
// msgpack encoding.
package wire

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// max48 bounds the tag, the start time and the counter, which keeps the text of
// a TxID within the 64 bytes that XA allows.
const max48 = 1<<48 - 1

// A Tag names a cluster. It has 48 bits.
type Tag uint64

// String returns the tag as it appears in ids.
func (t Tag) String() string { return strconv.FormatUint(uint64(t), 36) }

// An Epoch numbers one membership of a cluster.
type Epoch uint16

// An Incarnation is the random id of one run of one initiator.
type Incarnation uint64

// A Caller says how a transaction was begun, and so who may vote at ballot 0.
type Caller byte

// The kinds of caller.
const (
	CallerSDK  Caller = 's'
	CallerHTTP Caller = 'h'
)

// A TxID names a transaction. Whoever finds a prepared branch can tell from its
// id alone whose it is and until when to leave it be.
type TxID struct {
	Cluster   Tag
	StartMs   int64 // cluster time, in milliseconds since 1970; 48 bits
	Initiator Incarnation
	Counter   uint64 // 48 bits
	TimeoutMs uint32
	Epoch     Epoch
	Caller    Caller
}

// DeadlineMs returns the cluster time from which any node may abort the
// transaction if it is still undecided.
func (id TxID) DeadlineMs() int64 { return id.StartMs + int64(id.TimeoutMs) }

// String returns pc-CLUSTER-EPOCH-START-TIMEOUT-CALLERINITIATOR-COUNTER with the
// numbers in base 36: at most 63 bytes, none of which needs quoting.
func (id TxID) String() string { return string(id.appendText(make([]byte, 0, 64))) }

func (id TxID) appendText(b []byte) []byte {
	b = strconv.AppendUint(append(b, "pc-"...), uint64(id.Cluster), 36)
	b = strconv.AppendUint(append(b, '-'), uint64(id.Epoch), 36)
	b = strconv.AppendInt(append(b, '-'), id.StartMs, 36)
	b = strconv.AppendUint(append(b, '-'), uint64(id.TimeoutMs), 36)
	b = strconv.AppendUint(append(b, '-', byte(id.Caller)), uint64(id.Initiator), 36)
	return strconv.AppendUint(append(b, '-'), id.Counter, 36)
}

// ParseTxID is the inverse of TxID.String. It accepts no other form, so two
// different strings are never one transaction.
func ParseTxID(s string) (TxID, error) {
	f := strings.SplitN(s, "-", 7)
	if len(f) == 7 && f[5] != "" {
		id := TxID{
			Cluster:   Tag(base36(f[1], max48)),
			Epoch:     Epoch(base36(f[2], math.MaxUint16)),
			StartMs:   int64(base36(f[3], max48)),
			TimeoutMs: uint32(base36(f[4], math.MaxUint32)),
			Caller:    Caller(f[5][0]),
			Initiator: Incarnation(base36(f[5][1:], math.MaxUint64)),
			Counter:   base36(f[6], max48),
		}
		if id.Caller.valid() && id.String() == s {
			return id, nil
		}
	}
	return TxID{}, fmt.Errorf("%.80q is not a transaction id", s)
}

func (c Caller) valid() bool { return c == CallerSDK || c == CallerHTTP }

// base36 returns 0 for bad input, which then fails to print as it was written.
func base36(s string, limit uint64) uint64 {
	v, err := strconv.ParseUint(s, 36, 64)
	if err != nil || v > limit {
		return 0
	}
	return v
}

// An Instance names one Paxos instance of a transaction: the roster's, or a
// branch's, in which case it is the branch's id too.
type Instance uint64

// RosterInstance is the instance that chooses the set of branches.
const RosterInstance Instance = 0

// An XID names a branch to the resource that holds it.
type XID struct {
	Tx     TxID
	Branch Instance
}

// String returns the transaction's id, a dot, and the branch's id in base 36.
func (x XID) String() string {
	b := append(x.Tx.appendText(make([]byte, 0, 80)), '.')
	return string(strconv.AppendUint(b, uint64(x.Branch), 36))
}

// ParseXID is the inverse of XID.String, and accepts no other form.
func ParseXID(s string) (XID, error) {
	tx, branch, _ := strings.Cut(s, ".")
	id, err := ParseTxID(tx)
	x := XID{Tx: id, Branch: Instance(base36(branch, math.MaxUint64))}
	if err != nil || x.Branch == RosterInstance || x.String() != s {
		return XID{}, fmt.Errorf("%.80q is not a branch id", s)
	}
	return x, nil
}
