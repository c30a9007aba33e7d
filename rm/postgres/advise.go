package postgres

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/resource/setup"
)

// adviceQuery yields a row of settings, and then the name of each standby that is connected.
// An ordinary role sees no more of them than that. Backups and logical replication use the
// same protocol, and are left out.
const adviceQuery = `SELECT pg_catalog.current_setting('synchronous_standby_names'), ` + slotsColumns + `;
	SELECT application_name FROM pg_catalog.pg_stat_replication r WHERE application_name <> 'pg_basebackup'
		AND NOT EXISTS (SELECT FROM pg_catalog.pg_replication_slots WHERE active_pid = r.pid AND slot_type = 'logical')
		ORDER BY 1 LIMIT 100`

// Advise finds what would make a failover unsafe, or leave a branch with no way to be prepared
// or finished.
func (r *resource) Advise(ctx context.Context) (advice setup.Advice, err error) {
	answer := r.query(ctx, adviceQuery)
	row, err := answer.row(3)
	if err != nil {
		return advice, err
	}
	advice.Warnings = standbyWarnings(row[0], slices.Concat(answer.rows[1:]...))
	used, _ := strconv.Atoi(row[1])
	if slots, _ := strconv.Atoi(row[2]); slots > 0 && 5*used >= 4*slots {
		advice.Warnings = append(advice.Warnings, setup.Fault{
			What: fmt.Sprintf("at least four fifths of its %d slots for prepared transactions are in use, and a branch that finds none votes no", slots),
			Fix:  slotsAdvice,
		})
	}
	if old := r.finder.supersededHost(); old != "" {
		advice.Warnings = append(advice.Warnings, setup.Fault{
			What: "the URL also leads to " + old + ", which still answers as a primary although a standby was promoted in its place",
			Fix:  "stop that server, or make it a standby; transactions that applications run on it cannot commit",
		})
	}
	advice.Pool, err = r.describePool(ctx)
	return advice, err
}

// standbyWarnings compares synchronous_standby_names with the standbys that are connected.
func standbyWarnings(setting string, connected []string) (warnings []setup.Fault) {
	required, names := parseStandbyNames(setting)
	unnamed := slices.DeleteFunc(slices.Clone(connected), func(standby string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return name == "*" || strings.EqualFold(name, standby) })
	})
	// Several standbys can answer to one name.
	candidates := max(len(names), len(connected)-len(unnamed))
	switch {
	case len(unnamed) > 0 && setting == "":
		warnings = append(warnings, setup.Fault{
			What: fmt.Sprintf("it has standbys, %q, but synchronous_standby_names is empty, so a failover can lose its half of a committed transaction", unnamed),
			Fix:  "name in synchronous_standby_names each standby that may be promoted, and reload the server",
		})
	case len(unnamed) > 0:
		warnings = append(warnings, setup.Fault{
			What: fmt.Sprintf("the standbys %q are not in synchronous_standby_names, so a failover to one can lose its half of a committed transaction", unnamed),
			Fix:  "see that nothing promotes them, or add them to synchronous_standby_names",
		})
	}
	if candidates > required {
		warnings = append(warnings, setup.Fault{
			What: fmt.Sprintf("commits wait for only %d of the %d standbys in synchronous_standby_names, so the others may lack votes and commits", required, candidates),
			Fix:  "see that a failover promotes the standby that has received the most, or make commits wait for all of them",
		})
	}
	return warnings
}

var (
	standbyQuorum = regexp.MustCompile(`(?is)^\s*(?:(?:any|first)\s+)?(\d+)\s*\((.*)\)\s*$`)
	standbyName   = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,"]+`)
)

// parseStandbyNames reads synchronous_standby_names, which the server has found valid.
func parseStandbyNames(setting string) (required int, names []string) {
	required = 1
	if m := standbyQuorum.FindStringSubmatch(setting); m != nil {
		required, _ = strconv.Atoi(m[1])
		setting = m[2]
	}
	for _, name := range standbyName.FindAllString(setting, -1) {
		if name[0] == '"' {
			name = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
		}
		names = append(names, name)
	}
	return required, names
}
