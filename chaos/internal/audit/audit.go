// Package audit judges a chaos run, by comparing its history with what the
// resources hold. It asks no node.
package audit

import (
	"fmt"
	"maps"
	"slices"

	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
)

// A Check names something that must hold.
type Check string

// The checks of Judge.
const (
	Unresolved   Check = "unresolved"   // nothing stays prepared
	Conservation Check = "conservation" // the balances add up to nothing
	Atomicity    Check = "atomicity"    // a transfer is in all of its resources or none
	Outcome      Check = "outcome"      // what an application was told is true
	Validity     Check = "validity"     // a transfer whose work failed is nowhere
	Marker       Check = "marker"       // a marker is a leg of a transfer in the history
	Balance      Check = "balance"      // a balance is the sum of the legs that were applied
)

// The checks that are made while processes run.
const (
	Process     Check = "process"     // none ends unless a fault ends it
	Liveness    Check = "liveness"    // once healed, the cluster commits and has nothing in doubt
	Replacement Check = "replacement" // a wiped node becomes a member again
	Forgetting  Check = "forgetting"  // once healed, the cluster forgets what is past the retention
	Damage      Check = "damage"      // no node reports a branch as lost, held, or finished against its outcome
)

// A Violation is a check that failed, and the evidence.
type Violation struct {
	Check  Check  `json:"check"`
	Detail string `json:"detail"`
}

// Violationf returns a Violation with a formatted detail.
func Violationf(c Check, format string, args ...any) Violation {
	return Violation{c, fmt.Sprintf(format, args...)}
}

func (v Violation) String() string { return string(v.Check) + ": " + v.Detail }

type judge struct {
	books Books
	found []Violation
}

// Judge returns every violation, in an order that depends only on its arguments.
func Judge(transfers []history.Transfer, books Books) []Violation {
	j := &judge{books: books}
	j.unresolved()
	j.conservation()
	for _, t := range transfers {
		j.transfer(t)
	}
	for _, resource := range sorted(books) {
		j.book(resource, transfers)
	}
	return j.found
}

func sorted[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

func (j *judge) fail(c Check, format string, args ...any) {
	j.found = append(j.found, Violationf(c, format, args...))
}

func (j *judge) unresolved() {
	seen := map[string]bool{} // resources that share a database list each other's branches
	for _, resource := range sorted(j.books) {
		for _, xid := range j.books[resource].Prepared {
			if !seen[xid] {
				seen[xid] = true
				j.fail(Unresolved, "%s is still prepared in %s", xid, resource)
			}
		}
	}
}

func (j *judge) conservation() {
	var total int64
	for _, book := range j.books {
		for _, balance := range book.Balances {
			total += balance
		}
	}
	if total != 0 {
		j.fail(Conservation, "the balances add up to %+d, not 0", total)
	}
}

func (j *judge) transfer(t history.Transfer) {
	var in, notIn []string
	for _, leg := range t.Legs {
		if _, applied := j.books[leg.Resource].Markers[t.Tx]; applied {
			in = append(in, leg.Resource)
		} else {
			notIn = append(notIn, leg.Resource)
		}
	}
	if len(in) > 0 && len(notIn) > 0 {
		j.fail(Atomicity, "%s is in %v, but not in %v", t.Tx, in, notIn)
	}
	if t.Outcome == history.Committed && len(notIn) > 0 {
		j.fail(Outcome, "%s was reported committed, but is not in %v", t.Tx, notIn)
	}
	if t.Outcome == history.Aborted && len(in) > 0 {
		j.fail(Outcome, "%s was reported aborted, but is in %v", t.Tx, in)
	}
	if t.Intent == history.Fail && len(in) > 0 {
		j.fail(Validity, "the work of %s failed, but it is in %v", t.Tx, in)
	}
}

// book replays the legs that left a marker in one resource, and compares the result
// with the resource's balances and markers.
func (j *judge) book(resource string, transfers []history.Transfer) {
	book := j.books[resource]
	unexplained := maps.Clone(book.Markers)
	want := map[string]int64{}
	for account := range book.Balances {
		want[account] = 0
	}
	for _, t := range transfers {
		marker, applied := book.Markers[t.Tx]
		i := slices.IndexFunc(t.Legs, func(leg history.Leg) bool { return leg.Resource == resource })
		if !applied || i < 0 {
			continue
		}
		leg := t.Legs[i]
		delete(unexplained, t.Tx)
		want[leg.Account] += leg.Delta
		if marker != leg.Delta {
			j.fail(Marker, "the marker of %s in %s holds %d, not %d", t.Tx, resource, marker, leg.Delta)
		}
	}
	for _, tx := range sorted(unexplained) {
		j.fail(Marker, "%s has a marker of %s, which the history does not explain", resource, tx)
	}
	for _, account := range sorted(want) {
		if got := book.Balances[account]; got != want[account] {
			j.fail(Balance, "account %s in %s holds %d, but its transfers make %d", account, resource, got, want[account])
		}
	}
}
