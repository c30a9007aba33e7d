package postgres

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
	"github.com/paxoscommit/paxoscommit/wire"
)

// maxAddresses bounds the addresses of one name that are tried.
const maxAddresses = 16

// An address is one of the places that a URL leads to.
type address struct {
	rank int // the position of its host in the URL
	host string
	port uint16
	ip   string // empty for a Unix socket
}

func (a address) String() string {
	return net.JoinHostPort(cmp.Or(a.ip, a.host), strconv.Itoa(int(a.port)))
}

// A foundPrimary is a primary that answered at an address.
type foundPrimary struct {
	address address
	identity
}

type probeResult struct {
	foundPrimary
	err error
}

// confine makes a configuration connect to this address alone. The host keeps its name,
// which its certificate is checked against.
func (a address) confine(config *pgconn.Config) {
	own := slices.DeleteFunc(pgurl.Attempts(config), func(f *pgconn.FallbackConfig) bool { return f.Host != a.host || f.Port != a.port })
	config.Host, config.Port = a.host, a.port
	config.TLSConfig = own[0].TLSConfig
	config.Fallbacks = own[1:]
	config.LookupFunc = func(context.Context, string) ([]string, error) { return []string{a.ip}, nil }
}

// probeAll asks every address of every host whether it is a primary. It closes the channel,
// which must be read to its end, after the last result.
func probeAll(ctx context.Context, config *pgconn.Config, wal *walAccess) <-chan probeResult {
	var hosts []address
	for _, f := range pgurl.Attempts(config) {
		if !slices.ContainsFunc(hosts, func(a address) bool { return a.host == f.Host && a.port == f.Port }) {
			hosts = append(hosts, address{rank: len(hosts), host: f.Host, port: f.Port})
		}
	}
	results := make(chan probeResult)
	var probes sync.WaitGroup
	for _, host := range hosts {
		probes.Go(func() {
			addresses, err := host.resolve(ctx, config.LookupFunc)
			if err != nil {
				results <- probeResult{err: err}
			}
			for _, a := range addresses {
				probes.Go(func() {
					id, err := a.probe(ctx, config, wal)
					if err != nil && len(hosts) > 1 {
						err = fmt.Errorf("%v: %w", a, err)
					}
					results <- probeResult{foundPrimary{a, id}, err}
				})
			}
		})
	}
	go func() {
		probes.Wait()
		close(results)
	}()
	return results
}

func (a address) resolve(ctx context.Context, lookup pgconn.LookupFunc) (addresses []address, err error) {
	if network, _ := pgconn.NetworkAddress(a.host, a.port); network == "unix" {
		return []address{a}, nil
	}
	ips, err := lookup(ctx, a.host)
	if err != nil {
		return nil, err
	}
	if len(ips) == 0 {
		return nil, fmt.Errorf("the host %s has no address", a.host)
	}
	for _, ip := range ips[:min(len(ips), maxAddresses)] {
		a.ip = ip
		addresses = append(addresses, a)
	}
	return addresses, nil
}

// withNewConn runs a task on a new connection to the address.
func (a address) withNewConn(ctx context.Context, config *pgconn.Config, do task) error {
	config = config.Copy()
	a.confine(config)
	c, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return withoutFalseAttempts(err)
	}
	defer hangUp(c)
	defer c.Close(ctx)
	return do(ctx, c)
}

const probeQuery = "SELECT " + databaseExpr + ", " + startedExpr + ", pg_catalog.pg_is_in_recovery()"

func (a address) probe(ctx context.Context, config *pgconn.Config, wal *walAccess) (id identity, err error) {
	err = a.withNewConn(ctx, config, func(ctx context.Context, c *pgconn.PgConn) error {
		row, err := ask(ctx, c, probeQuery).row(3)
		if err != nil {
			return err
		}
		if row[2] != "f" {
			return errStandby
		}
		id = identity{database: databaseID(row[0]), started: row[1]}
		id.timeline, err = askTimeline(ctx, c, id.database, wal)
		return err
	})
	return id, withAccessAdvice(err)
}

// askTimeline returns a primary's timeline, or 0 if its database hides its log.
func askTimeline(ctx context.Context, c *pgconn.PgConn, database wire.StoreID, wal *walAccess) (timeline uint64, err error) {
	hidden, known := wal.hidden(database)
	if !known {
		hidden, err = wal.learn(database, ask(ctx, c, walTrialQuery).err)
	}
	if err != nil || hidden {
		return 0, err
	}
	walFile, err := askText(ctx, c, "SELECT "+walFileExpr)
	if err != nil {
		return 0, err
	}
	return parseTimeline(walFile)
}
