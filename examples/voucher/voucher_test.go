package main

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

// A stage is a statement of a redemption. These are in order.
type stage struct {
	service   func(*rig) *service
	name, sql string
}

const (
	holderPrepares = 3
	decided        = 4
)

func theHolder(r *rig) *service    { return r.holder }
func theCollector(r *rig) *service { return r.collector }

var stages = []stage{
	{theHolder, "the holder's write", "UPDATE vouchers"},
	{theCollector, "the collector's write", "INSERT INTO redemptions"},
	{theCollector, "the collector's prepare", "PREPARE TRANSACTION"},
	holderPrepares: {theHolder, "the holder's prepare", "PREPARE TRANSACTION"},
	decided:        {theHolder, "the holder's commit", "COMMIT PREPARED"},
	{theCollector, "the collector's commit", "COMMIT PREPARED"},
}

func TestRedemption(t *testing.T) {
	r := newRig(t)
	for _, s := range stages[:decided+1] {
		t.Run("a rival comes after "+s.name, func(t *testing.T) { r.race(t, s) })
	}
	for i, s := range stages {
		for when, answered := range map[string]bool{"before": false, "after": true} {
			for _, victim := range []string{"the holder", "the collector", "a node"} {
				if victim != "a node" || (answered && i >= holderPrepares-1 && i <= decided) {
					t.Run(fmt.Sprint(victim, " is killed ", when, " ", s.name), func(t *testing.T) { r.kill(t, victim, i, answered) })
				}
			}
		}
	}
	pcnodetest.Eventually(t, "nothing is in doubt", func() bool { return r.Status(t.Context()).InDoubt == 0 })
}

// halt starts a redemption, and returns once it is held at the stage.
func (r *rig) halt(t *testing.T, s stage, answered bool, redeem func() <-chan int) (*trap, <-chan int) {
	trap, status := s.service(r).set(s.sql, answered), redeem()
	select {
	case <-trap.sprung:
	case <-pcnodetest.Context(t).Done():
		t.Fatalf("the stage was not reached, and the status is %d", <-status)
	}
	return trap, status
}

// race has a second redemption meet the first while that is under way.
func (r *rig) race(t *testing.T, s stage) {
	redeem := r.issue(t, t.Name())
	trap, first := r.halt(t, s, true, redeem)
	second := redeem()
	pcnodetest.Eventually(t, "the rival waits, or is refused", func() bool {
		return len(second) > 0 || r.holder.count(t, "pg_locks WHERE NOT granted") > 0
	})
	trap.deliver <- true
	if got := []int{<-first, <-second}; !slices.Equal(got, []int{http.StatusOK, http.StatusConflict}) || !r.redeemed(t, t.Name()) {
		t.Errorf("the statuses are %v, or it is not redeemed", got)
	}
}

func (r *rig) kill(t *testing.T, victim string, i int, answered bool) {
	redeem := r.issue(t, t.Name())
	trap, told := r.halt(t, stages[i], answered, redeem)
	dead := map[string]*service{"the holder": r.holder, "the collector": r.collector}[victim]
	if dead != nil {
		dead.process.Kill()
	} else {
		r.Node(0).Kill()
	}
	trap.deliver <- dead != stages[i].service(r)
	status := <-told

	switch dead {
	case nil:
		must(t, r.Start(pcnodetest.Context(t)))
	case r.collector:
		dead.start(t) // nobody else can finish its branch
	}
	redeemed := r.redeemed(t, t.Name())
	if dead == r.holder {
		dead.start(t) // nobody had to wait for it
	}
	// A collector that has answered may or may not have got its vote out.
	either := dead == r.collector && i == holderPrepares
	if want := dead == nil || i >= decided; redeemed != want && !either {
		t.Errorf("redeemed is %v, want %v", redeemed, want)
	}
	if status != 0 && redeemed != (status == http.StatusOK) {
		t.Errorf("the caller was told %d, and redeemed is %v", status, redeemed)
	}

	want := map[bool]int{true: http.StatusConflict, false: http.StatusOK}[redeemed]
	if again := <-redeem(); again != want || !r.redeemed(t, t.Name()) {
		t.Errorf("trying again gives %d, want %d and the voucher redeemed", again, want)
	}
}
