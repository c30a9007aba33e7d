package e2e

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/internal/resource/sqlconn"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/mysql"
	"github.com/paxoscommit/paxoscommit/wire"
)

// commitInDoubtInKept commits a row in a second database of the primary, for which the
// nodes have no URL. The branch stays prepared for as long as that server runs.
func (m *mariaFailover) commitInDoubtInKept() (keeper *client.Client) {
	m.t.Helper()
	m.pair.Primary.Exec("CREATE DATABASE kept", "CREATE TABLE kept.payments (n INT)", "GRANT ALL ON kept.* TO teller")
	url := strings.TrimSuffix(m.url, "app") + "kept"
	swept, err := mysql.Open(url)
	must(m.t, err)
	m.t.Cleanup(func() { swept.Close() })
	keeper = m.client(m.ClientConfig())
	m.await("the resource is kept", func() bool { return keeper.Keep(m.ctx(), "kept", swept) == nil })

	admin, err := m.pair.Primary.Admin.Conn(m.ctx())
	must(m.t, err)
	m.t.Cleanup(sqlconn.NewLoan(admin).Discard)
	kept := mysql.FromDB("kept", testenv.OpenMariaDB(m.t, url))
	must(m.t, keeper.Run(m.ctx(), func(ctx context.Context, tx *client.Tx) error {
		work, err := tx.Enlist(ctx, pinningSource{kept, admin})
		if err == nil {
			_, err = kept.Exec(ctx, work.(pinnedWork), "INSERT INTO payments VALUES (1)")
		}
		return err
	}, client.Timeout(transferTimeout)))
	if n := m.preparedInB(); n != 1 {
		m.t.Fatalf("%d branches are prepared, want the kept one", n)
	}
	return keeper
}

// A pinningSource begins branches that neither the application nor a sweep can finish.
type pinningSource struct {
	rm.Source
	admin *sql.Conn
}

func (s pinningSource) Begin(ctx context.Context, xid wire.XID, timeout time.Duration) (rm.Work, error) {
	work, err := s.Source.Begin(ctx, xid, timeout)
	if err != nil {
		return nil, err
	}
	return pinnedWork{work, xid, s.admin}, nil
}

type pinnedWork struct {
	rm.Work
	xid   wire.XID
	admin *sql.Conn
}

// Enlist lets statements reach the real branch.
func (w pinnedWork) Enlist(context.Context, rm.Source) (rm.Work, error) { return w.Work, nil }

func (w pinnedWork) Origin() wire.Origin { return w.Work.(interface{ Origin() wire.Origin }).Origin() }

func (w pinnedWork) Prepare(ctx context.Context) error {
	if err := w.Work.Prepare(ctx); err != nil {
		return err
	}
	_, err := w.admin.ExecContext(ctx, pinSQL(w.xid.String()))
	return err
}

func (w pinnedWork) Finish(context.Context, wire.Outcome) error {
	w.Release()
	return errors.New("the test leaves the branch to the keeper")
}
