package main

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/ops/script"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/wire"
)

// ledgers is a cluster with two PostgreSQL servers, a and b, each with one note.
type ledgers struct {
	*localcluster.Cluster
	a, b *pgx.Conn
}

func startLedgers(t *testing.T) ledgers {
	t.Helper()
	var resources []config.Resource
	start := func(name string) *pgx.Conn {
		url := testenv.StartPostgres(t).URL()
		conn, err := pgx.Connect(t.Context(), url)
		noError(t, err)
		t.Cleanup(func() { conn.Close(t.Context()) })
		_, err = conn.Exec(t.Context(), "CREATE TABLE notes (note text); INSERT INTO notes VALUES ('')")
		noError(t, err)
		resources = append(resources, config.Resource{Name: name, Value: url})
		return conn
	}
	l := ledgers{a: start("a"), b: start("b")}
	l.Cluster = pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, Resources: resources})
	return l
}

func (l ledgers) exec(t *testing.T, args ...string) *child {
	t.Helper()
	return spawn(t, append(append([]string{"exec"}, args...), "--config", l.ClientConfig())...)
}

func query(t *testing.T, conn *pgx.Conn, sql string) (text string) {
	t.Helper()
	noError(t, conn.QueryRow(t.Context(), "SELECT ("+sql+")::text").Scan(&text))
	return text
}

// expectNotes checks that only the first transaction has changed the notes.
func (l ledgers) expectNotes(t *testing.T) {
	t.Helper()
	for conn, want := range map[*pgx.Conn]string{l.a: "1,x=y $1 --json;2;3", l.b: "é"} {
		pcnodetest.Eventually(t, "nothing is prepared", func() bool { return query(t, conn, "SELECT count(*) FROM pg_prepared_xacts") == "0" })
		if got := query(t, conn, "SELECT note FROM notes"); got != want {
			t.Errorf("the note is %q, want %q", got, want)
		}
	}
}

func appending(text string) string { return fmt.Sprintf("UPDATE notes SET note = note || '%s'", text) }

const gate = "pg_advisory_xact_lock(1)"

// holdAtGate starts a transaction whose last argument makes b wait for the gate,
// and returns once it does.
func (l ledgers) holdAtGate(t *testing.T, args ...string) (c *child, open func()) {
	t.Helper()
	query(t, l.b, "pg_advisory_lock(1)")
	c = l.exec(t, append([]string{"--json", "a=" + appending("+"), "b=" + appending("+")}, args...)...)
	pcnodetest.Eventually(t, "b waits", func() bool {
		return c.Exited() || query(t, l.b, "SELECT count(*) FROM pg_locks WHERE NOT granted") == "1"
	})
	return c, func() { query(t, l.b, "pg_advisory_unlock(1)") }
}

func TestExec(t *testing.T) {
	t.Parallel()
	l := startLedgers(t)
	var result script.Result

	utf16 := "\xff\xfe" + strings.Join(strings.Split(appending("?")+";\r\n-- COMMIT\r\n", ""), "\x00") + "\x00"
	file := writeTemp(t, "b.sql", strings.Replace(utf16, "?", "\xe9", 1))
	l.exec(t, "a="+appending("1,x=y $1 --json"), "b=@"+file, "--json", "a="+appending(";2")+";"+appending(";3")).
		finish(t).expect(t, 0).decode(t, &result)
	if _, err := wire.ParseTxID(result.ID); err != nil || result.Outcome != "committed" || result.Reason != "" || len(result.Statements) != 4 {
		t.Errorf("got %+v", result)
	}
	l.expectNotes(t)

	t.Run("a statement fails", func(t *testing.T) {
		l.exec(t, "a="+appending("+"), "b=SELECT 1/0", "--json").finish(t).expect(t, exitFailed).decode(t, &result)
		if result.Outcome != "aborted" || strings.Count(result.Reason, "resource b") != 1 || !strings.Contains(result.Reason, "division by zero") {
			t.Errorf("got %+v", result)
		}
		l.expectNotes(t)
	})
	t.Run("a credit matches no row", func(t *testing.T) {
		transfer := []string{"a=UPDATE notes SET note = note", "b=" + appending("+") + " WHERE false"}
		r := l.exec(t, transfer...).finish(t).expect(t, 0)
		if !regexp.MustCompile(`^committed pc-\S+\n$`).MatchString(r.stdout) || r.stderr != "argument 1 (a), line 1: UPDATE 1\nargument 2 (b), line 1: UPDATE 0\n" {
			t.Errorf("got %+v", r)
		}
		l.exec(t, "--expect-rows", "1", "--json", "a="+appending("+"), transfer[1]).finish(t).
			expect(t, exitFailed, "UPDATE affected 0 rows", `{"resource":"b","source":"argument 2 (b)","line":1,"command":"UPDATE","rows":0}`)
		l.exec(t, "--expect-rows", "-1", transfer[0]).finish(t).expect(t, exitUsage, "whole number")
		l.expectNotes(t)
	})
	t.Run("the server has a hint", func(t *testing.T) {
		l.exec(t, "a=SELECT 1;\nSELECT not_e FROM notes").finish(t).expect(t, exitFailed, "argument 1 (a), line 2: ", "\nHINT: Perhaps you meant")
	})
	t.Run("an error quotes an escape", func(t *testing.T) {
		l.exec(t, "a=SELECT '\x1b[2J'::int").finish(t).expect(t, exitFailed, "\ufffd[2J")
	})
	t.Run("a prepare fails", func(t *testing.T) {
		l.exec(t, "a="+appending("+"), "b=SELECT pg_notify('x', '')").finish(t).expect(t, exitFailed, "aborted pc-", "resource b", "NOTIFY")
		l.expectNotes(t)
	})
	t.Run("a script commits", func(t *testing.T) {
		l.exec(t, "a="+appending("+"), "b="+appending("+")+"; commit").finish(t).expect(t, exitUsage, "Nothing was run")
		l.expectNotes(t)
	})
	t.Run("the timeout passes", func(t *testing.T) {
		l.exec(t, "a="+appending("+"), "b=SELECT pg_sleep(600)", "--timeout", "300ms").finish(t).expect(t, exitFailed, "aborted", "--timeout")
		l.expectNotes(t)
	})
	t.Run("Ctrl-C", func(t *testing.T) {
		c, open := l.holdAtGate(t, "b=SELECT "+gate)
		c.Signal(syscall.SIGINT)
		c.finish(t).expect(t, exitFailed, `"outcome":"aborted"`, "interrupted")
		open()
		l.expectNotes(t)
	})
	t.Run("the majority is lost during prepare, and before", func(t *testing.T) {
		c, open := l.holdAtGate(t, "--timeout", "5s", `b=CREATE TABLE late (n int);
			CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM `+gate+`; RETURN NULL; END $$;
			CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON late INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold();
			INSERT INTO late VALUES (1)`)
		l.Node(0).Kill()
		l.Node(1).Kill()
		open()
		l.exec(t, "a=SELECT 1", "--json").finish(t).expect(t, exitFailed, `"outcome":"aborted"`, "no majority", "pcnode status")
		c.finish(t).expect(t, exitUnknown, `"outcome":"unknown"`, "may have committed", "pcnode tx show")
	})
}
