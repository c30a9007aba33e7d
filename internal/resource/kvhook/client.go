package kvhook

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/paxoscommit/paxoscommit/rm"
	"github.com/paxoscommit/paxoscommit/rm/webhook"
)

// A Client is an application's handle on the service.
type Client struct {
	*webhook.Client
	origin, bearer string
	reads          http.Transport
}

// Open takes the resource's name and URL. It does not connect.
func Open(name, resourceURL string) (*Client, error) {
	hook, err := webhook.Open(name, resourceURL)
	if err != nil {
		return nil, err
	}
	u, _ := url.Parse(resourceURL) // webhook.Open has parsed it
	secret, _ := u.User.Password()
	return &Client{Client: hook, origin: u.Scheme + "://" + u.Host, bearer: bearer(secret)}, nil
}

// Close closes the idle connections.
func (c *Client) Close() error {
	c.reads.CloseIdleConnections()
	return c.Client.Close()
}

// Add locks the key until tx ends, and adds delta to it.
func (c *Client) Add(ctx context.Context, tx rm.Tx, key string, delta int64) error {
	query := url.Values{"key": {key}, "delta": {strconv.FormatInt(delta, 10)}}
	do := func(req *http.Request) (*http.Response, error) { return c.Do(ctx, tx, req) }
	return c.send(ctx, do, http.MethodPost, "/counters?"+query.Encode(), new(int64))
}

// Scan reads the committed counters whose keys have the prefix, in no order.
func (c *Client) Scan(ctx context.Context, prefix string, each func(key string, value int64) error) error {
	var values map[string]int64
	if err := c.send(ctx, c.reads.RoundTrip, http.MethodGet, c.origin+"/counters?prefix="+url.QueryEscape(prefix), &values); err != nil {
		return err
	}
	for key, value := range values {
		if err := each(key, value); err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) send(ctx context.Context, do func(*http.Request) (*http.Response, error), method, target string, result any) error {
	req, err := http.NewRequestWithContext(ctx, method, target, nil)
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", c.bearer)
	resp, err := do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		text, err := io.ReadAll(io.LimitReader(resp.Body, 1024))
		return errors.Join(fmt.Errorf("resource %s: status %d, %q", c.Name(), resp.StatusCode, text), err)
	}
	return json.NewDecoder(resp.Body).Decode(result)
}
