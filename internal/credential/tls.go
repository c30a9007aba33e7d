package credential

import (
	"context"
	"crypto/tls"
	"net"
)

// DialTCP opens a connection that will carry no TLS.
func (k *Keyring) DialTCP(ctx context.Context, network, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, network, address)
}

// Client returns the configuration for dialing a node at host.
func (c *Certs) Client(host string) *tls.Config {
	config := &tls.Config{MinVersion: tls.VersionTLS13, ServerName: host}
	if c != nil {
		config.RootCAs, config.Certificates = c.Roots, []tls.Certificate{c.Own}
	}
	return config
}
