package sqlscript

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestPostgreSQLAgrees(t *testing.T) {
	conn, err := pgconn.Connect(t.Context(), testenv.StartPostgres(t).URL())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	t.Run("on where a statement ends", func(t *testing.T) { agreeOnHarmless(t, conn) })
	t.Run("on what cannot be prepared", func(t *testing.T) { agreeOnUnpreparable(t, conn) })
}

func agreeOnHarmless(t *testing.T, conn *pgconn.PgConn) {
	for _, script := range harmless {
		parsed, err := ParsePostgres(script)
		results, serverErr := conn.Exec(t.Context(), "BEGIN;"+script+"\n; ROLLBACK").ReadAll()
		if err != nil || serverErr != nil || len(results)-2 != len(parsed.Statements) {
			t.Errorf("%s: %d statements and %v, but the server has %d and %v", script, len(parsed.Statements), err, len(results)-2, serverErr)
		}
		for _, statement := range []struct {
			sql    string
			status byte
		}{{"BEGIN;" + script, 'T'}, {"ROLLBACK", 'I'}, {"BEGIN;" + script + "\n; END", 'I'}} {
			if err := conn.Exec(t.Context(), statement.sql).Close(); err != nil || conn.TxStatus() != statement.status {
				t.Fatalf("%s: %v, with the transaction's status %c", statement.sql, err, conn.TxStatus())
			}
		}
	}
}

func agreeOnUnpreparable(t *testing.T, conn *pgconn.PgConn) {
	for _, sql := range []string{
		"VACUUM", "ALTER SYSTEM RESET ALL", "DISCARD ALL", "CREATE DATABASE d", "DROP DATABASE d", "DROP TABLESPACE s",
		"CREATE UNIQUE INDEX CONCURRENTLY ON t (a)", "DROP INDEX CONCURRENTLY i", "REINDEX TABLE CONCURRENTLY t", "REINDEX SCHEMA public",
		"ALTER TABLE t DETACH PARTITION p CONCURRENTLY", "LISTEN x", "NOTIFY x", "CREATE LOCAL TEMP TABLE u (a int)",
		"CREATE OR REPLACE TEMP VIEW v AS SELECT 1",
	} {
		_, err := ParsePostgres("SELECT 1;\n" + sql)
		serverErr := conn.Exec(t.Context(), "BEGIN; CREATE TABLE t (a int) PARTITION BY LIST (a);"+sql+"; PREPARE TRANSACTION 'p'").Close()
		refusal, _ := errors.AsType[*pgconn.PgError](serverErr)
		if e, ok := errors.AsType[*Error](err); !ok || e.Line != 2 || refusal == nil || (refusal.Code != "25001" && refusal.Code != "0A000") {
			t.Fatalf("%s: got %v, and from the server %v", sql, err, serverErr)
		}
		if err := conn.Exec(t.Context(), "ROLLBACK").Close(); err != nil {
			t.Fatal(err)
		}
	}
}
