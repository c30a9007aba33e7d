// Package kvhook is the reference service for rm/webhook, and its client: the
// counters of rm/kv behind an HTTP API of their own.
package kvhook

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/paxoscommit/paxoscommit/internal/resource/kvserver"
	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/kv"
	"github.com/paxoscommit/paxoscommit/rm/webhook"
)

// Path is where the service answers the contract.
const Path = "/paxos-commit"

// bearer authenticates the service's own API, without disclosing the secret.
func bearer(secret string) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte("counters"))
	return "Bearer " + hex.EncodeToString(mac.Sum(nil))
}

// Serve is kvserver.Serve for a resource at http://:SECRET@HOST:PORT/paxos-commit.
func Serve(ctx context.Context, l net.Listener, dir string, secret []byte, log *slog.Logger) error {
	defer l.Close()
	// A private kv server stands in for the service's database, which nobody else reaches.
	private, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer private.Close()
	password := rand.Text()
	database, err := kv.Open("counters", "kv://:"+password+"@"+private.Addr().String())
	if err != nil {
		return err
	}
	defer database.Close()
	hook, err := webhook.NewServer(database, database, string(secret))
	if err != nil {
		return err
	}
	defer hook.Close()

	s := service{database: database, hook: hook, bearer: bearer(string(secret))}
	mux := http.NewServeMux()
	mux.Handle("POST "+Path, hook)
	mux.Handle("POST /counters", s.handler(s.add))
	mux.Handle("GET /counters", s.handler(s.scan))
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}

	tasks, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() { server.Close() })()
	tasks.Go(func() error { return kvserver.Serve(ctx, private, dir, []byte(password), log) })
	tasks.Go(func() error {
		if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	return tasks.Wait()
}

type service struct {
	database *kv.Store
	hook     *webhook.Server
	bearer   string
}

func (s service) handler(answer func(*http.Request) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !hmac.Equal([]byte(r.Header.Get("Authorization")), []byte(s.bearer)) {
			http.Error(w, "the bearer token is missing or wrong", http.StatusUnauthorized)
			return
		}
		result, err := answer(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(result) // a caller that misses it aborts
	}
}

// add answers POST /counters?key=K&delta=N, in a branch, with the new value.
func (s service) add(r *http.Request) (any, error) {
	var value int64
	err := s.hook.Call(r, func(ctx context.Context, tx rm.Tx) error {
		delta, err := strconv.ParseInt(r.URL.Query().Get("delta"), 10, 64)
		if err == nil {
			value, err = s.database.Add(ctx, tx, r.URL.Query().Get("key"), delta)
		}
		return err
	})
	return value, err
}

// scan answers GET /counters?prefix=P with the committed values.
func (s service) scan(r *http.Request) (any, error) {
	values := map[string]int64{}
	err := s.database.Scan(r.Context(), r.URL.Query().Get("prefix"), func(key string, value int64) error {
		values[key] = value
		return nil
	})
	return values, err
}
