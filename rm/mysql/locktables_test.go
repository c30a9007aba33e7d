package mysql

import (
	"context"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

// Another reader renews InnoDB's cache while this one rests, and then keeps it from being renewed again.
func TestAnothersRenewalOfTheLockCacheCounts(t *testing.T) {
	s := newSite(t)
	s.sql("GRANT PROCESS ON *.* TO " + s.name)
	ctx, stop := context.WithCancel(t.Context())
	polled := make(chan struct{})
	go func() {
		defer close(polled)
		const query = "SELECT COUNT(*) FROM information_schema.innodb_trx WHERE trx_query LIKE 'DO %SLEEP%'"
		for pause := 2 * cacheRest; wait.Sleep(ctx, pause) == nil; {
			var resting int
			if s.admin.QueryRowContext(ctx, query).Scan(&resting) == nil && resting > 0 {
				pause = time.Millisecond
			}
		}
	}()
	var fresh bool
	err := open(t, s.url).with(ctx, func(reader session) (err error) {
		fresh, err = new(innodbLocks).read(ctx, reader, time.Second)
		return err
	})
	stop()
	<-polled
	if must(t, err); !fresh {
		t.Fatal("a state from during the rest was taken for a stale one")
	}
}
