package client

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/sdk/agent"
)

var errFailureStatus = errors.New("the handler answered with a status of 400 or more")

// Handler runs next inside [Client.Join], for requests sent through [Transport]. next
// finds the transaction with [FromContext]. A join token is no credential, so
// authenticate the caller first. The request's W3C trace context is continued.
//
// The response is held back until the work is prepared. It cannot be streamed, and
// its body has at most 8 MiB. A status of 400 or more, or a panic, rolls the work back.
//
// Handler itself answers 400 to a missing or refused join token, 503 when the cluster
// is unavailable, and 500 in place of a success whose work could not be prepared. The
// cause of the last two goes to the default slog logger, and not to the caller.
func (c *Client) Handler(next http.Handler, opts ...TxOption) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tokens := r.Header.Values(tokenHeader)
		if len(tokens) != 1 {
			http.Error(w, "the request must be part of a transaction, with one "+tokenHeader+" header", http.StatusBadRequest)
			return
		}
		held := heldResponse{header: w.Header().Clone()}
		receipt, err := c.Join(tracing.Extract(r), tokens[0], func(ctx context.Context, tx *Tx) error {
			next.ServeHTTP(&held, r.WithContext(ctx))
			held.WriteHeader(http.StatusOK) // unless next has set a status
			switch {
			case held.status >= http.StatusBadRequest:
				return errFailureStatus
			case held.overflowed:
				return errLongBody
			}
			// next may have joined by itself, or be a proxy for a service that has.
			return tx.includeAll(held.header)
		}, opts...)

		switch {
		case err == nil:
			held.header.Set(receiptHeader, receipt)
			held.header.Set("Cache-Control", "no-store") // a receipt is for one transaction
			held.send(w)
		case held.status >= http.StatusBadRequest && !held.overflowed:
			held.header.Del(receiptHeader)
			held.send(w)
		case errors.Is(err, agent.ErrNotJoinable):
			http.Error(w, err.Error(), http.StatusBadRequest)
		default:
			status := http.StatusInternalServerError
			if errors.Is(err, ErrUnavailable) || errors.Is(err, agent.ErrClosed) {
				status = http.StatusServiceUnavailable
			}
			slog.WarnContext(r.Context(), "cannot take part in a transaction", "error", err)
			http.Error(w, "the service could not prepare its part of the transaction; its log says why", status)
		}
	})
}

// A heldResponse keeps a handler's response in memory until the work is prepared. It has no
// Flush, Hijack or Unwrap, so nothing can leave early.
type heldResponse struct {
	header     http.Header
	status     int
	body       []byte
	overflowed bool
}

func (h *heldResponse) Header() http.Header { return h.header }

// WriteHeader drops informational responses.
func (h *heldResponse) WriteHeader(status int) {
	if h.status == 0 && status >= http.StatusOK {
		h.status = status
	}
}

func (h *heldResponse) Write(p []byte) (int, error) {
	h.WriteHeader(http.StatusOK)
	if len(h.body)+len(p) > maxBody {
		h.overflowed = true
	}
	if h.overflowed {
		return 0, errLongBody
	}
	h.body = append(h.body, p...)
	return len(p), nil
}

func (h *heldResponse) send(w http.ResponseWriter) {
	clear(w.Header())
	maps.Copy(w.Header(), h.header)
	w.WriteHeader(h.status)
	_, _ = w.Write(h.body) // a caller that does not get it includes no receipt
}
