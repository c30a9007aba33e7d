package storeformat

import (
	"reflect"
	"testing"

	"github.com/paxoscommit/paxoscommit/acceptor"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/wire"
)

func TestARecordKeepsWhatWasHeard(t *testing.T) {
	roster := []wire.Member{{Branch: 1, Resource: "a", Store: 5, Serial: 740, Origin: wire.Origin{Term: 1, Position: 4096}}}
	for _, heard := range []wire.Decision{{}, {Roster: roster}, {Outcome: wire.Aborted}, {Outcome: wire.Committed, Roster: roster}} {
		want := &acceptor.Record{Heard: heard}
		got, err := DecodeRecord(new(pack.Reader), want.Tx, AppendRecord(new(pack.Writer), nil, want))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v reads as %+v, %v", want, got, err)
		}
	}
}
