package badgerdb

import "github.com/dgraph-io/badger/v4"

// These are the formats of the messages that badger logs at the moments that matter here.
const (
	openFailed       = "Received err: %v. Cleaning up..."
	flushFailed      = "error flushing memtable to disk: %v, retrying"
	newLogFailed     = "Got error: %v for id: %d\n"
	tableBuilt       = "[%d] LOG Compact. Added %d keys. Skipped %d keys. Iteration took: %v"
	compactionDone   = "[Compactor: %d] Compaction for level: %d DONE"
	compactionFailed = "[Compactor: %d] LOG Compact FAILED with error: %+v: %+v"
)

// A logger follows badger's background work, of which badger tells nothing but in its log.
// Badger calls it on the goroutine that does the work. After a halt that goroutine is held for
// good, because a second try could append to a MANIFEST that the first has left torn.
type logger struct {
	halt        *halt
	compactions *compactionGuard
}

// follow is a variable so that a test can hold badger at one of its messages.
var follow = func(l logger) badger.Logger { return l }

func (l logger) Errorf(format string, args ...any) {
	switch format {
	case flushFailed:
		_ = l.halt.on(fromBadger(args[0].(error)))
		l.holdIfHalted()
	case openFailed:
		// Badger now waits for its compactions, which may be waiting for Open to succeed.
		_ = l.halt.on(fromBadger(args[0].(error)))
	case newLogFailed:
		// Badger now has no memtable, so a read would panic. The commit returns the error.
		_ = l.halt.on(fromBadger(args[0].(error)))
	}
}

func (l logger) Warningf(format string, args ...any) {
	if format == compactionFailed {
		_ = l.compactions.fail(args[0].(int), fromBadger(args[1].(error)))
		l.holdIfHalted()
	}
}

func (logger) Infof(string, ...any) {}

func (l logger) Debugf(format string, args ...any) {
	switch format {
	case tableBuilt:
		_ = l.compactions.expect(args[0].(int), args[1].(uint64) == 0)
		l.holdIfHalted()
	case compactionDone:
		_ = l.compactions.confirm(args[0].(int))
		l.holdIfHalted()
	}
}

func (l logger) holdIfHalted() {
	if l.halt.err() != nil {
		select {}
	}
}
