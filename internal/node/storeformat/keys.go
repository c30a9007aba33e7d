package storeformat

import (
	"encoding/binary"

	"github.com/paxoscommit/paxoscommit/wire"
)

// The first byte of each kind of key.
const (
	KeyMeta     = 'm'
	KeyRecord   = 'r'
	KeyState    = 's'
	KeyPage     = 'u'
	KeyProgress = 'w'
)

// KeySize is the length of a record's key.
const KeySize = 1 + 8 + 2 + 8 + 8 + 4 + 1

// AppendDeadline appends the prefix of the record keys with that deadline. It sorts just
// below all of them, so it serves as the bound of a scan.
func AppendDeadline(b []byte, deadlineMs int64) []byte {
	return binary.BigEndian.AppendUint64(append(b, KeyRecord), uint64(deadlineMs))
}

// AppendKey appends the key of a transaction's record.
func AppendKey(b []byte, id wire.TxID) []byte {
	b = binary.BigEndian.AppendUint16(AppendDeadline(b, id.DeadlineMs()), uint16(id.Epoch))
	b = binary.BigEndian.AppendUint64(b, uint64(id.Initiator))
	b = binary.BigEndian.AppendUint64(b, id.Counter)
	b = binary.BigEndian.AppendUint32(b, id.TimeoutMs)
	return append(b, byte(id.Caller))
}

// ParseKey is the inverse of AppendKey. It needs the store's cluster, which no key holds.
func ParseKey(key []byte, cluster wire.Tag) wire.TxID {
	timeout := binary.BigEndian.Uint32(key[27:])
	return wire.TxID{
		Cluster:   cluster,
		Epoch:     wire.Epoch(binary.BigEndian.Uint16(key[9:])),
		StartMs:   int64(binary.BigEndian.Uint64(key[1:])) - int64(timeout),
		Initiator: wire.Incarnation(binary.BigEndian.Uint64(key[11:])),
		Counter:   binary.BigEndian.Uint64(key[19:]),
		TimeoutMs: timeout,
		Caller:    wire.Caller(key[31]),
	}
}
