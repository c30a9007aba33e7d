package httpapi

import (
	"testing"
	"testing/synctest"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/wire"
)

type reporter struct {
	rm.Resource
	ended wire.XID
}

func (r reporter) EndedEarly(xid wire.XID) bool { return xid == r.ended }

func TestAnOldEndpointServesItsOwnBranchesUntilItsLoansEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, xid := &Gateway{life: t.Context()}, wire.XID{Branch: 1}
		old := Resource{Name: "a", Endpoint: NewEndpoint(reporter{ended: xid}), Database: 5, Retiring: true}
		now := Resource{Name: "a", Endpoint: NewEndpoint(reporter{}), Database: 6}
		g.SetResources([]Resource{old, now})
		if r, err := g.resources.active("a"); err != nil || r != now {
			t.Fatalf("a new transaction gets %+v, %v", r, err)
		}
		lent, err := g.resources.borrow("a", 5)
		if err != nil || lent != old.Endpoint {
			t.Fatalf("a branch in the old database gets another endpoint: %v", err)
		}

		g.SetResources([]Resource{now})
		closed := make(chan struct{}, 1)
		go func() { old.Endpoint.Wait(); closed <- struct{}{} }()
		if synctest.Wait(); len(closed) > 0 {
			t.Error("it may be closed while it is lent")
		}
		lent.giveBack()
		<-closed
		if !g.resources.endedEarly("a", xid) || g.resources.endedEarly("b", xid) {
			t.Error("its report of an early end is lost, or counts for another resource")
		}
	})
}
