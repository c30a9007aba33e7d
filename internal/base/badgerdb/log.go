package badgerdb

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"github.com/dgraph-io/badger/v4/y"
)

// This file parses badger's private log format, because badger exports no way to read a
// log without truncating it.
//
// A log (a .mem file) starts with the id of an encryption key, here zero, and a nonce.
// Each entry is two bytes of flags; the key's length, the value's and an expiry, as
// varints; the key, which ends in the version; the value; and a CRC-32C of it all.
const (
	logHeaderSize  = 8 + 12
	maxEntryHeader = 2 + 3*binary.MaxVarintLen64
	maxEntry       = maxEntryHeader + 1<<16 + maxValue + crc32.Size
	endsVersion    = 1 << 7 // set in the first byte of a transaction's last entry
)

// A logFile describes the complete transactions in a log, which have the versions from
// first to last. All its fields are zero if there are none.
type logFile struct {
	first, last uint64
	end         int64 // the offset after the last one
}

// readLog stops at the first entry that is incomplete or fails its checksum, as badger
// does. The caller tells the log's end from damage by the next log and by ACKNOWLEDGED.
func readLog(path string) (log logFile, err error) {
	f, err := os.Open(path)
	if err != nil {
		return log, err
	}
	defer f.Close()
	r := bufio.NewReaderSize(f, maxEntry)
	header, err := r.Peek(logHeaderSize)
	if err != nil {
		return log, unlessEOF(err)
	}
	if binary.BigEndian.Uint64(header) != 0 {
		return log, errors.New("its header is wrong")
	}
	for offset, size := int64(0), logHeaderSize; ; {
		_, _ = r.Discard(size) // it has been peeked at
		offset += int64(size)
		entry, key, err := peekEntry(r)
		size = len(entry)
		if size == 0 {
			return log, unlessEOF(err)
		}
		if entry[0]&endsVersion == 0 {
			continue
		}
		version := y.ParseTs(key)
		if log.first == 0 {
			log.first = version
		} else if version != log.last+1 {
			return log, errors.New("its writes are out of order")
		}
		log.last = version
		log.end = offset + int64(size)
	}
}

// peekEntry returns the next entry and its key without consuming them, or nil if the entry
// is incomplete or fails its checksum.
func peekEntry(r *bufio.Reader) (entry, key []byte, err error) {
	header, err := r.Peek(maxEntryHeader)
	if len(header) < 2 || unlessEOF(err) != nil {
		return nil, nil, err
	}
	var fields [3]uint64
	start := 2
	for i := range fields {
		var n int
		fields[i], n = binary.Uvarint(header[start:])
		if n <= 0 {
			return nil, nil, nil
		}
		start += n
	}
	keyLen, valueLen := fields[0], fields[1]
	if keyLen > 1<<16 || valueLen > maxValue {
		return nil, nil, nil
	}
	end := start + int(keyLen+valueLen)
	entry, err = r.Peek(end + crc32.Size)
	if err != nil || crc32.Checksum(entry[:end], castagnoli) != binary.BigEndian.Uint32(entry[end:]) {
		return nil, nil, err
	}
	return entry, entry[start : start+int(keyLen)], nil
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
