// Package textutil handles text that comes from outside. It reads files as editors and
// shells save them, and makes text safe to print in a terminal or a log.
package textutil

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\ufeff"

// A FileError is a fault in a file. It never quotes the file, which may hold a secret.
type FileError struct {
	Path string
	Line int // 0 if the fault is not on any one line
	Err  error
}

func (e *FileError) Error() string {
	if e.Line == 0 {
		return fmt.Sprintf("%s: %v", e.Path, e.Err)
	}
	return fmt.Sprintf("%s:%d: %v", e.Path, e.Line, e.Err)
}

func (e *FileError) Unwrap() error { return e.Err }

// ReadFile returns the text of a UTF-8 or UTF-16 file of at most limit bytes, as
// UTF-8 with "\n" line ends and no byte-order mark. Its errors are of type *FileError.
func ReadFile(path string, limit int64) (string, error) {
	return readText(path, limit, decodeUTF8, unixLines)
}

// ReadData is ReadFile for a text whose bytes matter, such as SQL with its strings. It keeps bytes
// that are not UTF-8, and changes the line ends only if all of them are CRLF, or all CR.
func ReadData(path string, limit int64) (string, error) {
	keepBytes := func(data []byte) (string, error) { return string(data), nil }
	return readText(path, limit, keepBytes, func(text string) string {
		if strings.Count(text, "\n") != strings.Count(text, "\r\n") {
			return text
		}
		return unixLines(text)
	})
}

// readText takes the way to decode a file that is not UTF-16, and the way to treat line ends.
func readText(path string, limit int64, decodeOther func([]byte) (string, error), lines func(string) string) (string, error) {
	data, err := readAtMost(path, limit)
	if err != nil {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		return "", &FileError{Path: path, Err: err}
	}
	text, err := decode(data, decodeOther)
	text = lines(strings.TrimLeft(text, byteOrderMark))
	if err != nil {
		return "", &FileError{Path: path, Line: 1 + strings.Count(text, "\n"), Err: err}
	}
	return text, nil
}

func readAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err == nil && int64(len(data)) > limit {
		err = fmt.Errorf("the file is over the limit of %d bytes", limit)
	}
	return data, err
}

var (
	errCodePage = errors.New("this line is not UTF-8, and may be in a legacy code page; save the file as UTF-8")
	errUTF16    = errors.New("this line is damaged UTF-16; save the file as UTF-8")
	errNUL      = errors.New("this line holds a NUL byte, which text does not; save the file as UTF-8")
)

// decode returns the text up to the first fault.
func decode(data []byte, decodeOther func([]byte) (string, error)) (text string, err error) {
	if order := utf16Order(data); order != nil {
		text, err = decodeUTF16(data, order)
	} else {
		text, err = decodeOther(data)
	}
	if before, _, found := strings.Cut(text, "\x00"); found {
		return before, errNUL
	}
	return text, err
}

// utf16Order returns the byte order of UTF-16 data, or nil for any other data. Without a
// byte-order mark it recognizes a first character in ASCII, one of whose two bytes is zero.
// That cannot be UTF-8 text, which holds no NUL.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	default:
		return nil
	}
}

func decodeUTF8(data []byte) (string, error) {
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 {
			return string(data[:i]), errCodePage
		}
		i += size
	}
	return string(data), nil
}

// decodeUTF16 fails on an unpaired surrogate or an odd length. The standard decoders would
// put U+FFFD there, which would silently change a secret or a path.
func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	var text strings.Builder
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			data = data[2:]
			if len(data) < 2 {
				return text.String(), errUTF16
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(data)))
			if r == utf8.RuneError {
				return text.String(), errUTF16
			}
		}
		text.WriteRune(r)
	}
	if len(data) > 0 {
		return text.String(), errUTF16
	}
	return text.String(), nil
}

// unixLines turns every line end into "\n". A lone CR counts as a line end only in a file
// that has no other kind.
func unixLines(text string) string {
	if !strings.Contains(text, "\n") {
		return strings.ReplaceAll(text, "\r", "\n")
	}
	return strings.ReplaceAll(text, "\r\n", "\n")
}
