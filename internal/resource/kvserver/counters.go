package kvserver

import (
	"slices"
	"strings"
	"sync"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvproto"
)

// counters holds the committed values. Keys are never removed, and only a scan
// pays for putting them in order.
type counters struct {
	mu       sync.Mutex
	values   map[string]int64
	unsorted []string // the keys that are not in sorted

	sorting sync.Mutex // taken before mu, so that a long sort delays no branch
	sorted  []string
}

func (c *counters) get(key string) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.values[key]
}

func (c *counters) set(e kvproto.Entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	before := len(c.values)
	c.values[e.Key] = e.Value
	if len(c.values) > before {
		c.unsorted = append(c.unsorted, e.Key)
	}
}

// page returns the first entries whose keys have the prefix and come after after.
func (c *counters) page(prefix, after string) (entries []kvproto.Entry, more bool) {
	c.sorting.Lock()
	defer c.sorting.Unlock()
	c.sort()
	start, _ := slices.BinarySearch(c.sorted, max(prefix, after+"\x00"))

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, key := range c.sorted[start:] {
		if !strings.HasPrefix(key, prefix) {
			break
		}
		if len(entries) == kvproto.MaxPage {
			return entries, true
		}
		entries = append(entries, kvproto.Entry{Key: key, Value: c.values[key]})
	}
	return entries, false
}

// sort merges the new keys into sorted, in place and from the back.
func (c *counters) sort() {
	c.mu.Lock()
	fresh := c.unsorted
	c.unsorted = nil
	c.mu.Unlock()

	slices.Sort(fresh)
	end := len(c.sorted)
	c.sorted = append(c.sorted, fresh...)
	for i, key := range slices.Backward(fresh) {
		at, _ := slices.BinarySearch(c.sorted[:end], key)
		copy(c.sorted[at+i+1:], c.sorted[at:end])
		c.sorted[at+i] = key
		end = at
	}
}
