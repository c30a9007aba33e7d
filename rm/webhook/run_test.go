package webhook

import (
	"context"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/paxoscommit/paxoscommit/rm"
)

// A restartable database lists nothing, in the run that the test has set.
type restartable struct {
	rm.Resource
	run atomic.Uint64
}

func (s *restartable) List(context.Context) (rm.Listing, error) {
	return rm.Listing{Store: 1, Complete: true, History: rm.History{Run: s.run.Load()}}, nil
}

func TestAListingTellsWhetherTheDatabaseHasRestarted(t *testing.T) {
	database := new(restartable)
	server, err := NewServer(nil, database, secret)
	must(t, err)
	c := clientOf(t, httptest.NewServer(server))
	var runs []uint64
	for _, run := range []uint64{0, 7, 7, 8} {
		database.run.Store(run)
		l, err := c.List(t.Context())
		must(t, err)
		runs = append(runs, l.History.Run)
	}
	if runs[0] != 0 || runs[1] == 0 || runs[1] != runs[2] || runs[2] == runs[3] {
		t.Errorf("the listings give the runs %v", runs)
	}
}
