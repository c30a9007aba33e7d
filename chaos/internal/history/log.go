package history

import (
	"errors"
	"io"
	"os"
	"sync"
)

// Counts are the numbers of transfers with each outcome.
type Counts struct{ Committed, Aborted, Unknown int }

// Add counts one entry or transfer.
func (c *Counts) Add(k Kind) {
	switch k {
	case Committed:
		c.Committed++
	case Aborted:
		c.Aborted++
	case Unknown:
		c.Unknown++
	case Ready, Began, Halted:
	}
}

// A Log gathers the applications' entries in one file. It is safe for concurrent use.
type Log struct {
	mu       sync.Mutex
	file     *os.File
	reported Counts
	err      error // the first loss of an entry
}

// Create starts a Log in a file that must not exist.
func Create(path string) (*Log, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	return &Log{file: file}, nil
}

// Follow copies one application's entries until they end, and shows each to seen.
func (l *Log) Follow(r io.Reader, seen func(Entry)) {
	err := Scan(r, func(e Entry, line []byte) error {
		defer seen(e)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.reported.Add(e.Kind)
		_, err := l.file.Write(line)
		return err
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err == nil {
		l.err = err
	}
}

// Reported counts the outcomes so far.
func (l *Log) Reported() Counts {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reported
}

// Transfers reads the file back, once every Follow has returned. It fails if an
// entry was lost, since no verdict can rest on part of a history.
func (l *Log) Transfers() ([]Transfer, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, err := l.file.Seek(0, io.SeekStart); err != nil || l.err != nil {
		return nil, errors.Join(l.err, err)
	}
	return Read(l.file)
}

// Close closes the file.
func (l *Log) Close() error { return l.file.Close() }
