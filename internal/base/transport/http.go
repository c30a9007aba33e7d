package transport

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

const (
	httpTimeout   = 10 * time.Second
	httpIdle      = time.Minute
	maxHTTPHeader = 8 << 10
)

// ServeHTTP serves l, over TLS if keys has certificates, until ctx ends. It limits
// connections as Serve does, but leaves it to the handler to refuse a bad token, with
// keys.Bearer. A handler that may take over ten seconds must extend its deadlines with
// an http.ResponseController.
func ServeHTTP(ctx context.Context, l net.Listener, keys *credential.Keyring, handler http.Handler, log *slog.Logger) error {
	server := &http.Server{
		Handler:        limitByRole(keys, handler),
		IdleTimeout:    httpIdle,
		ConnContext:    withConn,
		ReadTimeout:    httpTimeout,
		WriteTimeout:   httpTimeout,
		MaxHeaderBytes: maxHTTPHeader,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	l = newLimitListener(l)
	if config := keys.HTTPServerTLS(); config != nil {
		l = tls.NewListener(l, config)
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

type (
	connKey   struct{}
	hungUpKey struct{}
)

// withConn puts a request's acceptedConn in its context, where limitByRole finds it.
func withConn(ctx context.Context, conn net.Conn) context.Context {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	hungUp := make(chan struct{})
	conn.(*acceptedConn).onHangUp = sync.OnceFunc(func() { close(hungUp) })
	return context.WithValue(context.WithValue(ctx, connKey{}, conn), hungUpKey{}, hungUp)
}

// HungUp returns a channel that is closed when the peer closes a request's connection, even after
// the request has been answered. It stays open if this side closes first.
func HungUp(r *http.Request) <-chan struct{} {
	hungUp, _ := r.Context().Value(hungUpKey{}).(chan struct{})
	return hungUp
}

// limitByRole counts a connection against a role's limit from its first request with a
// valid token on. After a request without one, the connection is closed.
func limitByRole(keys *credential.Keyring, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		who, ok := keys.Bearer(r)
		if !ok {
			w.Header().Set("Connection", "close")
		} else if err := r.Context().Value(connKey{}).(*acceptedConn).assignRole(who.Role); err != nil {
			const status = http.StatusServiceUnavailable
			w.Header().Set("Connection", "close")
			w.Header().Set("Content-Type", "application/problem+json")
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(status)
			_ = json.NewEncoder(w).Encode(map[string]any{"status": status, "title": http.StatusText(status), "detail": err.Error()})
			return
		}
		next.ServeHTTP(w, r)
	})
}
