package mysqlurl

import (
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

// A guardedConnector names a port of another kind. It also applies the URL's timeout to the wait for
// the server's greeting, which the driver leaves unbounded.
type guardedConnector struct {
	driver.Connector
	guard   *wrongport.Guard
	timeout time.Duration
}

func guarded(connector driver.Connector, config *mysql.Config) driver.Connector {
	guard := &wrongport.Guard{Want: wrongport.MySQL, Answered: func(err error) bool { return errors.As(err, new(*mysql.MySQLError)) }}
	if config.Net == "tcp" {
		guard.Address = config.Addr
	}
	return guardedConnector{connector, guard, config.Timeout}
}

func (c guardedConnector) Connect(ctx context.Context) (conn driver.Conn, err error) {
	err = c.guard.Connect(ctx, func(ctx context.Context) (err error) {
		if c.timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, c.timeout)
			defer cancel()
		}
		conn, err = c.Connector.Connect(ctx)
		return err
	})
	return conn, err
}
