package sqlscript

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

// A part is a statement's line and its SQL.
type part struct {
	line int
	sql  string
}

func parts(s Script) (all []part) {
	for _, s := range s.Statements {
		all = append(all, part{s.Line, s.SQL})
	}
	return all
}

func TestSplitMySQL(t *testing.T) {
	for script, want := range map[string][]part{
		"":                                                nil,
		";; -- a\n# b\n/* c */;":                          nil,
		"DO 1;\n\n-- a; b\n  DO 2 # ;\n":                  {{1, "DO 1"}, {4, "DO 2 # ;\n"}},
		"DO 1--1; DO 2":                                   {{1, "DO 1--1"}, {1, "DO 2"}},
		`DO 'a\';', "b\";", 'c'';', 'd\\';x`:              {{1, `DO 'a\';', "b\";", 'c'';', 'd\\'`}, {1, "x"}},
		"SELECT 1 `a\\`; SELECT 2 `;``;`":                 {{1, "SELECT 1 `a\\`"}, {1, "SELECT 2 `;``;`"}},
		"DO /* /* ; */ 2*/*;*/3; DO '\n';x":               {{1, "DO /* /* ; */ 2*/*;*/3"}, {1, "DO '\n'"}, {2, "x"}},
		"DO 1; /* never closed; DO 2":                     {{1, "DO 1"}, {1, "/* never closed; DO 2"}},
		"/*M!999999\\- sandbox */\n/*!40101 SET @a=1 */;": {{2, "/*!40101 SET @a=1 */"}},
		"DELIMITER $$\nBEGIN NOT ATOMIC DO 1; END$$\ndelimiter ;\nDO 2;DO 3": {{2, "BEGIN NOT ATOMIC DO 1; END"}, {4, "DO 2"}, {4, "DO 3"}},
		"SELECT\ndelimiter FROM t; DO 1":                                     {{1, "SELECT\ndelimiter FROM t"}, {2, "DO 1"}},
	} {
		if got, err := ParseMySQL(script); err != nil || !slices.Equal(parts(got), want) {
			t.Errorf("%q: got %#v and %v, want %#v", script, parts(got), err, want)
		}
	}
}

func TestHarmlessMySQLPassesAndHidesNothing(t *testing.T) {
	for _, script := range []string{
		"SELECT '; COMMIT' -- ; COMMIT",
		"SAVEPOINT s; ROLLBACK TO s; rollback work to savepoint s; RELEASE SAVEPOINT s",
		"PREPARE p FROM 'DO 1'; DROP PREPARE p",
		"BEGIN NOT ATOMIC DO 1; BEGIN DO 2; END; END",
		"SET @autocommit = 1, @was = @@autocommit",
		"SET STATEMENT max_statement_time = 1 FOR SELECT 1 FOR UPDATE",
		"ANALYZE SELECT 1; CHECKSUM TABLE t; LOAD DATA INFILE 'f' INTO TABLE t; USE d",
	} {
		want := Error{Line: 2, Statement: "COMMIT"}
		if got, ok := errors.AsType[*Error](CheckMySQL(script + "\n; COMMIT")); !ok || *got != want {
			t.Errorf("%s, then COMMIT: got %v, want %v", script, got, want)
		}
	}
}

func TestRefusedMySQL(t *testing.T) {
	for script, want := range map[string]Error{
		"begin;":                                   {1, "BEGIN", controlsTransaction},
		"BEGIN WORK":                               {1, "BEGIN", controlsTransaction},
		"DO 1;\n# a\nStart\nTransaction":           {3, "START TRANSACTION", controlsTransaction},
		"ROLLBACK WORK":                            {1, "ROLLBACK", controlsTransaction},
		"XA END 'x'":                               {1, "XA", controlsTransaction},
		"SET @a=1, @@session.autocommit:=1":        {1, "SET autocommit", controlsTransaction},
		"DELIMITER //\nDO 1//commit//":             {2, "COMMIT", controlsTransaction},
		"/*!40000 ALTER TABLE t DISABLE KEYS */":   {1, "ALTER", commitsImplicitly},
		"SELECT 1; create table t (n int)":         {1, "CREATE", commitsImplicitly},
		"LOCK TABLES t WRITE":                      {1, "LOCK", commitsImplicitly},
		"ANALYZE TABLE t":                          {1, "ANALYZE TABLE", commitsImplicitly},
		"SET STATEMENT a = 1 FOR TRUNCATE TABLE t": {1, "TRUNCATE", commitsImplicitly},
		"CREATE TEMPORARY TABLE t (n INT)":         {1, "CREATE TEMPORARY TABLE", unpreparable},
	} {
		if got, ok := errors.AsType[*Error](CheckMySQL(script)); !ok || *got != want {
			t.Errorf("%q: got %v, want %v", script, got, want)
		}
	}
}

func FuzzMySQLStatementsArePartsOfTheScript(f *testing.F) {
	for _, script := range []string{"'", `'\`, "`", "/*", "/*!", "*/", "--", "@", "@@", "DELIMITER", "DELIMITER x\nx", "SET STATEMENT FOR", "SET"} {
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script string) {
		_ = CheckMySQL(script)
		parsed, _ := ParseMySQL(script)
		for _, s := range parsed.Statements {
			_ = s.LookalikeMySQL()
			if s.SQL == "" || !strings.Contains(script, s.SQL) || s.Line < 1 || s.Line > 1+strings.Count(script, "\n") {
				t.Errorf("%+v of %q", s, script)
			}
		}
	})
}
