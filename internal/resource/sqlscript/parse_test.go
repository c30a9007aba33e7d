package sqlscript

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

const (
	pgTitle, pgTrailer       = "--\n-- PostgreSQL database dump\n--\n", "\n-- PostgreSQL database dump complete\n"
	mariaTitle, mariaTrailer = "-- MariaDB dump 10.19\n", "\n-- Dump completed on 2027-01-02\n"
)

func TestSplitPostgres(t *testing.T) {
	for script, want := range map[string][]part{
		"-- nothing\n;;":                       nil,
		"SELECT 1;\n-- a; b\n SELECT ';' -- c": {{1, "SELECT 1;"}, {3, "\n-- a; b\n SELECT ';' -- c"}},
		"SELECT 1; /* never closed; SELECT 2":  {{1, "SELECT 1;"}, {1, " /* never closed; SELECT 2"}},
		"\\restrict k\nCOPY t FROM stdin; -- c\n';\nCOMMIT;\n\\.\r\nSELECT 1;\n\\unrestrict k": {{2, "\nCOPY t FROM stdin;"}, {6, "\nSELECT 1;"}},
		pgTitle + "SET transaction_timeout = 0;BEGIN;SELECT 1;COMMIT;" + pgTrailer:             {{4, "SELECT 1;"}},
	} {
		if got, err := ParsePostgres(script); err != nil || !slices.Equal(parts(got), want) {
			t.Errorf("%q: got %#v and %v, want %#v", script, parts(got), err, want)
		}
	}
}

func TestCopyDataIsKeptAsItIs(t *testing.T) {
	const data = "1\t\\\\.\n\\.x\n\n-- 'é\r\n"
	got, err := ParsePostgres("COPY t FROM stdin;\n" + data + "\\.\nCOPY u FROM STDIN (FORMAT csv);\n\\.")
	if s := got.Statements; err != nil || len(s) != 2 || s[0].Data != data || !s[1].CopiesIn || s[1].Data != "" {
		t.Errorf("got %+v and %v", got, err)
	}
}

func TestADumpMayNameATableWithABacktick(t *testing.T) {
	got, err := ParseMySQL(mariaTitle + "/*!40000 ALTER TABLE `a``b` DISABLE KEYS */;" + mariaTrailer)
	if err != nil || len(got.Statements) != 0 {
		t.Errorf("got %+v and %v", got, err)
	}
}

func TestADumpDoesNotCopyItsDatabasesIdentity(t *testing.T) {
	for sql, want := range map[string]int{
		"INSERT INTO `paxoscommit_store` VALUES\n('x');":           0,
		"INSERT  IGNORE INTO paxoscommit_store (id) VALUES ('x');": 0,
		`REPLACE INTO "paxoscommit_store" VALUES ('x');`:           0,
		"INSERT INTO `paxoscommit_stores` VALUES ('x');":           1,
	} {
		if got, err := ParseMySQL(mariaTitle + sql + mariaTrailer); err != nil || len(got.Statements) != want {
			t.Errorf("%s: got %+v and %v", sql, got, err)
		}
	}
}

