// Package kvproto is the protocol between rm/kv and its server.
package kvproto

import (
	"fmt"
	"math"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Limits that the codec enforces. The largest message fits a frame.
const (
	// MaxKey is the length of the longest key, in bytes.
	MaxKey = 200
	// MaxPage is the most entries in the reply to one Scan.
	MaxPage = 1024
	// MaxListed is the most branches in the reply to one List.
	MaxListed = 8192

	maxXID    = 80
	maxReason = 1024
)

// Role is the protocol's only role.
const Role transport.Role = "client"

// Protocol opens with a Hello each way. After that the client sends requests,
// and the server answers each one once, in any order.
var Protocol = transport.Protocol[Message]{
	Name:          "paxoscommit-kv",
	Version:       1,
	OldestVersion: 1,
	NewCodec:      func() transport.Codec[Message] { return new(codec) },
}

// A Kind says what a message means. The numbers are part of the format.
type Kind uint8

// The requests, with the fields that they use, and then the replies.
const (
	Hello    Kind = iota + 1 // the server's has Store
	Open                     // XID, Owner, TimeoutMs
	Add                      // XID, Owner, Key, Value; with TimeoutMs it is an Open too
	Prepare                  // XID, Owner; it never opens a branch, so it cannot revive one
	Abandon                  // XID, Owner; rolls the branch back, prepared or not
	Commit                   // XID of a prepared branch
	Rollback                 // XID of a prepared branch
	List                     // answered with XIDs and More
	Get                      // Key; answered with Value
	Scan                     // Key as a prefix, After; answered with Entries and More

	Done
	Failed // Reason
	NotPrepared
	Busy
)

// A Message is a request or a reply. Fields that its kind does not use are zero.
type Message struct {
	Kind Kind
	ID   uint64 // of the request; no reply is awaited for 0

	XID       string
	Owner     uint64 // random; tells apart two branches that were begun with one XID
	TimeoutMs uint32
	Key       string
	After     string
	Value     int64

	Database wire.StoreID
	Reason   string
	XIDs     []string
	Entries  []Entry
	More     bool
}

const messageFields = 13

// An Entry is a counter.
type Entry struct {
	Key   string
	Value int64
}

// CheckKey returns an error unless key can name a counter.
func CheckKey(key string) error {
	if len(key) == 0 || len(key) > MaxKey {
		return fmt.Errorf("a key has 1 to %d bytes, not %d", MaxKey, len(key))
	}
	return nil
}

// WriteEntry writes e.
func WriteEntry(w *pack.Writer, e Entry) {
	w.Array(2)
	w.String(e.Key)
	w.Int(e.Value)
}

// ReadEntry reads what WriteEntry wrote.
func ReadEntry(r *pack.Reader) Entry {
	defer r.Skip(r.Struct(2))
	return Entry{r.String(MaxKey), r.Int()}
}

type codec struct {
	w pack.Writer
	r pack.Reader
}

func (c *codec) Append(dst []byte, m Message) []byte {
	w := &c.w
	w.Reset(dst)
	w.Array(messageFields)
	w.Uint(uint64(m.Kind))
	w.Uint(m.ID)
	w.String(m.XID)
	w.Uint(m.Owner)
	w.Uint(uint64(m.TimeoutMs))
	w.String(m.Key)
	w.String(m.After)
	w.Int(m.Value)
	w.Uint(uint64(m.Database))
	w.String(m.Reason)
	pack.WriteList(w, m.XIDs, (*pack.Writer).String)
	pack.WriteList(w, m.Entries, WriteEntry)
	w.Bool(m.More)
	return w.Output()
}

func (c *codec) Decode(data []byte) (Message, error) {
	r := &c.r
	r.Reset(data)
	extra := r.Struct(messageFields)
	m := Message{
		Kind:      Kind(r.Uint(math.MaxUint8)),
		ID:        r.Uint(math.MaxUint64),
		XID:       readXID(r),
		Owner:     r.Uint(math.MaxUint64),
		TimeoutMs: uint32(r.Uint(math.MaxUint32)),
		Key:       r.String(MaxKey),
		After:     r.String(MaxKey),
		Value:     r.Int(),
		Database:  wire.StoreID(r.Uint(math.MaxUint64)),
		Reason:    r.String(maxReason),
		XIDs:      pack.ReadList(r, MaxListed, readXID),
		Entries:   pack.ReadList(r, MaxPage, ReadEntry),
		More:      r.Bool(),
	}
	r.Skip(extra)
	if err := r.Finish(); err != nil {
		return Message{}, fmt.Errorf("malformed message: %w", err)
	}
	return m, nil
}

func readXID(r *pack.Reader) string { return r.String(maxXID) }
