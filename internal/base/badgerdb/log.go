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

// A log (a .mem file) starts with the id of an encryption key, here zero, and a nonce.
// Each entry is two bytes of flags; the key's length, the value's and an expiry, as
// varints; the key, which ends in the version; the value; and a CRC-32C of it all.
// Badger exports no way to read one without truncating it.
const (
	logHeaderSize  = 8 + 12
	maxEntryHeader = 2 + 3*binary.MaxVarintLen64
	maxEntry       = maxEntryHeader + 1<<16 + maxValue + crc32.Size
	endsVersion    = 1 << 7 // a flag
)

// A logFile is what can be read of a log: the versions first to last, or zeros.
type logFile struct {
	first, last uint64
	end         int64 // the offset after last
}

// readLog stops at the first entry that is not whole, as badger does. Whether that is
// the log's end or damage, only what comes after can tell.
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
		if size = len(entry); size == 0 {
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
		log.last, log.end = version, offset+int64(size)
	}
}

// peekEntry returns the next entry and its key, or nil if it is not whole.
func peekEntry(r *bufio.Reader) (entry, key []byte, err error) {
	header, err := r.Peek(maxEntryHeader)
	if len(header) < 2 || unlessEOF(err) != nil {
		return nil, nil, err
	}
	var fields [3]uint64
	start := 2
	for i := range fields {
		var n int
		if fields[i], n = binary.Uvarint(header[start:]); n <= 0 {
			return nil, nil, nil
		}
		start += n
	}
	if fields[0] > 1<<16 || fields[1] > maxValue {
		return nil, nil, nil
	}
	end := start + int(fields[0]+fields[1])
	entry, err = r.Peek(end + crc32.Size)
	if err != nil || crc32.Checksum(entry[:end], castagnoli) != binary.BigEndian.Uint32(entry[end:]) {
		return nil, nil, err
	}
	return entry, entry[start : start+int(fields[0])], nil
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
