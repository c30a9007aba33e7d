package mysqlurl

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/go-sql-driver/mysql"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

// A guardedConnector names a port of another kind.
type guardedConnector struct {
	driver.Connector
	guard *wrongport.Guard
}

func guarded(connector driver.Connector, config *mysql.Config) driver.Connector {
	guard := &wrongport.Guard{Want: wrongport.MySQL, Answered: func(err error) bool { return errors.As(err, new(*mysql.MySQLError)) }}
	if config.Net == "tcp" {
		guard.Address = config.Addr
	}
	return guardedConnector{connector, guard}
}

func (c guardedConnector) Connect(ctx context.Context) (conn driver.Conn, err error) {
	err = c.guard.Connect(ctx, func(ctx context.Context) (err error) {
		conn, err = c.Connector.Connect(ctx)
		return err
	})
	return conn, err
}
