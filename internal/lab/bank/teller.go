package bank

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"syscall"

	"github.com/paxoscommit/paxoscommit/internal/lab/proc"
)

// A Teller is a running `pcnode teller`, as its parent sees it.
type Teller struct {
	*proc.Process
	events chan Event // closed when the process has ended
	stderr bytes.Buffer
}

// StartTeller starts a teller from the pcnode binary.
func StartTeller(binary string, job Transfer, env ...string) (*Teller, error) {
	arg, err := json.Marshal(job)
	if err != nil {
		return nil, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer w.Close()
	t := &Teller{events: make(chan Event, len(HaltPoints)+1)}
	t.Process, err = proc.Start(proc.Spec{Binary: binary, Args: []string{"teller", string(arg)}, Env: env, Output: w, Stderr: &t.stderr})
	if err != nil {
		r.Close()
		return nil, err
	}
	go func() {
		defer close(t.events)
		defer r.Close()
		for lines := json.NewDecoder(r); ; {
			var e Event
			if lines.Decode(&e) != nil {
				return
			}
			t.events <- e
		}
	}()
	return t, nil
}

// Next waits for the teller's next event.
func (t *Teller) Next(ctx context.Context) (Event, error) {
	select {
	case e, ok := <-t.events:
		if !ok {
			err := t.Wait()
			return e, fmt.Errorf("the teller has ended (%v): %s", err, bytes.TrimSpace(t.stderr.Bytes())) //nolint:errorlint // err may be nil
		}
		return e, nil
	case <-ctx.Done():
		return Event{}, ctx.Err()
	}
}

// Await waits until the teller halts at the point, and returns its transaction's id.
func (t *Teller) Await(ctx context.Context, point HaltPoint) (id string, err error) {
	e, err := t.Next(ctx)
	if err == nil && e.Halted != point {
		err = fmt.Errorf("the teller did not halt %s: %+v", point, e)
	}
	return e.ID, err
}

// Resume lets a halted teller go on.
func (t *Teller) Resume() { t.Signal(syscall.SIGUSR1) }
