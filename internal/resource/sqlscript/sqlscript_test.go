package sqlscript

import (
	"errors"
	"strings"
	"testing"
)

// harmless scripts are valid SQL, and stay inside their transaction.
var harmless = []string{
	"CREATE FUNCTION named_atomic(atomic int) RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN atomic END; END",
	"SELECT 1",
	";; SELECT 1 AS commit; SELECT CASE WHEN true THEN 1 END;",
	"SELECT 1 -- ; COMMIT",
	"SELECT 1 /* ; /* ; COMMIT; */ ; COMMIT; */",
	"SELECT 1 /*/ ; COMMIT; */",
	"SELECT '; COMMIT', 'it''s; COMMIT'",
	`SELECT 1 AS "a""; COMMIT"`,
	`SELECT 'C:\', '; COMMIT'`,
	`SELECT E'\'; COMMIT', e'''\'; COMMIT', E'\\'`,
	"SELECT E'a' -- b\n '\\'; COMMIT'",
	`SELECT date'2020-01-01', name'\'`,
	"SELECT $$; COMMIT$$, $é1$ $$; COMMIT $é1$",
	"SELECT 1 AS a$$",
	"DO $$ BEGIN PERFORM 1; END; $$",
	"SAVEPOINT s; ROLLBACK TO s; rollback work to s; ROLLBACK TRANSACTION /**/ TO SAVEPOINT s; RELEASE s",
	"PREPARE transaction AS SELECT 1; DEALLOCATE transaction",
	"PREPARE transaction (int) AS SELECT $1; DEALLOCATE transaction",
	"CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1 AS end; SELECT CASE WHEN true THEN 1 END; END",
	"create or replace procedure p() begin /**/ atomic end",
	"CREATE DOMAIN atomic AS int; CREATE FUNCTION g(begin atomic) RETURNS int RETURN 1",
	"CREATE TABLE r (a int); CREATE RULE two AS ON INSERT TO r DO ALSO (SELECT 1; SELECT 2)",
	"SELECT begin atomic FROM (SELECT 1 AS begin) t",
	"CREATE TABLE stdin (a int); COPY (SELECT a FROM stdin) TO STDOUT",
}

func TestHarmlessScriptsPassAndHideNothing(t *testing.T) {
	for _, script := range harmless {
		if err := CheckPostgres(script); err != nil {
			t.Errorf("%s: %v", script, err)
		}
		want := Error{Line: strings.Count(script, "\n") + 2, Statement: "END"}
		if got, ok := errors.AsType[*Error](CheckPostgres(script + "\n; END")); !ok || *got != want {
			t.Errorf("%s, then END: got %v, want %v", script, got, want)
		}
	}
}

func TestRefusedStatements(t *testing.T) {
	for script, want := range map[string]Error{
		"commit":                                      {1, "COMMIT", controlsTransaction},
		"SELECT 1;\n\n/* a\n */ Commit -- b":          {4, "COMMIT", controlsTransaction},
		"-- a\rCOMMIT AND CHAIN":                      {1, "COMMIT", controlsTransaction},
		"COMMIT PREPARED 'x'":                         {1, "COMMIT", controlsTransaction},
		"ROLLBACK":                                    {1, "ROLLBACK", controlsTransaction},
		"ROLLBACK WORK; SELECT 1":                     {1, "ROLLBACK", controlsTransaction},
		"ABORT":                                       {1, "ABORT", controlsTransaction},
		"BEGIN;\nSELECT 1;\nCOMMIT;":                  {1, "BEGIN", controlsTransaction},
		"START\nTRANSACTION READ ONLY":                {1, "START TRANSACTION", controlsTransaction},
		"PREPARE/**/TRANSACTION'x'":                   {1, "PREPARE TRANSACTION", controlsTransaction},
		"PREPARE TRANSACTION $$x$$":                   {1, "PREPARE TRANSACTION", controlsTransaction},
		"COPY t (a) FROM stdin;\n1\n\\.":              {1, "COPY FROM STDIN", waitsForInput},
		"SELECT 1;\n\\set ON_ERROR_STOP on\nSELECT 2": {2, `\set`, notSQL},
	} {
		if got, ok := errors.AsType[*Error](CheckPostgres(script)); !ok || *got != want {
			t.Errorf("%q: got %v, want %v", script, got, want)
		}
	}
}

func FuzzCheckNamesALineOfTheScript(f *testing.F) {
	for _, script := range append([]string{"'", `E'\`, "/*", "$a$", "$", `"`, "END", `\`, "COPY t FROM stdin;\n1\n\\.\n", "\\restrict k\nBEGIN;"}, harmless...) {
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script string) {
		if e, ok := errors.AsType[*Error](CheckPostgres(script)); ok && (e.Line < 1 || e.Line > 1+strings.Count(script, "\n")) {
			t.Errorf("line %d of %q", e.Line, script)
		}
		parsed, _ := ParsePostgres(script)
		for _, s := range parsed.Statements {
			_ = s.LookalikePostgres()
			if !strings.Contains(script, s.SQL) || !strings.Contains(script, s.Data) || s.LineAt(len(s.SQL)) > 1+strings.Count(script, "\n") {
				t.Errorf("%+v of %q", s, script)
			}
		}
	})
}
