package webhook

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

const (
	attempts       = 4
	attemptTimeout = 5 * time.Second
	// firstPause is before the second attempt. Each pause is four times the last.
	firstPause = 20 * time.Millisecond
)

// An endpoint sends requests to one service. It uses a transport and no
// http.Client, so nothing follows a redirect, and no error quotes a URL.
type endpoint struct {
	url       *url.URL // without the secret
	secret    string
	transport *http.Transport
}

// newEndpoint returns errors that quote nothing, since any part of a malformed URL may be the secret.
func newEndpoint(rawURL string) (*endpoint, error) {
	u, err := url.Parse(rawURL)
	if err != nil || strings.Count(rawURL, "@") > 1 || u.Fragment != "" {
		return nil, errors.New("it does not parse; percent-encode any punctuation in the secret")
	}
	secret, _ := u.User.Password()
	switch {
	case u.Scheme != "http" && u.Scheme != "https":
		return nil, errors.New("it has another scheme")
	case secret == "":
		return nil, errors.New("it has no secret")
	case u.User.Username() != "":
		return nil, errors.New("it has a user name")
	case u.Hostname() == "":
		return nil, errors.New("it has no host")
	case len(secret) < minSecret:
		return nil, errShortSecret
	}
	u.User = nil
	return &endpoint{url: u, secret: secret, transport: &http.Transport{
		DialContext:            (&net.Dialer{Timeout: attemptTimeout}).DialContext,
		TLSHandshakeTimeout:    attemptTimeout,
		MaxIdleConnsPerHost:    64,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
	}}, nil
}

// ask returns a reply with one of the wanted results. Every request is safe to repeat.
func (e *endpoint) ask(ctx context.Context, q request, wanted ...result) (reply, error) {
	pause := firstPause
	for attempt := 1; ; attempt++ {
		status, body, err := e.post(ctx, q, e.secret)
		if err == nil && status == http.StatusOK {
			return e.parse(q.Op, body, wanted)
		}
		transient := err != nil || status >= 500 || status == http.StatusRequestTimeout || status == http.StatusTooManyRequests
		if err == nil {
			err = e.refusal(status, body)
		}
		retry := transient && attempt < attempts
		if !retry || wait.Sleep(ctx, pause/2+rand.N(pause/2)) != nil {
			return reply{}, fmt.Errorf("%s at %s: %w", q.Op, e.url.Host, err)
		}
		pause *= 4
	}
}

func (e *endpoint) post(ctx context.Context, q request, secret string) (status int, body []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	if body, err = json.Marshal(q); err != nil {
		return 0, nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, e.url.String(), bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if q.XID != "" {
		req.Header.Set(xidHeader, q.XID) // for a load balancer to route by
	}
	sign(req.Header, secret, time.Now(), body)
	resp, body, err := e.exchange(req) //nolint:bodyclose // it is in memory
	if err != nil {
		return 0, nil, err
	}
	return resp.StatusCode, body, nil
}

// exchange returns a response whose body has been read into memory.
func (e *endpoint) exchange(req *http.Request) (*http.Response, []byte, error) {
	resp, err := e.transport.RoundTrip(req)
	if err != nil {
		return nil, nil, err
	}
	body, err := readAtMost(resp.Body, maxReply)
	resp.Body.Close()
	if err != nil {
		return nil, nil, fmt.Errorf("reading the reply: %w", err)
	}
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return resp, body, nil
}

func (e *endpoint) parse(asked op, body []byte, wanted []result) (r reply, err error) {
	var fault string
	switch err := json.Unmarshal(body, &r); {
	case err != nil:
		fault = "is not the contract's JSON"
	case !slices.Contains(wanted, r.Result):
		fault = fmt.Sprintf("has no result among %q", wanted)
	case r.Store == "" && (r.Result == resultPrepared || r.Result == resultListed):
		fault = "names no store"
	case r.XIDs == nil && r.Result == resultListed:
		fault = "has no array of xids"
	default:
		return r, nil
	}
	return reply{}, fmt.Errorf("%s at %s: the reply %s: %s", asked, e.url.Host, fault, e.quote(string(body)))
}

func (e *endpoint) refusal(status int, body []byte) error {
	var advice string
	switch {
	case status/100 == 3:
		advice = "; redirects are not followed, so give the final URL"
	case status == http.StatusUnauthorized:
		advice = "; check that both sides have the same secret, and clocks within " + maxSkew.String()
	}
	return fmt.Errorf("status %d, %s%s", status, e.quote(string(body)), advice)
}

// quote shortens and escapes a service's text for a log. It also removes the secret, which
// the service knows and might repeat.
func (e *endpoint) quote(text string) string {
	return fmt.Sprintf("%.300q", strings.ReplaceAll(strings.TrimSpace(text), e.secret, "SECRET"))
}
