package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/storage"
)

func (n *node) write(out replica.Output) error {
	var encoded []byte
	if out.State != nil {
		n.state.State = *out.State
		encoded = n.state.Encode()
	}
	var err error
	if out.RaisesCounter {
		err = n.store.Commit(out.Records, encoded)
	} else {
		err = n.store.SaveState(encoded)
	}
	if err != nil {
		return n.storeError("writing", err)
	}
	if n.state.RolledBack {
		return n.cfg.unfit(errRolledBack)
	}
	if out.State != nil {
		n.forget()
	}
	return nil
}

// forget lets the store delete what the durable state no longer needs.
func (n *node) forget() {
	if held := n.state.HeldArchives(); !slices.Equal(held, n.archives) {
		n.archives = held
		if len(held) == 0 {
			n.store.Spare(nil)
		} else {
			n.store.Spare(func(rec *acceptor.Record) bool { return replica.Archived(held, rec) })
		}
	}
	n.store.Forget(n.state.WatermarkMs)
}

func (n *node) storeError(doing string, err error) error {
	if errors.Is(err, storage.ErrDamaged) {
		return n.cfg.unfit(err)
	}
	return fmt.Errorf("%s the store: %w", doing, err)
}
