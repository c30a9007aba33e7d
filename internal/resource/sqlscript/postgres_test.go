package sqlscript

import (
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// The server is the judge of where a statement ends.
func TestPostgreSQLAgreesOnHarmlessScripts(t *testing.T) {
	conn, err := pgconn.Connect(t.Context(), testenv.StartPostgres(t).URL())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	for _, script := range harmless {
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
