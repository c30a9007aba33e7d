package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/credential"
)

const (
	httpTimeout   = 10 * time.Second
	maxHTTPHeader = 16 << 10
)

// ServeHTTP serves l, over TLS if keys has certificates, until ctx ends. The
// handler checks tokens, with keys.Bearer. One that may take over ten seconds
// extends its deadlines with an http.ResponseController.
func ServeHTTP(ctx context.Context, l net.Listener, keys *credential.Keyring, handler http.Handler, log *slog.Logger) error {
	server := &http.Server{
		Handler:        handler,
		ReadTimeout:    httpTimeout,
		WriteTimeout:   httpTimeout,
		MaxHeaderBytes: maxHTTPHeader,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	if config := keys.HTTPServerTLS(); config != nil {
		l = tls.NewListener(l, config)
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
