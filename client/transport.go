package client

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
)

const (
	tokenHeader   = "Paxos-Commit-Token"
	receiptHeader = "Paxos-Commit-Receipt"
	// maxBody bounds a response, which both sides hold in memory.
	maxBody = 8 << 20
)

var errLongBody = fmt.Errorf("the body of a response in a transaction has at most %d MiB", maxBody>>20)

// Transport returns a RoundTripper whose requests are part of the transaction in
// their context, for services behind [Client.Handler]. It sends through base, or
// through http.DefaultTransport if that is nil. With tracing on, it adds the W3C trace context.
//
// After a status below 400, the service's work is in the transaction. After an error
// or any other status it is not, and the caller may try again, go on without it, or
// abort. But a success with no receipt is an error after which the transaction can
// only abort, and so it is if Commit is called while a request is under way.
//
// It refuses a request with no transaction, a redirect to another scheme, host or
// port, and a response whose body is over 8 MiB.
func Transport(base http.RoundTripper) http.RoundTripper {
	if base == nil {
		base = http.DefaultTransport
	}
	return transport{base}
}

type transport struct{ base http.RoundTripper }

func (t transport) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	tx := FromContext(req.Context())
	if tx == nil {
		return nil, unsent(req, errors.New("the request's context carries no transaction"))
	}
	token, err := tx.Token()
	if err == nil {
		err = tx.branches.Call()
	}
	if err != nil {
		return nil, unsent(req, err)
	}
	defer tx.branches.Answered()

	resp, err = t.exchange(req, token, tx.branches.Span)
	if err == nil && resp.StatusCode < http.StatusBadRequest {
		if err := tx.includeFrom(resp); err != nil {
			return nil, err
		}
	} else if followsWork(req) {
		// The caller sees only the failure, and would do that work again.
		tx.branches.Fail(errors.New("a service did its work and redirected, and the request that followed failed"))
	}
	return resp, err
}

// exchange sends the request with the join token, and reads the whole body of a success
// into memory. Otherwise the caller's read could fail after the receipt was included, and
// trying the request again would commit the work twice.
func (t transport) exchange(req *http.Request, token string, span tracing.Span) (*http.Response, error) {
	if from := req.Response; from != nil {
		if from.Request == nil || from.Request.URL.Scheme != req.URL.Scheme || !strings.EqualFold(from.Request.URL.Host, req.URL.Host) {
			return nil, unsent(req, errors.New("a transaction does not follow a redirect to another host"))
		}
	}
	req = req.Clone(req.Context())
	if req.Header == nil {
		req.Header = http.Header{}
	}
	req.Header.Set(tokenHeader, token)
	span.Inject(req.Context(), req.Header)
	resp, err := t.base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	resp.Request = req
	if resp.StatusCode >= http.StatusBadRequest || resp.Body == nil {
		return resp, nil
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxBody+1))
	if err != nil {
		return nil, err
	} else if len(body) > maxBody {
		return nil, errLongBody
	}
	held := *resp
	held.Body = io.NopCloser(bytes.NewReader(body))
	return &held, nil
}

// includeFrom includes the receipts in a response whose status is below 400.
func (tx *Tx) includeFrom(resp *http.Response) error {
	// These two redirects say that the request has not been carried out, so they need no receipt.
	moved := resp.StatusCode == http.StatusTemporaryRedirect || resp.StatusCode == http.StatusPermanentRedirect
	if resp.Header.Get(receiptHeader) == "" && !moved {
		err := fmt.Errorf("%s answered %d with no %s header: the service has not joined the transaction, or a proxy drops the headers",
			resp.Request.URL.Host, resp.StatusCode, receiptHeader)
		tx.branches.Fail(err)
		return err
	}
	return tx.includeAll(resp.Header)
}

func (tx *Tx) includeAll(h http.Header) error {
	for _, receipt := range h.Values(receiptHeader) {
		if err := tx.Include(receipt); err != nil {
			return err
		}
	}
	return nil
}

// followsWork reports whether a redirect that led to req had a receipt.
func followsWork(req *http.Request) bool {
	for ; req != nil && req.Response != nil; req = req.Response.Request {
		if req.Response.Header.Get(receiptHeader) != "" {
			return true
		}
	}
	return false
}

// unsent closes the request's body, as a RoundTripper must.
func unsent(req *http.Request, why error) error {
	if req.Body != nil {
		req.Body.Close()
	}
	return why
}
