package script

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestOnRealDatabases(t *testing.T) {
	r := startRig(t)
	for _, name := range []string{"pg", "maria"} {
		r.sql(t, name, "CREATE TABLE accounts (id int PRIMARY KEY, balance int CHECK (balance >= 0))", "INSERT INTO accounts VALUES (1, 100), (2, 100)")
	}
	t.Run("counts", r.testCounts)
	t.Run("counts in MariaDB", r.testMariaDBCounts)
	t.Run("errors", r.testErrors)
	t.Run("settings in PostgreSQL", r.testPostgresSettings)
	t.Run("settings behind a pooler", r.testPooledSettings)
	t.Run("settings in MariaDB", r.testMariaDBSettings)
	t.Run("pg_dump", r.testPgDump)
	t.Run("a dump's sequences", r.testSequences)
	t.Run("a dump's timeouts", r.testDumpTimeouts)
	t.Run("mariadb-dump", r.testMariaDBDump)
	t.Run("a dump's many warnings", r.testManyWarnings)
}

func (r *rig) testCounts(t *testing.T) {
	const script = `SELECT * FROM accounts;
		INSERT INTO accounts VALUES (3, 0), (4, 0) RETURNING id;
		SAVEPOINT s; DELETE FROM accounts WHERE id > 2;
		UPDATE accounts SET balance = 0 WHERE id = 9`
	for name, other := range map[string]string{"pg": "maria", "maria": "pg"} {
		if got, want := counts(r.run(t, Committed, nil, name+"="+script)), "1:SELECT=2 2:INSERT=2 3:DELETE=2 4:UPDATE=0"; got != want {
			t.Errorf("%s: the counts are %s, want %s", name, got, want)
		}
		one := new(int64(1))
		for _, wrong := range []string{"UPDATE accounts SET balance = balance + 10 WHERE id = 9", "DELETE FROM accounts", "DELETE FROM accounts WHERE id = 9 RETURNING id"} {
			result := r.run(t, Aborted, one, other+"=UPDATE accounts SET balance = balance - 10 WHERE id = 1", name+"=SELECT 1;\n"+wrong+";\nSELECT * FROM absent")
			if !strings.Contains(result.Reason, "line 2: resource "+name) || !strings.Contains(result.Reason, "--expect-rows is 1") {
				t.Errorf("%s: %s", wrong, result.Reason)
			}
		}
		r.run(t, Committed, one, name+"=SELECT * FROM accounts; UPDATE accounts SET balance = balance WHERE id = 1")
		if sum := r.value(t, other, "SELECT sum(balance) FROM accounts"); sum != "200" {
			t.Errorf("%s holds %s", other, sum)
		}
	}
}

func (r *rig) testMariaDBCounts(t *testing.T) {
	r.sql(t, "maria", "CREATE TABLE counted (n int)")
	r.run(t, Committed, nil, "maria=INSERT INTO counted VALUES (0), (0)", "maria=INSERT INTO counted VALUES (ROW_COUNT())")
	// The server skips this comment, and so answers with a count and not with rows.
	if got := counts(r.run(t, Committed, nil, "maria=DELETE FROM counted WHERE n = 2 /*M!990000 RETURNING n */")); got != "1:DELETE=1" {
		t.Errorf("the counts are %s", got)
	}
}

