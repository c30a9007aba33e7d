package transport

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

// Misconfigured reports whether an error of Dial comes from a mistake in somebody's files, so that
// dialing again will not help. It is false of all that a node which is starting can cause. That
// includes a name that does not resolve, since a pod gets its name only once it runs.
func Misconfigured(err error) bool {
	return Incompatible(err) || errors.Is(err, ErrCredential) || errors.As(err, new(*tls.CertificateVerificationError)) || certificateRefused(err)
}

// Incompatible is Misconfigured without the errors about credentials, which pass by themselves if
// one side has yet to read its new files.
func Incompatible(err error) bool {
	return errors.Is(err, credential.ErrPlaintext) || errors.Is(err, errWantsTLS) || errors.Is(err, errNoTLS) || errors.As(err, new(*wrongport.Error))
}

// certificateRefused reports whether the other side has sent one of TLS's alerts about a
// certificate. Package tls exports no type for an alert that it has received.
func certificateRefused(err error) bool {
	alert, ok := errors.AsType[*net.OpError](err)
	return ok && alert.Op == "remote error" && strings.Contains(alert.Err.Error(), "certificate")
}

// A handshakeError is why a handshake failed, with the address that was dialed.
type handshakeError struct {
	address string
	cause   error
}

func (e *handshakeError) Error() string {
	return "handshake with " + e.address + ": " + e.cause.Error()
}
func (e *handshakeError) Unwrap() error { return e.cause }

// WithoutAddress shortens an error of Dial, for a caller that shows the address itself.
func WithoutAddress(err error) error {
	if e, ok := errors.AsType[*handshakeError](err); ok {
		return e.cause
	}
	if e, ok := errors.AsType[*net.OpError](err); ok && e.Op == "dial" {
		return e.Err
	}
	return err
}

// withAdvice adds the likely cause to those errors of a client's handshake that name none.
func withAdvice(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET):
		return fmt.Errorf("it hung up, as a node does that is stopping, or a port that is not %s: %w", wrongport.Node, err)
	case certificateRefused(err):
		return fmt.Errorf("it refuses the certificate in this side's cert_file: %w", err)
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return fmt.Errorf("its certificate does not suit this side's ca_file, clock or address for it: %w", err)
	default:
		return err
	}
}
