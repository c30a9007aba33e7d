package badgerdb

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
)

// ErrIO says that the system could not open, read or write a file. It says nothing about what
// the file holds, so it is never ErrDamaged. The error also wraps the syscall.Errno, if the
// system gave one.
var ErrIO = errors.New("I/O error")

var (
	errPanicked = errors.New("badger panicked")
	// errFault is all that the kernel says when it cannot read or write a page of a mapped file.
	errFault = fmt.Errorf("%w: a page of a mapped file is out of reach: %w", ErrIO, syscall.EIO)
)

// maxErrno is above the numbers of all systems.
const maxErrno = 150

// asIOError marks an error of a system call as ErrIO, and returns any other as it is.
func asIOError(err error) error {
	if _, ok := errors.AsType[syscall.Errno](err); !ok || errors.Is(err, ErrIO) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrIO, err)
}

// A badgerError is an error of badger's with its cause restored.
type badgerError struct {
	text  string
	cause syscall.Errno
}

func (e badgerError) Error() string { return e.text }
func (e badgerError) Unwrap() error { return e.cause }

// fromBadger is asIOError for badger's errors, most of which keep only the text of their cause.
func fromBadger(err error) error {
	if err == nil || errors.Is(err, ErrIO) {
		return err
	}
	found := badgerError{text: strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n", "; ")}
	for errno := range syscall.Errno(maxErrno) {
		// One text may be the start of another.
		longer := found.cause == 0 || len(errno.Error()) > len(found.cause.Error())
		if longer && strings.Contains(": "+found.text, ": "+errno.Error()) {
			found.cause = errno
		}
	}
	if found.cause == 0 {
		return err
	}
	return asIOError(found)
}

// recoverPanics calls f, and returns a panic as errPanicked and a memory fault as errFault.
// Badger panics on some damaged input. A fault in one of its own goroutines cannot be caught,
// and ends the process as a kill would.
func recoverPanics(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = errFault
		default:
			err = fmt.Errorf("%w: %v", errPanicked, cause)
		}
	}()
	return f()
}

// A halt is the first I/O error after which badger cannot be trusted to go on. It may then
// serve data that is not on disk, or wait for ever for a table that it cannot write. The
// files are left as a kill would leave them, and the next Open recovers from that.
type halt struct {
	once   sync.Once
	cause  error
	halted chan struct{} // closed once cause is set
}

func newHalt() *halt { return &halt{halted: make(chan struct{})} }

// on halts if err is an I/O error, and returns err.
func (h *halt) on(err error) error {
	if errors.Is(err, ErrIO) {
		h.once.Do(func() {
			h.cause = err
			close(h.halted)
		})
	}
	return err
}

func (h *halt) err() error {
	select {
	case <-h.halted:
		return h.cause
	default:
		return nil
	}
}

// await makes a call to badger that depends on its background work, and stops waiting for it
// at a halt.
func (h *halt) await(call func() error) error {
	done := make(chan error, 1)
	go func() { done <- fromBadger(recoverPanics(call)) }()
	select {
	case err := <-done:
		return err
	case <-h.halted:
		return h.cause
	}
}
