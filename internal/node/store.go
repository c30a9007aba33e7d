package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/internal/node/storeformat"
	"github.com/paxoscommit/paxoscommit/storage"
)

var errRolledBack = errors.New("it is an old copy: the other nodes have known it further on")

// A nodeStore is the node's store, together with the node's own state in it. It belongs to
// the loop.
type nodeStore struct {
	*storage.Store
	name, dir string

	state    storeformat.NodeState // as last written; whoever changes it must write it at once
	archives []replica.Archive     // those whose records the store has been told to spare
}

// openStore opens the store of the named node, and refuses one that is damaged, belongs to
// another node, or is known to be an old copy.
func openStore(name, dir string) (*nodeStore, error) {
	s := &nodeStore{name: name, dir: dir, state: storeformat.NodeState{Name: name}}
	var err error
	s.Store, err = storage.Open(dir)
	if err != nil {
		return nil, s.explain("opening", err)
	}
	if err := s.readState(); err != nil {
		return nil, errors.Join(s.refuse(err), s.Close())
	}
	return s, nil
}

func (s *nodeStore) readState() (err error) {
	if stored := s.State(); stored != nil {
		s.state, err = storeformat.DecodeNodeState(stored)
	}
	switch {
	case err != nil:
		return err
	case s.state.Name != s.name:
		return fmt.Errorf("it is another node's: %s wrote it", s.state.Name)
	case s.state.RolledBack:
		return errRolledBack
	default:
		return nil
	}
}

// writeState syncs the state without raising the write counter.
func (s *nodeStore) writeState() error { return s.SaveState(s.state.Encode()) }

// write syncs the records and the state of a round. After an error the node must stop.
func (s *nodeStore) write(out replica.Output) error {
	var encoded []byte
	if out.State != nil {
		s.state.State = *out.State
		encoded = s.state.Encode()
	}
	var err error
	if out.RaisesCounter {
		err = s.Commit(out.Records, encoded)
	} else {
		err = s.SaveState(encoded)
	}
	if err != nil {
		return s.explain("writing", err)
	}
	// The node stops only after RolledBack is durable, so that every later start is refused too.
	if s.state.RolledBack {
		return s.refuse(errRolledBack)
	}
	if out.State != nil {
		s.releaseOldRecords()
	}
	return nil
}

// releaseOldRecords lets the store delete the records below the global watermark, except
// those in an archive. The state must be durable first: otherwise a restarted node could
// run Paxos for a transaction whose promises it has deleted.
func (s *nodeStore) releaseOldRecords() {
	if held := s.state.HeldArchives(); !slices.Equal(held, s.archives) {
		s.archives = held
		if len(held) == 0 {
			s.Spare(nil)
		} else {
			s.Spare(func(rec *acceptor.Record) bool { return replica.Archived(held, rec) })
		}
	}
	s.Forget(s.state.WatermarkMs)
}

// explain turns an error from opening, reading or writing into the one that stops the node.
func (s *nodeStore) explain(doing string, err error) error {
	switch {
	case errors.Is(err, storage.ErrDamaged), errors.Is(err, storage.ErrNewerFormat):
		return s.refuse(err)
	case errors.Is(err, badgerdb.ErrIO):
		return fmt.Errorf("%s the store: %w. Keep %s as it is, fix the cause, and start this node again", doing, err, s.dir)
	default:
		return fmt.Errorf("%s the store: %w", doing, err)
	}
}

// refuse returns the error for a store that may have lost a promise, and so must never vote
// again. It tells the operator how to replace the store.
func (s *nodeStore) refuse(why error) error {
	advice := "If the right store cannot be brought back"
	if errors.Is(why, storage.ErrNewerFormat) {
		advice = "Run a newer pcnode. Failing that"
	}
	return fmt.Errorf("the store in %s must not vote: %w. %s, move that directory away, "+
		"start this node with `pcnode serve --join`, and run `pcnode member replace %s`", s.dir, why, advice, s.name)
}
