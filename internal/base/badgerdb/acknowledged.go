package badgerdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
)

// ackFile records the last version that a commit has acknowledged, so that Open can tell
// a log that has lost its end from one that is complete.
//
// It holds a format byte, the version (8 bytes), and the CRC-32C of the two (4 bytes),
// big-endian. A later format must also start with the format byte and end with the
// checksum, so that this program can tell it from damage.
//
// It is overwritten after each sync and before the commit returns. That write lies within
// one sector, so it cannot be torn, and it is not synced. The file can therefore lag after
// a power cut, but it is never ahead of the log.
const (
	ackFile   = "ACKNOWLEDGED"
	ackFormat = 1
	ackSize   = 1 + 8 + crc32.Size
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func writeAck(f *os.File, version uint64) error {
	ack := binary.BigEndian.AppendUint64(append(make([]byte, 0, ackSize), ackFormat), version)
	_, err := f.WriteAt(binary.BigEndian.AppendUint32(ack, crc32.Checksum(ack, castagnoli)), 0)
	return err
}

// createAckFile replaces the file atomically and durably, and opens it for writeAck.
func createAckFile(dir string, version uint64) (*os.File, error) {
	path := filepath.Join(dir, ackFile)
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	if err = errors.Join(writeAck(f, version), f.Sync(), f.Close()); err == nil {
		err = errors.Join(os.Rename(f.Name(), path), syncFile(dir))
	}
	if err != nil {
		return nil, err
	}
	return os.OpenFile(path, os.O_WRONLY, 0)
}

func readAck(dir string) (version uint64, found bool, err error) {
	ack, err := os.ReadFile(filepath.Join(dir, ackFile))
	end := len(ack) - crc32.Size
	switch {
	case errors.Is(err, os.ErrNotExist):
		return 0, false, nil
	case err != nil:
		return 0, false, asDamage(ackFile, err)
	case end < 1 || crc32.Checksum(ack[:end], castagnoli) != binary.BigEndian.Uint32(ack[end:]):
		return 0, false, damaged("%s fails its checksum", ackFile)
	case ack[0] > ackFormat:
		return 0, false, fmt.Errorf("%w: its files have format %d and this program reads up to %d", ErrNewerFormat, ack[0], ackFormat)
	case len(ack) != ackSize:
		return 0, false, damaged("%s has the wrong size", ackFile)
	}
	return binary.BigEndian.Uint64(ack[1:]), true, nil
}
