// Package sqlconn lends a branch's connection to the application, in such a way
// that nothing the application keeps can reach it once the branch has moved on.
package sqlconn

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

var (
	// ErrRowsOpen is for a statement that finds the Slot busy.
	ErrRowsOpen = errors.New("the rows of an earlier query are still open")
	errClosed   = errors.New("the rows are closed")
)

// A Branch decides which of the application's statements run.
type Branch interface {
	// Vet sees the SQL before it is sent or prepared.
	Vet(sql string)
	// Use locks the Slot and runs a statement, or returns why not.
	Use(statement func() error) error
	// Note takes a query's error or nil, with the Slot locked, and returns what to
	// give the application.
	Note(err error) error
}

// A Slot is the lock on a branch's connection, and holds the result that the
// application is still reading, if any. Busy, Drain and Cancel need the lock.
type Slot struct {
	sync.Mutex
	open *Result
}

// Busy reports whether a result is open.
func (s *Slot) Busy() bool { return s.open != nil }

// Query is b.Use for a statement that leaves a reply to read. It always returns a
// result, which is closed if it comes with an error. finish reads what is left,
// and returns the query's error.
func (s *Slot) Query(ctx context.Context, b Branch, send func(context.Context) (finish func() error, err error)) (*Result, error) {
	ctx, cancel := context.WithCancel(ctx)
	r := &Result{slot: s, branch: b, cancel: cancel}
	err := b.Use(func() (err error) {
		if r.finish, err = send(ctx); err == nil {
			s.open = r
		}
		return err
	})
	if err != nil {
		cancel()
		r.err = err
	}
	return r, err
}

// Drain closes a result that the application left open, within ctx. Its reader
// gets the error, so as not to take the rows that it missed for the end of them.
func (s *Slot) Drain(ctx context.Context, ended error) {
	r := s.open
	if r == nil {
		return
	}
	defer context.AfterFunc(ctx, r.cancel)()
	if r.closeLocked(); r.err == nil {
		r.err = ended
	}
}

// Cancel is Drain without waiting, at the cost of the connection.
func (s *Slot) Cancel(ended error) {
	if s.open != nil {
		s.open.cancel()
		s.Drain(context.Background(), ended)
	}
}

// A Result is the server's reply to a query, which occupies the connection until
// it is closed. The slot's mutex guards it.
type Result struct {
	slot   *Slot
	branch Branch
	cancel context.CancelFunc
	finish func() error
	err    error
}

// Read calls f if the result is open. Otherwise the connection may be somebody
// else's by now, and Read returns why the result was closed.
func (r *Result) Read(f func() error) error {
	r.slot.Lock()
	defer r.slot.Unlock()
	switch {
	case r.slot.open == r:
		return f()
	case r.err != nil:
		return r.err
	default:
		return errClosed
	}
}

// Close may be called many times, and returns the query's error.
func (r *Result) Close() error {
	r.slot.Lock()
	defer r.slot.Unlock()
	if r.slot.open == r {
		r.closeLocked()
	}
	return r.err
}

func (r *Result) closeLocked() {
	r.slot.open = nil
	r.err = r.branch.Note(r.finish())
	r.cancel()
}

// deadlineSlack allows for the caller's context ending just before the branch.
const deadlineSlack = 10 * time.Millisecond

// ErrLate is what Late adds, so that the SDK need not say it again.
var ErrLate = errors.New("the transaction's timeout passed while the statement ran or waited for a lock, which is how a deadlock across two databases ends")

// Late explains a statement's error if it came at the branch's deadline.
func Late(err error, deadline time.Time) error {
	if time.Until(deadline) >= deadlineSlack {
		return err
	}
	return fmt.Errorf("%w; %w", err, ErrLate)
}
