package mysql

import (
	"errors"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/rmtest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
	"github.com/paxoscommit/paxoscommit/wire"
)

// BenchmarkReplication shows what a binary log and a replica add to a branch and to a listing.
func BenchmarkReplication(b *testing.B) {
	for _, server := range []struct{ name, url string }{
		{"no binary log", testenv.StartMariaDB(b).URL()},
		{"a binary log", testenv.StartMariaDB(b, "--log-bin=binlog").URL()},
		{"a semi-synchronous replica", testenv.StartMariaDBPair(b).Primary.URL()},
	} {
		ctx, pool := b.Context(), testenv.OpenMariaDB(b, server.url)
		node, err := Open(server.url)
		if err == nil {
			b.Cleanup(func() { node.Close() })
			_, err = pool.Exec("CREATE TABLE counters (name VARBINARY(64) PRIMARY KEY, value BIGINT)")
		}
		if err != nil {
			b.Fatal(err)
		}
		source := FromDB("a", pool)
		measure := func(name string, run func() error) {
			b.Run(server.name+"/"+name, func(b *testing.B) {
				for b.Loop() {
					if err := run(); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
		measure("a branch", func() error {
			w, err := source.Begin(ctx, rmtest.NewXID(), long)
			if err != nil {
				return err
			}
			_, err = source.Exec(ctx, oneBranch{w}, addSQL, "k", 1)
			return errors.Join(err, w.Prepare(ctx), w.Finish(ctx, wire.Committed))
		})
		measure("a listing", func() error {
			_, err := node.List(ctx)
			return err
		})
	}
}
