package storeformat

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Users have stores with these bytes, so every later version must read them in the same way.
func TestTheStateOfEachFormat(t *testing.T) {
	const founder, joiner = "\x91\x95\xa2n1\x01\xa0\xa0\xa0", "\x91\x95\xa2n2\x02\xa1a\xa1g\xa1h"
	const stored = "\xdc\x00\x10\xa2n1" + founder + "\x03\x04" + joiner + founder + "\x05\xc2\xc3" +
		"\x94\x06\x04\x01\x07\x94\x08\x04\x02\x09" + joiner + "\x0b\x0a" + "\x91\x93\x02\x0c\x0d" + "\xc3"
	first, second := []wire.Node{{Name: "n1", Store: 1}}, []wire.Node{{Name: "n2", Store: 2, Address: "a", Gossip: "g", HTTP: "h"}}
	want := NodeState{"n1", first, nil, replica.State{
		Members: wire.Membership{Cluster: 3, Epoch: 4, Nodes: second, Previous: first, SealMs: 5}, EverMember: true,
		Next: replica.NextEpoch{
			MBal: ballot.Ballot{Round: 6, Epoch: 4, Node: 1, Boot: 7}, Bal: ballot.Ballot{Round: 8, Epoch: 4, Node: 2, Boot: 9}, Nodes: second,
		},
		FenceMs: 11, WatermarkMs: 10, Peers: []replica.PeerCounter{{Store: 2, Mark: wire.Mark{Run: 12, Writes: 13}}}, RolledBack: true,
	}}
	for _, data := range [][]byte{[]byte(stored), want.Encode()} {
		if got, err := DecodeNodeState(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%x reads as %+v, %v", data, got, err)
		}
	}
	want.Archives = []replica.Archive{{Resource: "a", FromMs: 15, UntilMs: 16}}
	formatTwo := "\xdc\x00\x11" + stored[3:] + "\x91\x94\xa1a\x00\x0f\x10"
	if got, err := DecodeNodeState([]byte(formatTwo)); err != nil || !reflect.DeepEqual(got, want) || string(want.Encode()) != formatTwo {
		t.Errorf("format 2 reads as %+v, %v, and is written as %x", got, err, want.Encode())
	}
	withUnusedField := "\xdc\x00\x11" + stored[3:] + "\x91\x94\xa1a\x0e\x0f\x10"
	if got, err := DecodeNodeState([]byte(withUnusedField)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("with a value in the archive's unused field, it reads as %+v, %v", got, err)
	}
	want.Apps = credential.Apps{{Name: "s", Issued: 17, Changed: 18, Revoked: true, Resources: []string{"a"}, Key: []byte("k"), Salt: []byte("t")}}
	withApps := "\xdc\x00\x12" + formatTwo[3:] + "\x91\x97\xa1s\x11\x12\xc3\x91\xa1a\xc4\x01k\xc4\x01t"
	if got, err := DecodeNodeState([]byte(withApps)); err != nil || !reflect.DeepEqual(got, want) || string(want.Encode()) != withApps {
		t.Errorf("with applications it reads as %+v, %v, and is written as %x", got, err, want.Encode())
	}
	if _, err := DecodeNodeState([]byte(stored[:20])); !errors.Is(err, badgerdb.ErrDamaged) {
		t.Errorf("a short state gives %v", err)
	}
}

// A record abbreviates ballot 0 and the node's state does not. Earlier versions rely on both.
func TestBallotZeroIsEmptyOnlyInARecord(t *testing.T) {
	const zero = "\x94\x00\x00\x00\x00"
	const state = "\xdc\x00\x11\xa0\x90\x00\x00\x90\x90\x00\xc2\xc2" + zero + zero + "\x90\x00\x00\x90\xc2\x90"
	if got := (NodeState{}).Encode(); string(got) != state {
		t.Errorf("an empty state is written as %x", got)
	}
	if _, err := DecodeNodeState([]byte(strings.Replace(state, zero, "\x90", 1))); !errors.Is(err, badgerdb.ErrDamaged) {
		t.Errorf("a state with an empty ballot gives %v", err)
	}
	if got := AppendRecord(new(pack.Writer), nil, new(acceptor.Record)); string(got) != "\x95\x90\x90\x00\x90\x90" {
		t.Errorf("an empty record is written as %x", got)
	}
}
