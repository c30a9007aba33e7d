package sim

import (
	"maps"
	"slices"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

type record = acceptor.Record

// A disk does what package storage does. Its records are never modified.
type disk struct {
	boot    uint32
	writes  uint64
	state   replica.State
	records map[wire.TxID]*record
	keys    []wire.TxID // of records, in a repeatable order

	// Not yet synced.
	writing   []*record
	nextState *replica.State
}

func newDisk(founding wire.Membership) *disk {
	return &disk{state: replica.State{Members: founding, CaughtUp: true}, records: make(map[wire.TxID]*record)}
}

func (d *disk) copy() *disk {
	return &disk{boot: d.boot, writes: d.writes, state: d.state, records: maps.Clone(d.records), keys: slices.Clone(d.keys)}
}

func clone(rec *record) *record {
	c := *rec
	c.Accepted, c.Finished = slices.Clone(rec.Accepted), slices.Clone(rec.Finished)
	return &c
}

func (d *disk) write(out replica.Output) {
	for _, rec := range out.Records {
		d.writing = append(d.writing, clone(rec))
	}
	d.nextState = out.State
}

// sync ends a write. What is forgotten need not go at once.
func (d *disk) sync(collect bool) {
	for _, rec := range d.writing {
		if d.records[rec.Tx] == nil {
			d.keys = append(d.keys, rec.Tx)
		}
		d.records[rec.Tx] = rec
	}
	if d.nextState != nil {
		d.state = *d.nextState
		if collect {
			d.collect()
		}
	}
	d.writing, d.nextState = nil, nil
}

func (d *disk) forgotten(id wire.TxID) bool {
	return id.DeadlineMs() < d.state.WatermarkMs && d.records[id].Closed()
}

func (d *disk) collect() {
	d.keys = slices.DeleteFunc(d.keys, func(id wire.TxID) bool {
		gone := d.forgotten(id) && !replica.Archived(d.state.Archives, d.records[id])
		if gone {
			delete(d.records, id)
		}
		return gone
	})
}

func (d *disk) live() (live []*record) {
	for _, id := range d.keys {
		if rec := d.records[id]; !rec.Closed() {
			live = append(live, clone(rec))
		}
	}
	return live
}

func (d *disk) Closed(id wire.TxID) (*record, error) {
	if rec := d.records[id]; rec != nil && rec.Closed() {
		return clone(rec), nil
	}
	return nil, nil
}

// Scan returns short pages, so that a copy takes many.
func (d *disk) Scan(before wire.TxID, limit int) (page []*record, err error) {
	keys := slices.DeleteFunc(slices.Clone(d.keys), func(id wire.TxID) bool {
		return d.forgotten(id) || (before != (wire.TxID{}) && replica.CompareIDs(id, before) >= 0)
	})
	slices.SortFunc(keys, func(a, b wire.TxID) int { return replica.CompareIDs(b, a) })
	for _, id := range keys[:min(len(keys), limit, 16+len(d.keys)/8)] {
		page = append(page, clone(d.records[id]))
	}
	return page, nil
}
