package credential

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strings"
)

// Bearer returns whom a request's bearer token proves: an application or an operator. The time
// that it takes says nothing of the keys.
func (k *Keyring) Bearer(r *http.Request) (who Principal, ok bool) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	if !strings.EqualFold(scheme, "Bearer") || token == "" {
		return Principal{}, false
	}
	set := k.Current()
	// Hashes are compared, so that the time does not reveal a key's length either.
	given := sha256.Sum256([]byte(token))
	for _, role := range []Role{Application, Admin} {
		for want, candidate := range set.Principals(role) {
			if candidate.App == nil {
				sum := sha256.Sum256(want)
				want = sum[:]
			}
			if subtle.ConstantTimeCompare(given[:], want) == 1 {
				who, ok = candidate, true
			}
		}
	}
	return who, ok
}

// HTTPServerTLS returns the configuration of a node's HTTP server, or nil without
// TLS. It asks for no certificate: HTTP callers have the token.
func (k *Keyring) HTTPServerTLS() *tls.Config {
	if k.Current().Certs == nil {
		return nil
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &k.Current().Certs.Own, nil },
	}
}

// URL returns the base URL of the node that serves HTTP at HOST:PORT.
func (k *Keyring) URL(address string) string {
	if k.Current().Certs == nil {
		return "http://" + address
	}
	return "https://" + address
}

// HTTPClient returns a client for the nodes, and for them only: it sends the
// role's key with every request. It uses no proxy and follows no redirect.
func (id Identity) HTTPClient() *http.Client {
	return &http.Client{
		Transport: bearer{id, &http.Transport{
			DialContext: id.DialPlain,
			DialTLSContext: func(ctx context.Context, network, address string) (net.Conn, error) {
				certs := id.Current().Certs
				if certs == nil {
					return nil, errors.New("HTTPS needs a ca_file")
				}
				host, _, _ := net.SplitHostPort(address)
				return (&tls.Dialer{Config: certs.Client(host)}).DialContext(ctx, network, address)
			},
			DisableKeepAlives: true, // so that no connection outlives a certificate
		}},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

type bearer struct {
	id   Identity
	next http.RoundTripper
}

func (b bearer) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+string(b.id.Current().Key(b.id.Role)))
	return b.next.RoundTrip(r)
}
