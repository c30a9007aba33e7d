package main

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/chaos"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

const mysqlScript = "\ufeff/*M!999999\\- enable the sandbox mode */\r\n" +
	"/*!40101 SET @a = 'é😀' */;\r\n" +
	"# COMMIT;\r\n" +
	"UPDATE notes SET note = CONCAT(@a, ';x=1,\\'?'); -- COMMIT;\r\n" +
	"DELIMITER $$\r\n" +
	"BEGIN NOT ATOMIC SELECT 1; UPDATE notes SET note = CONCAT(note, '$$'); END$$\r\n"

func TestPostgreSQLWithMariaDB(t *testing.T) {
	t.Parallel()
	pg, maria := testenv.StartPostgres(t), testenv.StartMariaDB(t)
	b := testenv.OpenMariaDB(t, maria.URL())
	inB := func(sql string) (text string) {
		noError(t, b.QueryRow(sql).Scan(&text))
		return text
	}

	t.Run("chaos", func(t *testing.T) {
		var report chaos.RunReport
		pcnode(t, "chaos", "--seed", "6", "--duration", "3s", "--min-committed", "1", "--json", "--resource", "a="+pg.URL(), "--resource", "b="+maria.URL()).
			expect(t, 0).decode(t, &report)
		if report.Committed == 0 || report.Faults == 0 {
			t.Errorf("the report is %+v", report)
		}
		expectNoTrace(t, pg)
		if left := inB("SELECT GROUP_CONCAT(table_name) FROM information_schema.tables WHERE table_schema = DATABASE()"); left != "paxoscommit_store" {
			t.Errorf("the tables left are %s", left)
		}
	})

	// Neither database's own encoding is UTF-8.
	admin, err := pgx.Connect(t.Context(), pg.URL())
	noError(t, err)
	defer admin.Close(t.Context())
	_, err = admin.Exec(t.Context(), "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
	noError(t, err)
	url := strings.Replace(pg.URL(), "/postgres?", "/latin?", 1)
	a, err := pgx.Connect(t.Context(), url+"&client_encoding=UTF8")
	noError(t, err)
	defer a.Close(t.Context())
	_, err = a.Exec(t.Context(), "CREATE TABLE notes AS SELECT '' AS note")
	noError(t, err)
	_, err = b.Exec("CREATE TABLE notes (note TEXT CHARACTER SET utf16) SELECT '' AS note")
	noError(t, err)
	l := ledgers{Cluster: pcnodetest.StartCluster(t, localcluster.Options{Nodes: 1, Resources: []config.Resource{{Name: "a", Value: url}, {Name: "b", Value: maria.URL()}}})}

	for _, c := range []struct {
		sql  string
		code int
		says string
	}{
		{"@" + writeTemp(t, "b.sql", mysqlScript), 0, "committed"},
		{"DELETE FROM notes;\nINSRT", exitFailed, "argument 2 (b), line 2: resource b"},
		{"DELETE FROM notes;\nDROP TABLE notes", exitUsage, "line 2: DROP commits implicitly"},
		{"DELETE FROM notes; EXECUTE IMMEDIATE 'COMMIT'", exitFailed, "nothing in a transaction may commit"},
	} {
		l.exec(t, "a=\ufeff"+appending("é"), "b="+c.sql).finish(t).expect(t, c.code, c.says)
		if inA, inB := query(t, a, "SELECT note FROM notes"), inB("SELECT note FROM notes"); inA != "é" || inB != "é😀;x=1,'?$$" {
			t.Fatalf("after %q the notes are %q and %q", c.sql, inA, inB)
		}
	}
}
