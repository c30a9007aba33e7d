package recent

import "testing"

func TestTheFirstValueStaysUntilItIsTheOldest(t *testing.T) {
	var m Map[int, string]
	if !m.Add(0, "first") || m.Add(0, "second") {
		t.Fatal("Add must report only the first value as stored")
	}
	for key := 1; key < capacity; key++ {
		m.Add(key, "")
	}
	if value, _ := m.Get(0); value != "first" {
		t.Fatalf("a full map has %q", value)
	}
	m.Add(capacity, "")
	if _, found := m.Get(0); found || len(m.values) != capacity {
		t.Fatalf("one entry later the oldest is there: %v, among %d", found, len(m.values))
	}
}