func (r *rig) testErrors(t *testing.T) {
	filler := strings.Repeat("SELECT 'ééé';\n", 135)
	for _, c := range []struct {
		resource, sql string
		line          int
		says          string
	}{
		{"pg", "\nUPDATE accounts\nSET balance = -1", 137, "Failing row contains"},
		{"pg", "SELECT\nbalanc_ FROM accounts", 137, "Perhaps you meant"},
		{"pg", "SELECT 1;\nSELEC 2;\nSELECT 3", 137, "42601"},
		{"pg", "SELECT 1;\nSELECT (", 137, "42601"},
		{"pg", "SELECT 1; /* never closed", 136, "unterminated"},
		{"pg", "COPY accounts FROM stdin;\n7\t1\n8\tx\n9\t1\n\\.\n", 138, "column balance"},
		{"pg", "\nDELETE\u00a0FROM accounts", 137, "line 137 has a no-break space (U+00A0)"},
		{"maria", "DELETE\nFROM\u00a0accounts WHERE", 137, "line 137 has a no-break space (U+00A0)"},
		{"maria", "\nUPDATE accounts\nSET balance = -1", 137, "23000"},
	} {
		file := scriptFile(t, filler+c.sql)
		result := r.run(t, Aborted, nil, c.resource+"="+file)
		f := result.Failure
		if !strings.HasPrefix(result.Reason, fmt.Sprintf("%s, line %d: ", file[1:], c.line)) || !strings.Contains(result.Reason+f.Code+f.Detail+f.Hint+f.Context, c.says) {
			t.Errorf("%q: %s: %#v", c.sql, result.Reason, f.StatementError)
		}
	}
	r.sql(t, "pg", "CREATE TABLE late (id int REFERENCES accounts INITIALLY DEFERRED)")
	if f := r.run(t, Aborted, nil, "pg=INSERT INTO late VALUES (9)").Failure; f == nil || !strings.Contains(f.Detail, "(id)=(9)") {
		t.Errorf("a deferred constraint: %+v", f)
	}
}

func (r *rig) testPostgresSettings(t *testing.T) {
	const record = `pg=INSERT INTO public.seen SELECT concat_ws(' ', 'é', current_user, nullif(current_setting('app.tenant', true), ''),
		string_agg(current_setting(name), ' ' ORDER BY name)) FROM pg_settings`
	r.sql(t, "pg", "CREATE TABLE seen (settings text)")
	// The constraint stays deferred from one script to the next, and the isolation level lasts.
	r.run(t, Committed, nil, "pg=SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", record, `pg=INSERT INTO late VALUES (5);
		SET search_path = ''; SET LOCAL timezone = 'Asia/Tokyo'; SELECT set_config('app.tenant', '7', false); SET lock_timeout = 0;
		SET client_encoding = 'LATIN1'; SET application_name = 'mine'; SET ROLE tenant`, record, "pg=INSERT INTO accounts VALUES (5, 0)")
	if got := r.value(t, "pg", "SELECT count(*) || ' ' || count(DISTINCT settings) FROM seen WHERE settings LIKE 'é pg %repeatable read%'"); got != "2 1" {
		t.Errorf("the scripts saw %s", r.value(t, "pg", "SELECT string_agg(settings, E'\n') FROM seen"))
	}
}

func (r *rig) testPooledSettings(t *testing.T) {
	const settings = "SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_catalog.pg_settings"
	before := r.value(t, "pooled", settings)
	r.run(t, Committed, nil, "pooled=SET timezone = 'UTC'",
		"pooled=DELETE FROM seen; INSERT INTO seen VALUES (current_setting('timezone')); SET search_path = ''; SET row_security = off")
	if zone := r.value(t, "pg", "SELECT settings FROM seen"); zone != "Asia/Tokyo" {
		t.Errorf("the second script's time zone is %s, and not that of its URL", zone)
	}
	r.run(t, Committed, nil, "pooled=WITH s AS (SELECT SET_CONFIG('search_path', 'other', false)) UPDATE seen SET settings = '' FROM s")
	if after := r.value(t, "pooled", settings); after != before {
		t.Errorf("the pooler's next client has\n%s\nand not\n%s", after, before)
	}
}

func (r *rig) testMariaDBSettings(t *testing.T) {
	const record = `maria=INSERT INTO seen SELECT CONCAT_WS(' ', 'é', DATABASE(), CURRENT_ROLE(), YEAR(NOW()) > 2001, @@sql_mode, @@time_zone,
		@@foreign_key_checks, @@collation_connection, @@max_statement_time, @@sql_select_limit, @@default_master_connection,
		@@max_join_size, @@sql_big_selects, @@default_tmp_storage_engine, @@system_versioning_asof) LIMIT 1`
	r.sql(t, "maria", "CREATE TABLE seen (settings text)")
	r.run(t, Committed, nil, record, `maria=SET NAMES latin1, sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES', time_zone = '+09:00', foreign_key_checks = 0,
		max_statement_time = 0, sql_select_limit = 0, timestamp = 1, default_master_connection = 'x', @kept = 7,
		max_join_size = 1, default_tmp_storage_engine = Aria, system_versioning_asof = '2020-01-01'; SET ROLE tenant; USE source`,
		record, "maria=INSERT INTO accounts VALUES (@kept, 0)")
	if got := r.value(t, "maria", "SELECT CONCAT(COUNT(*), ' ', COUNT(DISTINCT settings), ' ', (SELECT MAX(id) FROM accounts)) FROM seen"); got != "2 1 7" {
		t.Errorf("got %s; the scripts saw %s", got, r.value(t, "maria", "SELECT GROUP_CONCAT(settings SEPARATOR '\n') FROM seen"))
	}
}

