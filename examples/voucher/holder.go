package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/url"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/client"
	"github.com/paxoscommit/paxoscommit/rm/postgres"
)

var errNotValid = errors.New("no such voucher is valid")

// holder issues vouchers, and begins the transactions that redeem them.
func holder(ctx context.Context, cluster *client.Client, pool *pgxpool.Pool, collectorURL string) (http.Handler, error) {
	if _, err := pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS vouchers (id text PRIMARY KEY, state text NOT NULL)"); err != nil {
		return nil, err
	}
	vouchers := postgres.FromPool("vouchers", pool)
	caller := &http.Client{Transport: client.Transport(nil)}

	redeem := func(ctx context.Context, tx *client.Tx, id string) error {
		// A rival waits for this row's lock, and then finds it redeemed.
		tag, err := vouchers.Exec(ctx, tx, "UPDATE vouchers SET state = 'redeemed' WHERE id = $1 AND state = 'valid'", id)
		if err != nil {
			return err
		} else if tag.RowsAffected() == 0 {
			return errNotValid
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, collectorURL+"/redemptions/"+url.PathEscape(id), nil)
		if err != nil {
			return err
		}
		resp, err := caller.Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return fmt.Errorf("the collector answered %s", resp.Status)
		}
		return nil
	}

	mux := http.NewServeMux()
	mux.HandleFunc("PUT /vouchers/{id}", func(w http.ResponseWriter, r *http.Request) {
		if _, err := pool.Exec(r.Context(), "INSERT INTO vouchers VALUES ($1, 'valid') ON CONFLICT DO NOTHING", r.PathValue("id")); err != nil {
			fail(w, http.StatusInternalServerError, "not issued", err)
		}
	})
	mux.HandleFunc("POST /vouchers/{id}/redeem", func(w http.ResponseWriter, r *http.Request) {
		err := cluster.Run(r.Context(), func(ctx context.Context, tx *client.Tx) error { return redeem(ctx, tx, r.PathValue("id")) })
		switch {
		case err == nil:
			fmt.Fprintln(w, "redeemed")
		case errors.Is(err, errNotValid):
			http.Error(w, errNotValid.Error(), http.StatusConflict)
		case errors.Is(err, client.ErrAborted):
			fail(w, http.StatusServiceUnavailable, "not redeemed; try again", err)
		default:
			fail(w, http.StatusGatewayTimeout, "perhaps redeemed", err)
		}
	})
	return mux, nil
}

func fail(w http.ResponseWriter, status int, text string, cause error) {
	log.Printf("%s: %q", text, cause)
	http.Error(w, text, status)
}
