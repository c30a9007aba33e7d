package bank

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

// A Script is a branch as the HTTP API hands it out.
type Script struct{ Begin, Prepare []string }

// A Scripted ledger can be written by a caller of the HTTP API.
type Scripted interface {
	// RunScript adds delta to each key between the script's two parts, on one connection.
	RunScript(ctx context.Context, s Script, keys []string, delta int64) error
}

// run executes Begin, adds to each key, and executes Prepare. It stops at the first error.
func (s Script) run(exec func(sql string) error, add func(key string) error, keys []string) error {
	for _, part := range []struct {
		do   func(string) error
		each []string
	}{{exec, s.Begin}, {add, keys}, {exec, s.Prepare}} {
		for _, arg := range part.each {
			if err := part.do(arg); err != nil {
				return err
			}
		}
	}
	return nil
}

// ErrRefused means that a node rejected a request for a reason other than being
// unavailable, which no injected fault can cause.
var ErrRefused = errors.New("a node refused the request")

// An HTTPCaller sends each request of the HTTP API to the next node. It is not safe
// for concurrent use.
type HTTPCaller struct {
	file   *config.File
	client *http.Client
	sent   int
}

// An HTTPReply is the answer to a begin, a commit or an abort.
type HTTPReply struct {
	ID, Outcome, Reason, Detail string
	Branches                    []Script
}

// NewHTTPCaller returns a caller of the file's nodes.
func NewHTTPCaller(f *config.File) *HTTPCaller {
	return &HTTPCaller{file: f, client: f.Keys.As(credential.Application).HTTPClient()}
}

// Begin begins a transaction.
func (c *HTTPCaller) Begin(ctx context.Context, resources []string, timeout time.Duration) (HTTPReply, error) {
	return c.post(ctx, "", map[string]any{"resources": resources, "timeout": timeout.String()})
}

// End asks for the "commit" or the "abort".
func (c *HTTPCaller) End(ctx context.Context, id, verb string) (HTTPReply, error) {
	return c.post(ctx, "/"+id+"/"+verb, nil)
}

func (c *HTTPCaller) post(ctx context.Context, path string, fields map[string]any) (reply HTTPReply, err error) {
	body, err := json.Marshal(fields)
	if err != nil {
		return reply, err
	}
	c.sent++
	url := c.file.URL(c.file.Nodes[c.sent%len(c.file.Nodes)]) + "/v1/transactions" + path
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	resp, err := c.client.Do(req)
	if err != nil {
		return reply, err
	}
	defer resp.Body.Close()
	switch err := json.NewDecoder(resp.Body).Decode(&reply); {
	case err != nil || resp.StatusCode < http.StatusMultipleChoices:
		return reply, err
	case resp.StatusCode == http.StatusServiceUnavailable:
		return reply, errors.New(reply.Detail)
	default:
		return reply, fmt.Errorf("%w: %s: %s", ErrRefused, resp.Status, reply.Detail)
	}
}
