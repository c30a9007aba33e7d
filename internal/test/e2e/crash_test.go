package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/bank"
	"github.com/paxoscommit/paxoscommit/internal/node/crashpoint"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// afterSomeVotes is a halt point that no resource sees: one acceptor has the votes.
const afterSomeVotes bank.HaltPoint = "after-some-votes"

var halts = []struct {
	point    bank.HaltPoint
	prepared int
	outcome  string
}{
	{bank.BeforePrepare, 0, "aborted"},
	{bank.BetweenPrepares, 1, "aborted"},
	{bank.BeforeVotes, 2, "aborted"},
	{afterSomeVotes, 2, "either"},
	{bank.AfterDecision, 2, "committed"},
	{bank.BetweenCommits, 1, "committed"},
}

// haltAt returns an application that has got as far as the point, and its
// transaction. Killing it closes its connections.
func (r *rig) haltAt(point bank.HaltPoint) (kill func(), id string) {
	r.t.Helper()
	if point != afterSomeVotes {
		teller, id := r.teller(r.ClientConfig(), never, point)
		return teller.Kill, id
	}
	teller, id, heal := r.voteAtFirstNodeOnly(never)
	return func() {
		teller.Kill()
		heal()
	}, id
}

func TestTheApplicationIsKilled(t *testing.T) {
	r := newRig(t, 3)
	for _, victim := range []int{-1, 0, 1} {
		for _, s := range halts {
			name := string(s.point)
			if victim >= 0 {
				name += " with " + r.Entry(victim).Name
			}
			t.Run(name, func(t *testing.T) {
				r.in(t).revive()
				kill, _ := r.haltAt(s.point)
				if got := r.prepared(0, 1); len(got) != s.prepared {
					t.Fatalf("%q are prepared, want %d", got, s.prepared)
				}
				if victim >= 0 {
					r.Node(victim).Kill()
				}
				kill()
				r.recoversTo(s.outcome)
			})
		}
	}
}

// This has each halt and each crash point at least once.
func TestTheRecoveringLeaderIsKilledInTurn(t *testing.T) {
	killLeaders(t, func(halt, crash int) bool { return halt%len(leaderCrashes) == crash })
}

func TestLongTheRecoveringLeaderIsKilledAtEveryPoint(t *testing.T) {
	testenv.RequireLong(t)
	killLeaders(t, func(int, int) bool { return true })
}

var leaderCrashes = []crashpoint.Point{crashpoint.AfterPhase1a, crashpoint.AfterPhase2a, crashpoint.AfterDecide, crashpoint.AfterFinish}

// Of five nodes, one dies with the application. The first in line then dies as it
// leads, at a point of its work.
func killLeaders(t *testing.T, chosen func(halt, crash int) bool) {
	for i, s := range halts[1:] {
		for j, crashAt := range leaderCrashes {
			// Promises can show a commit, which spares phase 2.
			if !chosen(i, j) || (crashAt == crashpoint.AfterPhase2a && s.outcome == "committed") {
				continue
			}
			t.Run(fmt.Sprint(s.point, " then ", crashAt), func(t *testing.T) {
				r := newRig(t, 5)
				// On a busy machine another node may get there first. That must be
				// safe too, but it is not the case that is asked for.
				for attempt := 0; attempt == 0 || !r.Node(0).Exited(); attempt++ {
					if attempt == 5 {
						t.Fatal("the first node never reached the point")
					}
					must(t, r.Restart(0, "--crash-at", string(crashAt)))
					r.revive()
					kill, _ := r.haltAt(s.point)
					r.Node(1).Kill()
					kill()
					r.recoversTo(s.outcome)
				}
			})
		}
	}
}

func TestTheApplicationIsFrozen(t *testing.T) {
	r := newRig(t, 3)
	for point, outcome := range map[bank.HaltPoint]string{bank.BetweenPrepares: "aborted", bank.BeforeVotes: "aborted", bank.AfterDecision: "committed"} {
		t.Run(string(point), func(t *testing.T) {
			teller, _ := r.in(t).teller(r.ClientConfig(), never, point)
			teller.Freeze()
			if point == bank.BetweenPrepares {
				// The other branch's lock is the database's to free, at the deadline.
				pcnodetest.Eventually(t, "the prepared branch is rolled back", func() bool { return len(r.prepared(0, 1)) == 0 })
			} else {
				r.recoversTo(outcome)
			}
			// It wakes, goes on as if nothing had happened, and must learn the truth.
			teller.Thaw()
			r.told(teller, outcome)
			r.audit()
		})
	}
}

func TestALatePrepareIsRolledBackAndForeignBranchesAreLeftAlone(t *testing.T) {
	r := newRig(t, 3)
	prepare := func(gid, key string) {
		r.sql(1, fmt.Sprintf("BEGIN; INSERT INTO %s VALUES ('%s', 7); PREPARE TRANSACTION '%s'", r.table, key, gid))
	}
	kill, aborted := r.haltAt(bank.BetweenPrepares)
	kill()
	r.recoversTo("aborted")
	kill, committed := r.haltAt(bank.AfterDecision)
	kill()
	r.recoversTo("committed")

	_, rest, _ := strings.Cut(strings.TrimPrefix(aborted, "pc-"), "-")
	foreign := []string{"pc-abc-" + rest + ".1", aborted + ".01", "somebody else"}
	for i, gid := range foreign {
		prepare(gid, fmt.Sprint("foreign", i))
	}
	// Each round is a later sweep than the last, and has seen the foreign branches.
	for _, late := range []string{aborted + ".2", committed + ".9"} {
		prepare(late, account+" of a late branch")
		pcnodetest.Eventually(t, late+" is finished", func() bool { return len(r.prepared(1)) <= len(foreign) })
	}
	for _, gid := range foreign {
		r.sql(1, "ROLLBACK PREPARED '"+gid+"'")
	}
	r.audit()
}
