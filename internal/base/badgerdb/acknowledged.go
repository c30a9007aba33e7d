package badgerdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
)

// markFile holds a format byte, the last version that was synced (8 bytes), and the
// CRC-32C of the two (4 bytes), big-endian. A later format keeps the first and the last.
//
// It is overwritten after each sync and before the commit returns, within one sector,
// and is not synced. So it can lag after a power cut, and is never ahead.
const (
	markFile   = "ACKNOWLEDGED"
	markFormat = 1
	markSize   = 1 + 8 + crc32.Size
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func writeMark(f *os.File, version uint64) error {
	mark := binary.BigEndian.AppendUint64(append(make([]byte, 0, markSize), markFormat), version)
	_, err := f.WriteAt(binary.BigEndian.AppendUint32(mark, crc32.Checksum(mark, castagnoli)), 0)
	return err
}

// createMark replaces the mark atomically and durably.
func createMark(dir string, version uint64) (*os.File, error) {
	path := filepath.Join(dir, markFile)
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	if err = errors.Join(writeMark(f, version), f.Sync(), f.Close()); err == nil {
		err = errors.Join(os.Rename(f.Name(), path), syncFile(dir))
	}
	if err != nil {
		return nil, err
	}
	return os.OpenFile(path, os.O_WRONLY, 0)
}

func readMark(dir string) (version uint64, found bool, err error) {
	mark, err := os.ReadFile(filepath.Join(dir, markFile))
	end := len(mark) - crc32.Size
	switch {
	case errors.Is(err, os.ErrNotExist):
		return 0, false, nil
	case err != nil:
		return 0, false, blame(markFile, err)
	case end < 1 || crc32.Checksum(mark[:end], castagnoli) != binary.BigEndian.Uint32(mark[end:]):
		return 0, false, damaged("%s fails its checksum", markFile)
	case mark[0] > markFormat:
		return 0, false, fmt.Errorf("%w: its files have format %d and this program reads up to %d", ErrNewerFormat, mark[0], markFormat)
	case len(mark) != markSize:
		return 0, false, damaged("%s has the wrong size", markFile)
	}
	return binary.BigEndian.Uint64(mark[1:]), true, nil
}
