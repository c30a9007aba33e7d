package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

var (
	errWantsTLS = errors.New("the node speaks TLS: set ca_file and cert_file")
	errNoTLS    = errors.New("the other side does not speak TLS: set ca_file on both sides, or on neither")
)

// A tlsConn closes without sending TLS's close_notify alert, which could block. The peer
// still notices a truncated frame, because every frame carries its length.
type tlsConn struct{ *tls.Conn }

func (c tlsConn) Close() error { return c.NetConn().Close() }

// connect opens the client's socket. Without TLS, the keyring decides whether addr is allowed.
func connect(ctx context.Context, addr string, keys *credential.Keyring) (net.Conn, error) {
	if keys.Current().Certs == nil {
		return keys.DialPlain(ctx, "tcp", addr)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", addr)
}

// startTLS starts TLS, if this side has certificates. A secret of the TLS session
// then goes into every proof, so that none can be relayed into another session.
func (h *handshake) startTLS() error {
	certs := h.keys.Current().Certs
	if certs == nil {
		return nil
	}
	var conn *tls.Conn
	if h.side == client {
		conn = tls.Client(h.Conn, certs.Client(h.host))
	} else {
		conn = tls.Server(h.Conn, certs.Server())
	}
	err := conn.Handshake()
	if record, plain := errors.AsType[tls.RecordHeaderError](err); plain {
		if h.side == server {
			return h.refuse(verdictRefused, errWantsTLS)
		}
		return cmp.Or(wrongport.Check(record.RecordHeader[:], wrongport.Node), errNoTLS)
	}
	if _, bad := errors.AsType[*tls.CertificateVerificationError](err); bad && h.side == server {
		return fmt.Errorf("%w: %w", ErrCredential, err)
	}
	if err != nil {
		return err
	}
	state := conn.ConnectionState()
	h.Conn = tlsConn{conn}
	h.ownCerts = certs
	h.peerChain = state.PeerCertificates
	h.binding, err = state.ExportKeyingMaterial("EXPORTER-Channel-Binding", nil, nonceSize)
	return err
}
