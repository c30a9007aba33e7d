package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// readFrame reads a big-endian length and that many bytes.
func readFrame(r io.Reader, limit uint32) ([]byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > limit {
		return nil, frameTooLarge(size, limit)
	}
	data := make([]byte, size)
	_, err := io.ReadFull(r, data)
	return data, unexpectedEOF(err)
}

// unexpectedEOF is for an error in the middle of a frame, where EOF is not a clean end.
func unexpectedEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func frameTooLarge(size, limit uint32) error {
	return fmt.Errorf("a frame of %d bytes is over the limit of %d", size, limit)
}

// encodeFields returns a whole frame, with its length, that holds an array of byte
// strings. Handshakes and renewals are made of such frames.
func encodeFields(fields ...[]byte) []byte {
	var w pack.Writer
	w.Reset(make([]byte, headerSize))
	w.Array(len(fields))
	for _, field := range fields {
		w.Bytes(field)
	}
	frame := w.Output()
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-headerSize))
	return frame
}

// decodeFields reads the body of a frame from encodeFields. It skips any further fields,
// which a later version may have added.
func decodeFields(body []byte, fields ...*[]byte) error {
	var r pack.Reader
	r.Reset(body)
	extra := r.Struct(len(fields))
	for _, field := range fields {
		*field = r.Bytes(MaxFrame)
	}
	r.Skip(extra)
	return r.Finish()
}
