package postgres

import (
	"errors"
	"fmt"
	"strings"
)

// A prepared branch belongs to the role that was current at PREPARE. Only that role or a
// superuser can finish it, so a member of the role has to SET ROLE first.

const roleAdvice = "connect as the role that the application prepares with, as a member of that role, or as a superuser"

// canBecomeExpr returns an expression that is true if member may SET ROLE to role. From
// PostgreSQL 16 a membership can be granted without that right.
func canBecomeExpr(member, role string) string {
	return "pg_catalog.pg_has_role(" + member + ", " + role +
		", CASE WHEN pg_catalog.current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END)"
}

func setRoleSQL(role string) string { return "SET ROLE " + literal(role) }

// literal quotes text as a string. All ASCII punctuation is escaped, so no setting of the
// server, and no driver's placeholders or splitting of statements, can change its meaning.
func literal(text string) string {
	quoted := []byte("E'")
	for _, c := range []byte(text) {
		letter := (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c >= 0x80
		digit := c >= '0' && c <= '9'
		if letter || digit || c == '_' {
			quoted = append(quoted, c)
		} else {
			quoted = fmt.Appendf(quoted, `\x%02x`, c)
		}
	}
	return string(quoted) + "'"
}

// When a role could not finish the branch, preconditionExpr fails with a text that begins
// and ends with these.
const (
	unfinishableStart = "the nodes could not finish this branch, because of the role that would own it: run GRANT "
	unfinishableEnd   = ", and try again"
)

// finishersCases returns the arms of a CASE that yield a text for the first of the roles
// that could not finish a branch of the current role. A role that has been dropped belongs
// to a node that is gone, so it is an error only if none of the others exists.
func finishersCases(roles []string) string {
	if len(roles) == 0 {
		return ""
	}
	var arms strings.Builder
	var oids []string
	for _, role := range roles {
		name := "pg_catalog.quote_ident(" + literal(role) + ")"
		oids = append(oids, "pg_catalog.to_regrole("+name+")::oid")
		arms.WriteString(" WHEN NOT " + canBecomeExpr(oids[len(oids)-1], "current_user") +
			" THEN '" + unfinishableStart + "' || pg_catalog.quote_ident(current_user) || ' TO ' || " + name + " || '" + unfinishableEnd + "'")
	}
	return arms.String() + " WHEN coalesce(" + strings.Join(oids, ", ") + ") IS NULL THEN 'the role of the nodes does not exist on this server'"
}

// unfinishable returns the text from finishersCases that err holds, or nil.
func unfinishable(err error) error {
	text := err.Error()
	start, end := strings.Index(text, unfinishableStart), strings.LastIndex(text, unfinishableEnd)
	if start < 0 || end < start {
		return nil
	}
	return errors.New(text[start : end+len(unfinishableEnd)])
}

// RequireFinishers makes Prepare fail, with nothing prepared, unless each of the roles
// could finish the branch.
func (b *branch) RequireFinishers(roles []string) {
	b.guard.Lock()
	defer b.guard.Unlock()
	b.finishers = roles
}
