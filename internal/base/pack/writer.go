// Package pack reads and writes msgpack one field at a time. It never decodes by
// reflection, which on hostile input allocates and recurses without bound.
//
// A structure is an array of fields. Readers skip trailing fields that they do
// not know, so a format grows by appending.
package pack

import "github.com/vmihailenco/msgpack/v5"

// A Writer appends values to a byte slice. The zero Writer is ready after
// Reset, and must not be copied afterwards.
type Writer struct {
	out appender
	enc *msgpack.Encoder
}

// appender cannot fail, so the Writer drops the encoder's errors.
type appender []byte

func (a *appender) Write(p []byte) (int, error) {
	*a = append(*a, p...)
	return len(p), nil
}

func (a *appender) WriteByte(c byte) error {
	*a = append(*a, c)
	return nil
}

// Reset makes w append to dst.
func (w *Writer) Reset(dst []byte) {
	if w.enc == nil {
		w.enc = msgpack.NewEncoder(&w.out)
	}
	w.out = dst
}

// Output returns the slice given to Reset with all that was written since.
func (w *Writer) Output() []byte { return w.out }

// Array starts a list of n items or a structure of n fields.
func (w *Writer) Array(n int) { _ = w.enc.EncodeArrayLen(n) }

// Uint writes an unsigned integer.
func (w *Writer) Uint(v uint64) { _ = w.enc.EncodeUint(v) }

// Int writes a signed integer.
func (w *Writer) Int(v int64) { _ = w.enc.EncodeInt(v) }

// Bool writes a boolean.
func (w *Writer) Bool(v bool) { _ = w.enc.EncodeBool(v) }

// String writes a string.
func (w *Writer) String(v string) { _ = w.enc.EncodeString(v) }

// Bytes writes a byte string. Nil is written as empty.
func (w *Writer) Bytes(v []byte) {
	_ = w.enc.EncodeBytesLen(len(v))
	w.out = append(w.out, v...)
}

// WriteList writes items as a list.
func WriteList[T any](w *Writer, items []T, write func(*Writer, T)) {
	w.Array(len(items))
	for _, item := range items {
		write(w, item)
	}
}
