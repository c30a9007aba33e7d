// Package history is the record of what the applications of a chaos run tried, and
// of what the SDK told them. It is one JSON object a line.
package history

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
)

// maxLine is far above what an application writes.
const maxLine = 64 << 10

// A Kind says what an entry records.
type Kind string

// The kinds. The last three are outcomes.
const (
	Ready     Kind = "ready"  // the application has connected
	Began     Kind = "began"  // written before the transfer touches a resource
	Halted    Kind = "halted" // the transfer waits at the halt point that Note names
	Committed Kind = "committed"
	Aborted   Kind = "aborted"
	Unknown   Kind = "unknown"
)

// An Intent is what an application means to do with a transfer.
type Intent string

// The intents.
const (
	Commit Intent = "commit"
	Fail   Intent = "fail"   // return an error after the writes
	Cancel Intent = "cancel" // cancel the context in mid-commit
	Hurry  Intent = "hurry"  // commit, with a timeout that may not be enough
)

// A Leg is a transfer's change to one resource. No two legs of a transfer
// have the same resource.
type Leg struct {
	Resource string `json:"resource"`
	Account  string `json:"account"`
	Delta    int64  `json:"delta"`
}

// An Entry is one line.
type Entry struct {
	Time   time.Time `json:"time"`
	App    string    `json:"app"`
	Kind   Kind      `json:"kind"`
	Tx     string    `json:"tx,omitempty"`
	Intent Intent    `json:"intent,omitempty"`
	Legs   []Leg     `json:"legs,omitempty"`
	Note   string    `json:"note,omitempty"`
}

// A Transfer is all that the history says of one transaction.
type Transfer struct {
	Tx      string
	Intent  Intent
	Legs    []Leg
	Outcome Kind // Unknown unless another was reported
}

// Scan calls each for every entry. It drops a last line that has no end: its
// writer was killed in mid-write, and so never acted on it.
func Scan(r io.Reader, each func(e Entry, line []byte) error) error {
	lines := bufio.NewReaderSize(r, maxLine)
	for n := 1; ; n++ {
		var e Entry
		line, err := lines.ReadSlice('\n')
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = json.Unmarshal(line, &e)
		}
		if err == nil {
			err = each(e, line)
		}
		if err != nil {
			return fmt.Errorf("line %d of the history: %w", n, err)
		}
	}
}

// Read returns the transfers of a history, in the order in which they began.
func Read(r io.Reader) (transfers []Transfer, err error) {
	index := map[string]int{}
	err = Scan(r, func(e Entry, _ []byte) error {
		i, known := index[e.Tx]
		switch e.Kind {
		case Began:
			if known {
				return fmt.Errorf("two transfers have the id %s", e.Tx)
			}
			index[e.Tx] = len(transfers)
			transfers = append(transfers, Transfer{Tx: e.Tx, Intent: e.Intent, Legs: e.Legs, Outcome: Unknown})
		case Committed, Aborted, Unknown:
			if !known {
				return fmt.Errorf("%s has an outcome, but never began", e.Tx)
			}
			transfers[i].Outcome = e.Kind
		case Ready, Halted:
		}
		return nil
	})
	return transfers, err
}
