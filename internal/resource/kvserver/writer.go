package kvserver

import (
	"context"
	"fmt"

	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
	"github.com/paxoscommit/paxoscommit/wire"
)

// A write prepares a branch or, if it has an outcome, finishes it.
type write struct {
	branch  *branch
	outcome wire.Outcome
	call    call
}

func (s *server) enqueue(w write) {
	s.unwritten = append(s.unwritten, w)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// writeLoop commits all that has arrived with one sync, again and again.
func (s *server) writeLoop(ctx context.Context, commit func(*badgerdb.Batch) error) error {
	var batch recordBatch
	var writes []write
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-s.wake:
		}
		s.mu.Lock()
		writes, s.unwritten = s.unwritten, writes[:0]
		s.mu.Unlock()
		if err := s.writeAll(writes, &batch, commit); err != nil {
			return fmt.Errorf("the kv database stops after a failed write: %w", err)
		}
		clear(writes)
	}
}

func (s *server) writeAll(writes []write, batch *recordBatch, commit func(*badgerdb.Batch) error) error {
	for len(writes) > 0 {
		n := 0
		for ; n < len(writes) && !batch.Full(); n++ {
			batch.add(writes[n])
		}
		if err := commit(&batch.Batch); err != nil {
			return err
		}
		s.synced(writes[:n])
		writes = writes[n:]
	}
	return nil
}

// synced lets durable writes take effect. Locks are held until now, so that
// nobody builds on a value that a crash could take back.
func (s *server) synced(writes []write) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range writes {
		switch b := w.branch; w.outcome {
		case wire.Undecided:
			if b.state == preparing {
				b.state = prepared
			}
		case wire.Committed:
			for _, l := range b.locks {
				s.counters.set(l.Entry)
			}
			s.remove(b)
		case wire.Aborted:
			s.remove(b)
		}
		w.call.answer(kvproto.Done)
	}
}