// awkwardTexts are in Latin-1, and otherScripts are not.
var (
	awkwardTexts = []string{"", "a\r\nb\rc\nd\r\n", "\n\\.\n", `\.`, `\N`, "';\nCOMMIT;\n-- ", `C:\`, "\t\x1a\x7f?$1 $$ /* ", "\n\\restrict x\nDELIMITER //\n", "größe\u00a0é"}
	otherScripts = []string{"Привет", "你好", "مرحبا", "😀\ufeff\ufffd\u2028", "e\u0301"}
)

func allBytes() (data []byte) {
	for b := range 256 {
		data = append(data, byte(b))
	}
	return append(data, "\r\n\\'\xe2\\\xf0'"...)
}

func (r *rig) testPgDump(t *testing.T) {
	const contents = `SELECT (SELECT string_agg(a::text, '|' ORDER BY id) FROM awkward a) || (SELECT last_value FROM awkward_id_seq)
		|| (SELECT string_agg(lo_get(oid)::text, '') FROM pg_largeobject_metadata)`
	for _, name := range []string{"pgFrom", "pg"} {
		r.sql(t, name, "CREATE TABLE awkward (id serial PRIMARY KEY, words text, data bytea, at timestamptz DEFAULT now())")
	}
	r.sql(t, "pgFrom", fmt.Sprintf(`SELECT lo_from_bytea(0, '\x%x')`, allBytes()), "INSERT INTO awkward DEFAULT VALUES")
	// The dump names the owner of its large object.
	must(t, r.postgres.Exec(t.Context(), "GRANT source TO pg"))
	roundTrip := func(texts []string, variants ...[]string) {
		for _, text := range texts {
			_, err := r.databases["pgFrom"].Exec("INSERT INTO awkward (words, data) VALUES ($1, $2)", text, allBytes())
			must(t, err)
		}
		for _, flags := range variants {
			dump := r.pgDump(t, flags...)
			for _, text := range []string{dump, strings.ReplaceAll(dump, "\n", "\r\n")} {
				r.sql(t, "pg", "TRUNCATE awkward RESTART IDENTITY", "SELECT lo_unlink(oid) FROM pg_largeobject_metadata")
				r.run(t, Committed, nil, "pg="+scriptFile(t, text), "pg=SELECT FROM awkward")
				if got, want := r.value(t, "pg", contents), r.value(t, "pgFrom", contents); got != want {
					t.Errorf("with %q: got\n%q\nwant\n%q", flags, got, want)
				}
			}
		}
	}
	roundTrip(awkwardTexts, []string{"--encoding=LATIN1"}, []string{"--encoding=LATIN1", "--inserts"})
	roundTrip(otherScripts, nil, []string{"--column-inserts", "--rows-per-insert=3"})
}

func (r *rig) testSequences(t *testing.T) {
	const position = "SELECT last_value FROM awkward_id_seq"
	dump := "pg=" + scriptFile(t, r.pgDump(t, "--table=awkward_id_seq"))
	r.sql(t, "pg", "SELECT setval('awkward_id_seq', 1000)")
	if result := r.run(t, Aborted, nil, dump, "pg=SELECT 1/0"); result.PartialRollback != nil || r.value(t, "pg", position) != "1000" {
		t.Errorf("after an abort the sequence is at %s: %s", r.value(t, "pg", position), result.Reason)
	}
	r.sql(t, "pg", "GRANT ALL ON awkward_id_seq TO tenant")
	asTenant := "pg=" + scriptFile(t, "SET ROLE tenant;\n"+r.pgDump(t, "--table=awkward_id_seq"))
	result := r.run(t, Aborted, nil, asTenant, "pg=SELECT 1/0")
	if !slices.Equal(result.PartialRollback, []string{"pg"}) || !strings.Contains(result.Reason, "public.awkward_id_seq") || r.value(t, "pg", position) == "1000" {
		t.Errorf("a role that does not own the sequence is told %+v", result)
	}
}

func (r *rig) testDumpTimeouts(t *testing.T) {
	const limits = "SELECT FROM pg_settings WHERE name IN ('statement_timeout', 'lock_timeout') AND setting::int > 5000"
	r.sql(t, "pgFrom", `CREATE SEQUENCE "a\b"`)
	r.sql(t, "pg", `CREATE SEQUENCE "a\b"`)
	t.Setenv("PGOPTIONS", "-c standard_conforming_strings=off")
	dump := r.pgDump(t, `--table="a\b"`)
	result := r.run(t, Committed, nil, "pg="+scriptFile(t, "SET statement_timeout = 5000; SET lock_timeout = 5000;\n"+dump+limits))
	if got := counts(result); !strings.HasSuffix(got, "SELECT=2") {
		t.Errorf("a dump does not run with the transaction's timeouts: %s", got)
	}
}

// Each row warns that its generated column is ignored, and only the last has a value that does not fit.
func (r *rig) testManyWarnings(t *testing.T) {
	r.sql(t, "maria", "CREATE TABLE narrow (word char(1), same char(1) AS (word))")
	for rows, want := range map[int]string{100: "column 'word'", 1 << 16: "too many warnings"} {
		dump := "-- MariaDB dump 10.19\nSET sql_mode = '';\nINSERT INTO narrow VALUES " + strings.Repeat("('a', 'a'), ", rows) + "('ab', 'a')"
		if result := r.run(t, Aborted, nil, "maria="+scriptFile(t, dump)); !strings.Contains(result.Reason, want) {
			t.Errorf("after %d rows: %s", rows, result.Reason)
		}
	}
}

func (r *rig) testMariaDBDump(t *testing.T) {
	const contents = "SELECT GROUP_CONCAT(CONCAT_WS(',', id, HEX(words), HEX(data), HEX(bits), UNIX_TIMESTAMP(at), twice) ORDER BY id) FROM awkward"
	for _, name := range []string{"mariaFrom", "maria"} {
		r.sql(t, name, "CREATE TABLE awkward (id int PRIMARY KEY, words text, data blob, bits bit(8), at timestamp DEFAULT NOW(), twice int AS (2 * id))")
	}
	for i, text := range slices.Concat(awkwardTexts, otherScripts, []string{"\x00"}) {
		_, err := r.databases["mariaFrom"].Exec("INSERT INTO awkward (id, words, data, bits) VALUES (?, ?, ?, 255 - ?)", i, text, allBytes(), i)
		must(t, err)
	}
	for _, flags := range [][]string{nil, {"--hex-blob", "--skip-extended-insert"}, {"--no-autocommit", "--single-transaction", "--skip-comments"}} {
		r.sql(t, "maria", "DELETE FROM awkward")
		r.run(t, Committed, nil, "maria="+scriptFile(t, r.mariaDump(t, flags...)))
		if got, want := r.value(t, "maria", contents), r.value(t, "mariaFrom", contents); got != want {
			t.Errorf("with %q: got\n%s\nwant\n%s", flags, got, want)
		}
	}

	r.sql(t, "maria", "DELETE FROM awkward", "ALTER TABLE awkward MODIFY words varchar(3)")
	result := r.run(t, Aborted, nil, "maria="+scriptFile(t, r.mariaDump(t)))
	if left := r.value(t, "maria", "SELECT COUNT(*) FROM awkward"); left != "0" || !strings.Contains(result.Reason, "column 'words'") {
		t.Errorf("a column that is too narrow has %s rows: %s", left, result.Reason)
	}

	r.sql(t, "mariaFrom", "CREATE TRIGGER same BEFORE INSERT ON awkward FOR EACH ROW SET NEW.id = NEW.id")
	scripts, err := Read(r.file, []string{"maria=" + scriptFile(t, r.mariaDump(t))})
	must(t, err)
	if _, err := Open(scripts, nil); err == nil || !strings.Contains(err.Error(), "--skip-triggers") {
		t.Errorf("a dump with a trigger: %v", err)
	}
	r.sql(t, "maria", "ALTER TABLE awkward MODIFY words text")
	r.run(t, Committed, nil, "maria="+scriptFile(t, r.mariaDump(t, "--skip-triggers")))
}
