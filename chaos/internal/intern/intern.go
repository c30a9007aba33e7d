// Package intern lets a model keep production values in its states, as numbers.
package intern

import (
	"encoding/binary"
	"reflect"
	"unsafe"
)

// An ID numbers a value in a table. The zero value has id 0.
type ID uint32

// A Table numbers the distinct values of T. It compares and copies them by
// reflection, unexported fields included, so that the production types need no
// hook for the checker and a field added to one is never overlooked.
type Table[T any] struct {
	ids    map[string]ID
	values []*T
	buf    []byte
}

// NewTable returns a Table that holds only the zero value.
func NewTable[T any]() *Table[T] {
	t := &Table[T]{ids: map[string]ID{}}
	t.Intern(*new(T))
	return t
}

// Intern returns the number of v.
func (t *Table[T]) Intern(v T) ID {
	t.buf = dump(t.buf[:0], reflect.ValueOf(&v).Elem())
	i, ok := t.ids[string(t.buf)]
	if !ok {
		i, v = ID(len(t.values)), Clone(v)
		t.ids[string(t.buf)], t.values = i, append(t.values, &v)
	}
	return i
}

// Get returns a value that must not be changed.
func (t *Table[T]) Get(i ID) *T { return t.values[i] }

// Copy returns a value that may be changed.
func (t *Table[T]) Copy(i ID) T { return Clone(*t.values[i]) }

// dump appends bytes that differ for any two values of one type that differ.
func dump(b []byte, v reflect.Value) []byte {
	switch k := v.Kind(); {
	case v.CanInt():
		return binary.AppendVarint(b, v.Int())
	case v.CanUint():
		return binary.AppendUvarint(b, v.Uint())
	case k == reflect.String:
		return append(binary.AppendUvarint(b, uint64(v.Len())), v.String()...)
	case k == reflect.Struct:
		for i := range v.NumField() {
			b = dump(b, v.Field(i))
		}
		return b
	case k == reflect.Array, k == reflect.Slice && !v.IsNil():
		b = binary.AppendUvarint(append(b, 1), uint64(v.Len()))
		for i := range v.Len() {
			b = dump(b, v.Index(i))
		}
		return b
	case v.IsZero():
		return append(b, 0)
	case k == reflect.Bool:
		return append(b, 1)
	case k == reflect.Pointer:
		return dump(append(b, 1), v.Elem())
	case k == reflect.Interface:
		return dump(append(append(append(b, 1), v.Elem().Type().String()...), 0), v.Elem())
	default:
		panic("the checker cannot compare states that hold a " + v.Type().String())
	}
}

// Clone returns a copy of v that shares no slice or pointer with it, except
// inside interfaces, which here hold only messages.
func Clone[T any](v T) T {
	detach(reflect.ValueOf(&v).Elem())
	return v
}

func detach(v reflect.Value) {
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			f := v.Field(i)
			detach(reflect.NewAt(f.Type(), unsafe.Pointer(f.UnsafeAddr())).Elem())
		}
	case reflect.Slice, reflect.Array:
		if v.Kind() == reflect.Slice && !v.IsNil() {
			v.Set(reflect.AppendSlice(reflect.MakeSlice(v.Type(), 0, v.Len()), v))
		}
		for i := range v.Len() {
			detach(v.Index(i))
		}
	case reflect.Pointer:
		if !v.IsNil() {
			p := reflect.New(v.Type().Elem())
			p.Elem().Set(v.Elem())
			v.Set(p)
			detach(p.Elem())
		}
	default:
	}
}

// Memo returns f with its results remembered.
func Memo[K comparable, V any](f func(K) V) func(K) V {
	results := map[K]V{}
	return func(k K) V {
		v, ok := results[k]
		if !ok {
			v = f(k)
			results[k] = v
		}
		return v
	}
}
