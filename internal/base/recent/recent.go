// Package recent has a map that keeps only its latest entries.
package recent

import "sync"

// capacity is how many entries a Map keeps.
const capacity = 4096

// A Map is safe for concurrent use. The zero Map is empty and ready.
type Map[K comparable, V any] struct {
	mu     sync.Mutex
	values map[K]V
	order  []K // oldest first
}

// Add stores a value unless the key has one, and reports whether it did. It may drop the oldest entry.
func (m *Map[K, V]) Add(key K, value V) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, known := m.values[key]; known {
		return false
	}
	if m.values == nil {
		m.values = make(map[K]V)
	}
	if len(m.order) == capacity {
		delete(m.values, m.order[0])
		m.order = m.order[1:]
	}
	m.values[key] = value
	m.order = append(m.order, key)
	return true
}

// Get returns a key's value, if the Map still has it.
func (m *Map[K, V]) Get(key K) (value V, found bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	value, found = m.values[key]
	return value, found
}
