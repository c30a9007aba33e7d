package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

var (
	errWantsTLS = errors.New("the node speaks TLS: set ca_file and cert_file")
	errNoTLS    = errors.New("the other side does not speak TLS")
)

// A tlsConn connection closes without TLS's farewell, which could block. Frames
// carry their length, so a cut is seen all the same.
type tlsConn struct{ *tls.Conn }

func (s tlsConn) Close() error { return s.NetConn().Close() }

// connect opens the client's socket.
func connect(ctx context.Context, addr string, keys *credential.Keyring) (net.Conn, error) {
	if keys.Current().Certs == nil {
		return keys.DialPlain(ctx, "tcp", addr)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", addr)
}

// startTLS starts TLS, if this side has certificates. A secret of the TLS session
// then goes into every proof, so that none can be relayed into another session.
func (s *handshake) startTLS() error {
	certs := s.keys.Current().Certs
	if certs == nil {
		return nil
	}
	var conn *tls.Conn
	if s.side == client {
		conn = tls.Client(s.Conn, certs.Client(s.host))
	} else {
		conn = tls.Server(s.Conn, certs.Server())
	}
	err := conn.Handshake()
	if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
		if s.side == server {
			return s.refuse(verdictRefused, errWantsTLS)
		}
		return errNoTLS
	}
	if _, bad := errors.AsType[*tls.CertificateVerificationError](err); bad && s.side == server {
		return fmt.Errorf("%w: %w", ErrCredential, err)
	}
	if err != nil {
		return err
	}
	state := conn.ConnectionState()
	s.Conn, s.ownCerts, s.peerChain = tlsConn{conn}, certs, state.PeerCertificates
	s.binding, err = state.ExportKeyingMaterial("EXPORTER-Channel-Binding", nil, nonceSize)
	return err
}
