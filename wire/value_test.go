package wire

import "testing"

func TestAClusterFormedAgainDisownsItsPredecessor(t *testing.T) {
	m := FirstMembership([]Node{{Name: "n1", Store: 1}, {Name: "n2", Store: 2}, {Name: "n3", Store: 3}})
	again := FirstMembership([]Node{{Name: "n1", Store: 1}, {Name: "n2", Store: 2}, {Name: "n3", Store: 4}})
	id := TxID{Cluster: m.Cluster, Epoch: m.Epoch}
	if m.Cluster > max48 || !m.Owns(id) || again.Owns(id) || m.Owns(TxID{Cluster: m.Cluster, Epoch: m.Epoch + 1}) {
		t.Errorf("of %+v and %+v, only the first must own %v, and only from its epoch on", m, again, id)
	}
	if a, ok := m.Acceptor(3); a != 2 || !ok {
		t.Errorf("store 3 is acceptor %d, %v", a, ok)
	}
	if a, ok := m.Acceptor(4); ok {
		t.Errorf("a store that is no member is acceptor %d", a)
	}
}

func TestEqualLooksAtEveryField(t *testing.T) {
	votes := func() []Vote {
		return []Vote{
			{0, ValueAborted, nil, Origin{}}, {1, ValueAborted, nil, Origin{}}, {1, ValuePrepared, nil, Origin{}},
			{0, ValuePrepared, []Member{{Branch: 1, Resource: "a", Store: 1}}, Origin{}}, {0, ValuePrepared, []Member{{Branch: 1, Resource: "a", Store: 2}}, Origin{}},
		}
	}
	for i, v := range votes() {
		for j, w := range votes() {
			if v.Equal(w) != (i == j) {
				t.Errorf("%v equals %v: %v", v, w, v.Equal(w))
			}
			d, e := Decision{Outcome(v.Value), v.Roster}, Decision{Outcome(w.Value), w.Roster}
			if i > 0 && j > 0 && d.Equal(e) != (i == j) {
				t.Errorf("%v equals %v: %v", d, e, d.Equal(e))
			}
		}
	}
}
