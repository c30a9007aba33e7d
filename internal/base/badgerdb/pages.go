package badgerdb

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Pages is a durable set of short-lived items of one size. It writes one entry for each
// batch, instead of one to add each item and another to drop it.
//
// The items that a batch adds make a page, which is deleted when all of them have been
// dropped. After a restart, an item that was dropped may therefore be back. An item that
// was not dropped is always there.
type Pages struct {
	prefix   byte
	itemSize int
	current  *Page   // the page that the next Flush writes
	items    []byte  // of current
	emptied  []*Page // written pages that have no items left, and are to be deleted
}

// A Page is where an item is kept.
type Page struct {
	number uint64
	left   int // how many of its items have not been dropped
}

// OpenPages reads the pages whose keys start with the prefix. It passes each item
// to keep, which must not hold on to the bytes, and drops those that it declines.
func OpenPages(d *DB, prefix byte, itemSize int, keep func(item []byte, p *Page) (bool, error)) (*Pages, error) {
	ps := &Pages{prefix: prefix, itemSize: itemSize, current: new(Page)}
	err := d.Scan([]byte{prefix}, func(key, items []byte) error {
		if len(key) != 9 || len(items)%itemSize != 0 {
			return fmt.Errorf("the page %x is damaged", key)
		}
		p := &Page{number: binary.BigEndian.Uint64(key[1:]), left: len(items) / itemSize}
		ps.current.number = p.number + 1
		for item := range slices.Chunk(items, itemSize) {
			if kept, err := keep(item, p); err != nil {
				return err
			} else if !kept {
				ps.Drop(p)
			}
		}
		return nil
	})
	return ps, err
}

// Add puts an item on the page that the next Flush writes.
func (ps *Pages) Add(item []byte) *Page {
	ps.items = append(ps.items, item[:ps.itemSize]...)
	ps.current.left++
	return ps.current
}

// Drop removes one item of p from the set.
func (ps *Pages) Drop(p *Page) {
	p.left--
	if p.left == 0 && p != ps.current {
		ps.emptied = append(ps.emptied, p)
	}
}

// Full reports whether Flush must come before more items are added.
func (ps *Pages) Full() bool { return len(ps.items) >= fullBytes/4 }

// Flush adds to b the new page, and as many deletions as b can take. Commit b
// before the next call of any method.
func (ps *Pages) Flush(b *Batch) {
	if ps.current.left > 0 {
		b.Put(ps.key(ps.current), ps.items)
		ps.current = &Page{number: ps.current.number + 1}
	}
	ps.items = ps.items[:0]
	for len(ps.emptied) > 0 && !b.Full() {
		last := len(ps.emptied) - 1
		b.Delete(ps.key(ps.emptied[last]))
		ps.emptied = ps.emptied[:last]
	}
}

func (ps *Pages) key(p *Page) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), ps.prefix), p.number)
}
