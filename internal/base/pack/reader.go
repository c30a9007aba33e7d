package pack

import (
	"bytes"
	"fmt"
	"io"
	"math"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// A Reader takes values from a byte slice. It keeps its first error and returns
// zero values from then on, so callers check once, with Finish. The zero Reader
// is ready after Reset, and must not be copied afterwards.
type Reader struct {
	data []byte
	src  bytes.Reader
	dec  *msgpack.Decoder
	err  error
}

// Reset makes r read data.
func (r *Reader) Reset(data []byte) {
	if r.dec == nil {
		r.dec = msgpack.NewDecoder(&r.src)
	}
	r.data, r.err = data, nil
	r.src.Reset(data)
}

// Failf records an error, unless there is one already.
func (r *Reader) Failf(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("byte %d: %w", r.offset(), fmt.Errorf(format, args...))
	}
}

// Finish returns the first error. Input that is left over is an error too.
func (r *Reader) Finish() error {
	if r.src.Len() > 0 {
		r.Failf("%d bytes follow the value", r.src.Len())
	}
	return r.err
}

// Uint reads an unsigned integer of at most limit.
func (r *Reader) Uint(limit uint64) uint64 {
	if !r.expect("an unsigned integer", isUint) {
		return 0
	}
	v, err := r.dec.DecodeUint64()
	r.check(err)
	if v > limit {
		r.Failf("%d is over the limit of %d", v, limit)
		return 0
	}
	return v
}

// Int reads a signed integer.
func (r *Reader) Int() int64 {
	if c, ok := r.peek(); ok && isUint(c) {
		return int64(r.Uint(math.MaxInt64))
	}
	if !r.expect("an integer", isSigned) {
		return 0
	}
	v, err := r.dec.DecodeInt64()
	r.check(err)
	return v
}

// Bool reads a boolean.
func (r *Reader) Bool() bool {
	if !r.expect("a boolean", isBool) {
		return false
	}
	v, err := r.dec.DecodeBool()
	r.check(err)
	return v
}

// String reads a string of at most limit bytes.
func (r *Reader) String(limit int) string { return string(r.Bytes(limit)) }

// Bytes reads a string of at most limit bytes. The result aliases the input.
func (r *Reader) Bytes(limit int) []byte {
	if !r.expect("a string", isBytes) {
		return nil
	}
	n, err := r.dec.DecodeBytesLen()
	return r.take(r.length(n, err, limit))
}

// List reads the length of a list of at most limit items.
func (r *Reader) List(limit int) int {
	if !r.expect("an array", isArray) {
		return 0
	}
	n, err := r.dec.DecodeArrayLen()
	return r.length(n, err, limit)
}

// Struct starts a structure with at least the given number of fields. It
// returns how many more there are, which the caller passes to Skip at the end.
func (r *Reader) Struct(fields int) (extra int) {
	n := r.List(math.MaxInt)
	if n < fields {
		r.Failf("%d fields where %d are needed", n, fields)
		return 0
	}
	return n - fields
}

// Skip passes over n values of any type. It adds the items of a nested value to n instead
// of recursing, so deep nesting cannot exhaust the stack. Each turn of the loop consumes a
// byte or fails, so the input's length bounds it.
func (r *Reader) Skip(n int) {
	for ; n > 0; n-- {
		c, ok := r.peek()
		switch {
		case !ok:
			return
		case isArray(c):
			n += r.List(math.MaxInt)
		case isMap(c):
			pairs, err := r.dec.DecodeMapLen()
			n += 2 * r.length(pairs, err, math.MaxInt)
		case isBytes(c):
			r.Bytes(math.MaxInt)
		case msgpcode.IsExt(c):
			_, size, err := r.dec.DecodeExtHeader()
			r.take(r.length(size, err, math.MaxInt))
		default:
			r.check(r.dec.Skip())
		}
	}
}

// ReadList reads a list of at most limit items. An empty list is nil.
func ReadList[T any](r *Reader, limit int, read func(*Reader) T) []T {
	n := r.List(limit)
	if n == 0 {
		return nil
	}
	items := make([]T, n)
	for i := range items {
		items[i] = read(r)
	}
	return items
}

func (r *Reader) offset() int { return len(r.data) - r.src.Len() }

func (r *Reader) check(err error) {
	if err != nil {
		r.Failf("%w", err)
	}
}

func (r *Reader) peek() (code byte, ok bool) {
	if r.src.Len() == 0 {
		r.check(io.ErrUnexpectedEOF)
	}
	if r.err != nil {
		return 0, false
	}
	return r.data[r.offset()], true
}

func (r *Reader) expect(what string, is func(byte) bool) bool {
	c, ok := r.peek()
	if ok && !is(c) {
		r.Failf("code %#x is not %s", c, what)
	}
	return r.err == nil
}

// length checks a length from the input. Every item takes at least one byte, so a length
// beyond the bytes that are left is refused before anything is allocated for it.
func (r *Reader) length(n int, err error, limit int) int {
	switch {
	case err != nil:
		r.check(err)
	case n > limit:
		r.Failf("length %d is over the limit of %d", n, limit)
	case n < 0 || n > r.src.Len():
		r.Failf("length %d with %d bytes left", n, r.src.Len())
	default:
		return n
	}
	return 0
}

// take consumes n bytes. The result has no spare capacity, so an append cannot change the input.
func (r *Reader) take(n int) []byte {
	at := r.offset()
	r.src.Reset(r.data[at+n:])
	return r.data[at : at+n : at+n]
}

func isUint(c byte) bool {
	return c <= msgpcode.PosFixedNumHigh || (c >= msgpcode.Uint8 && c <= msgpcode.Uint64)
}

func isSigned(c byte) bool {
	return c >= msgpcode.NegFixedNumLow || (c >= msgpcode.Int8 && c <= msgpcode.Int64)
}

func isBool(c byte) bool { return c == msgpcode.True || c == msgpcode.False }

func isBytes(c byte) bool { return msgpcode.IsString(c) || msgpcode.IsBin(c) }

func isArray(c byte) bool {
	return msgpcode.IsFixedArray(c) || c == msgpcode.Array16 || c == msgpcode.Array32
}

func isMap(c byte) bool {
	return msgpcode.IsFixedMap(c) || c == msgpcode.Map16 || c == msgpcode.Map32
}
