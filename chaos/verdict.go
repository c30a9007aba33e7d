package chaos

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/paxoscommit/paxoscommit/chaos/internal/audit"
	"github.com/paxoscommit/paxoscommit/chaos/internal/history"
)

const (
	// A run proves too little with less than 2,000 commits and 5 faults in 20 s.
	commitEvery = 10 * time.Millisecond
	faultEvery  = 4 * time.Second
	// With failovers, some resource is unable to commit for most of the time.
	commitEveryWithFailovers = 100 * time.Millisecond
	failoverEvery            = 20 * time.Second

	// shownPerCheck bounds a report's examples of each check.
	shownPerCheck = 3
)

func (r *realRun) judge(transfers []history.Transfer) {
	var told history.Counts
	for _, t := range transfers {
		told.Add(t.Outcome)
	}
	r.violations = slices.Concat(r.violations, audit.Judge(transfers, r.books))
	report := &r.report
	found := map[audit.Check]int{}
	for _, v := range r.violations {
		found[v.Check]++
		if found[v.Check] <= shownPerCheck {
			report.Failures = append(report.Failures, v.String())
		}
	}
	report.Committed, report.Aborted, report.Unknown = told.Committed, told.Aborted, told.Unknown
	report.Violations = len(r.violations)
	report.Unresolved = found[audit.Unresolved]
	r.judgeTraffic()
}

// judgeTraffic fails a run that did too little to prove anything.
func (r *realRun) judgeTraffic() {
	report := &r.report
	every := commitEvery
	if r.Failover {
		every = commitEveryWithFailovers
	}
	leastCommits := cmp.Or(r.MinCommitted, int(r.Duration/every))
	leastFaults := int(math.Ceil(float64(r.Duration) / float64(faultEvery)))
	if report.Committed < leastCommits || report.Faults < leastFaults {
		report.Failures = append(report.Failures, fmt.Sprintf("traffic: %d commits through %d faults prove too little; a run of %v needs %d through %d (is the machine busy?)",
			report.Committed, report.Faults, r.Duration, leastCommits, leastFaults))
	}
	if least := int(r.Duration / failoverEvery); r.Failover && report.Failovers < least {
		report.Failures = append(report.Failures, fmt.Sprintf("traffic: %d failovers under load prove too little; a run of %v needs %d (is the machine busy?)",
			report.Failovers, r.Duration, least))
	}
}

// saveVerdict also saves what the resources held, since a database no longer has
// the run's table.
func (r *realRun) saveVerdict() (err error) {
	for name, document := range map[string]any{"report.json": r.report, "resources.json": r.books, "violations.json": r.violations} {
		text, marshalErr := json.MarshalIndent(document, "", " ")
		err = errors.Join(err, marshalErr, os.WriteFile(filepath.Join(r.Dir, name), append(text, '\n'), 0o600))
	}
	return err
}
