package main

import (
	"context"
	"net/http"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

// collector joins the holder's transactions. Its table has no unique key, so only
// the transaction keeps a voucher from being taken twice.
func collector(ctx context.Context, cluster *client.Client, pool *pgxpool.Pool, databaseURL string) (http.Handler, error) {
	// The nodes cannot reach this database, so this finishes what the last run left prepared.
	own, err := postgres.Open(databaseURL)
	if err != nil {
		return nil, err
	}
	if err := cluster.Keep(ctx, "redemptions", own); err != nil {
		return nil, err
	}
	if _, err := pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS redemptions (voucher text NOT NULL, at timestamptz NOT NULL)"); err != nil {
		return nil, err
	}
	redemptions := postgres.FromPool("redemptions", pool)

	mux := http.NewServeMux()
	mux.HandleFunc("POST /redemptions/{voucher}", func(w http.ResponseWriter, r *http.Request) {
		tx := client.FromContext(r.Context())
		if _, err := redemptions.Exec(r.Context(), tx, "INSERT INTO redemptions VALUES ($1, now())", r.PathValue("voucher")); err != nil {
			fail(w, http.StatusInternalServerError, "not taken", err)
		}
	})
	return cluster.Handler(mux), nil
}
