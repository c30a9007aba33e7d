package storeformat

import (
	"bytes"
	"fmt"
	"math"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Progress is how far a store has got with writing and with deleting. It is part of every
// badger transaction, so it always agrees with the records.
type Progress struct {
	Writes      uint64 // the write counter, which peers compare to detect a stale store
	WatermarkMs int64  // the global watermark: closed records with earlier deadlines may be deleted
	Swept       []byte // deletion resumes at this key; every record below it is open, deleted or spared
	Spared      []byte // no record below this key has been spared from deletion; empty if none has at all
}

// AppendProgress appends the encoding of p to b.
func AppendProgress(w *pack.Writer, b []byte, p Progress) []byte {
	w.Reset(b)
	w.Array(4)
	w.Uint(p.Writes)
	w.Int(p.WatermarkMs)
	w.Bytes(p.Swept)
	w.Bytes(p.Spared)
	return w.Output()
}

// DecodeProgress returns a Progress that shares no memory with value.
func DecodeProgress(r *pack.Reader, value []byte) (Progress, error) {
	r.Reset(value)
	extra := r.Struct(3)
	p := Progress{Writes: readUint64(r), WatermarkMs: r.Int(), Swept: bytes.Clone(r.Bytes(KeySize))}
	if extra > 0 {
		p.Spared = bytes.Clone(r.Bytes(KeySize))
	}
	if err := r.Finish(); err != nil {
		return Progress{}, fmt.Errorf("%w: its count of writes: %w", badgerdb.ErrDamaged, err)
	}
	return p, nil
}

// Meta identifies a store.
type Meta struct {
	ID      wire.StoreID
	Boot    uint32   // how many times the store has been opened
	Cluster wire.Tag // the cluster of every record; zero until the first is written
}

// EncodeMeta encodes m, together with Version.
func EncodeMeta(w *pack.Writer, m Meta) []byte {
	w.Reset(nil)
	w.Array(4)
	w.Uint(Version)
	w.Uint(uint64(m.ID))
	w.Uint(uint64(m.Boot))
	w.Uint(uint64(m.Cluster))
	return w.Output()
}

// DecodeMeta checks the format's version first, since a later format may lay out the rest
// differently. It refuses a boot count that could not be raised again.
func DecodeMeta(r *pack.Reader, value []byte) (Meta, error) {
	r.Reset(value)
	r.Struct(1)
	if found := readUint64(r); found > Version {
		return Meta{}, fmt.Errorf("%w: it has format %d and this program reads up to %d", badgerdb.ErrNewerFormat, found, Version)
	}
	m := Meta{ID: readStoreID(r), Boot: uint32(r.Uint(math.MaxUint32 - 1)), Cluster: wire.Tag(readUint64(r))}
	if err := r.Finish(); err != nil {
		return Meta{}, fmt.Errorf("%w: its identity: %w", badgerdb.ErrDamaged, err)
	}
	return m, nil
}