func TestRefusedScripts(t *testing.T) {
	const latin1, locked = "SET client_encoding = 'LATIN1';\n", "LOCK TABLES `t` WRITE;\n"
	for _, c := range []struct {
		parse  func(string) (Script, error)
		script string
		line   int
		why    reason
	}{
		{ParsePostgres, "SELECT 1;\nCOPY t FROM stdin;\n1\n", 2, copyDataMissing},
		{ParsePostgres, "COPY t FROM stdin; SELECT 1;\n\\.\n", 1, copyLineShared},
		{ParsePostgres, "COPY t FROM stdin;\n\\.\n\\connect other", 3, notSQL},
		{ParsePostgres, `\restrict k \\ DELETE FROM t;`, 1, notSQL},
		{ParsePostgres, "BEGIN;", 1, controlsTransaction},
		{ParsePostgres, pgTitle + "BEGIN;\nROLLBACK;" + pgTrailer, 5, controlsTransaction},
		{ParsePostgres, pgTitle + "COMMIT PREPARED 'x';" + pgTrailer, 4, controlsTransaction},
		{ParsePostgres, pgTitle + "COPY t FROM stdin;\n\\.\n\n", 5, dumpCutShort},
		{ParsePostgres, latin1 + "SELECT 'caf\xe9'", 2, notUTF8},
		{ParsePostgres, pgTitle + "SET client_encoding = 'UTF8';\nSELECT 'caf\xe9';" + pgTrailer, 5, notUTF8},
		{ParsePostgres, pgTitle + latin1 + "SELECT 'café';" + pgTrailer, 4, doubtfulEncoding},
		{ParsePostgres, pgTitle + "SET client_encoding = 'SJIS';\nSELECT '\x95\x5c';" + pgTrailer, 4, unsafeEncoding},
		{ParseMySQL, locked, 1, commitsImplicitly},
		{ParseMySQL, "DO 1;\nDO 'caf\xe9'", 2, notUTF8},
		{ParseMySQL, mariaTitle + locked + "INSERT INTO t VALUES (1)", 3, dumpCutShort},
		{ParseMySQL, mariaTitle + "DROP TABLE IF EXISTS `t`;" + mariaTrailer, 2, definesSchemaInDump},
		{ParseMySQL, mariaTitle + "ALTER TABLE `t` DROP a, DISABLE KEYS;" + mariaTrailer, 2, definesSchemaInDump},
		{ParseMySQL, mariaTitle + "SET autocommit = 0, time_zone = '+00:00';" + mariaTrailer, 2, controlsTransaction},
		{ParseMySQL, mariaTitle + "ROLLBACK;" + mariaTrailer, 2, controlsTransaction},
	} {
		_, err := c.parse(c.script)
		if e, ok := errors.AsType[*Error](err); !ok || e.Line != c.line || e.why != c.why || strings.Contains(e.Error(), "%!") {
			t.Errorf("%q: got %v, want line %d: %s", c.script, err, c.line, explanations[c.why])
		}
	}
}

func TestOnlyWritesThatTheServerCountsAreCountable(t *testing.T) {
	for _, c := range []struct {
		parse             func(string) (Script, error)
		countable, hidden []string
	}{
		{ParsePostgres,
			[]string{"WITH w AS (SELECT 1) UPDATE t SET a = 1", "INSERT INTO t (update) VALUES (1)", "SELECT 1 FROM t FOR UPDATE", "GRANT UPDATE ON t TO r"},
			[]string{"WITH w AS (UPDATE t SET a = 1) SELECT 1", "WITH w AS MATERIALIZED (DELETE FROM t) INSERT INTO u VALUES (1)",
				"WITH w AS (WITH i AS (SELECT 1) DELETE FROM t) SELECT 1", "EXPLAIN ANALYZE EXECUTE p",
				"DO $$ BEGIN END $$", "CALL p()", "EXPLAIN ANALYZE DELETE FROM t", "COPY (DELETE FROM t RETURNING a) TO STDOUT"}},
		{ParseMySQL,
			[]string{"SET STATEMENT a = 1 FOR UPDATE t SET a = 1", "WITH w AS (SELECT 1) DELETE FROM t", "SELECT 1 FOR UPDATE", "USE d"},
			[]string{"CALL p()", "EXECUTE IMMEDIATE 'DELETE FROM t'", "ANALYZE DELETE FROM t", "DELIMITER //\nIF 1 THEN DELETE FROM t; END IF"}},
	} {
		for _, sql := range append(c.countable, c.hidden...) {
			script, err := c.parse(sql)
			if hides := script.CheckCountable() != nil; err != nil || hides != slices.Contains(c.hidden, sql) {
				t.Errorf("%s: %v; it hides writes: %t", sql, err, hides)
			}
		}
	}
}

func TestOnlyALookalikeOutsideStringsIsNamed(t *testing.T) {
	for sql, want := range map[string]string{
		"SELECT\n1\u00a0FROM t":                   "line 2 has a no-break space (U+00A0)",
		"SELECT \u2018a\u2019":                    "a curly quote (U+2018)",
		"SELECT\u2003a":                           "an invisible character (U+2003)",
		"SELECT a\uff0cb":                         "a full-width character (U+FF0C)",
		"SELECT 'a\u00a0b' AS größe /* \u2014 */": "",
	} {
		s := Statement{Line: 1, SQL: sql}
		for _, got := range []string{s.LookalikePostgres(), s.LookalikeMySQL()} {
			if !strings.Contains(got, want) || (want == "") != (got == "") {
				t.Errorf("%q: got %q, want %q", sql, got, want)
			}
		}
	}
}
