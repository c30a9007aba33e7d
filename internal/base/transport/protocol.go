package transport

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

// A Protocol names a set of messages of type M, with its versions and its codec.
type Protocol[M any] struct {
	Name string
	// Peers speak the lower of their versions, if neither finds that too old.
	Version, OldestVersion uint32
	NewCodec               func() Codec[M]
	// Since, if set, returns the first version that has a message's kind. A peer of an
	// older version is not sent the message, because it would close the connection.
	Since func(M) uint32
}

// open returns the connection that a handshake has made.
func (p Protocol[M]) open(h *handshake, budget *bufferBudget) *Conn[M] {
	c := newConn(h.Conn, p.NewCodec, h.authState, budget)
	if p.Since != nil && h.peerVersion < p.Version {
		version := h.peerVersion
		c.tooNew = func(m M) bool { return p.Since(m) > version }
	}
	return c
}

// A Role names one of a server's keys, and so what its holder may do.
type Role = credential.Role

// A Principal is whom a client has proved to be.
type Principal = credential.Principal

// errAnswered is what Accept returns for a call of Inquire, which leaves no connection open.
var errAnswered = errors.New("an inquiry, which has been answered")

func (p Protocol[M]) newHandshake(raw net.Conn, auth *authState) *handshake {
	return &handshake{Conn: raw, authState: auth, protocolVersions: protocolVersions{p.Name, p.Version, p.OldestVersion}}
}

// Dial connects to addr, resolving its host anew, and returns the server's
// answer to hello.
func (p Protocol[M]) Dial(ctx context.Context, addr string, id credential.Identity, hello M) (conn *Conn[M], welcome M, err error) {
	codec := p.NewCodec()
	h, answer, err := p.dial(ctx, addr, id, codec.Append(nil, hello))
	if err != nil {
		return nil, welcome, err
	}
	if welcome, err = codec.Decode(answer); err != nil {
		h.Close()
		return nil, welcome, &handshakeError{addr, err}
	}
	return p.open(h, newBufferBudget()), welcome, nil
}

// dial connects and runs the client's side of the handshake, with an encoded hello.
func (p Protocol[M]) dial(ctx context.Context, addr string, id credential.Identity, hello []byte) (h *handshake, answer []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := connect(ctx, addr, id.Keyring)
	if err != nil {
		return nil, nil, err
	}
	host, _, _ := net.SplitHostPort(addr)
	h = p.newHandshake(raw, &authState{keys: id.Keyring, side: client, host: host, role: id.Role})
	err = runHandshake(ctx, raw, func() (err error) {
		answer, err = h.runClient(hello)
		return err
	})
	if err != nil {
		return nil, nil, &handshakeError{addr, withAdvice(err)}
	}
	return h, answer, nil
}

// Accept runs the server's side of the handshake on raw, and closes raw if it
// fails. Once the client has proved a role, admit answers its hello. An error
// from admit is told to the client. The listener's limits hold if raw is from Serve.
func (p Protocol[M]) Accept(ctx context.Context, raw net.Conn, keys *credential.Keyring, admit func(Principal, M) (M, error)) (*Conn[M], error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn, ok := raw.(*acceptedConn)
	if !ok {
		// A connection from another listener shares its limits with no other.
		conn = &acceptedConn{Conn: raw, listener: newLimitListener(nil)}
	}
	codec := p.NewCodec()
	h := p.newHandshake(conn, &authState{keys: keys, side: server})
	inquiry := false
	err := runHandshake(ctx, conn, func() error {
		return h.runServer(func(data []byte) ([]byte, error) {
			if err := conn.assignRole(h.role); err != nil {
				return nil, err
			}
			inquiry = len(data) == 0 && h.role == RoleAdmin
			if inquiry {
				return conn.listener.credentialStatus(keys.Current())
			}
			hello, err := codec.Decode(data)
			if err != nil {
				return nil, err
			}
			welcome, err := admit(h.who, hello)
			if err != nil {
				return nil, err
			}
			return codec.Append(nil, welcome), nil
		})
	})
	if err != nil {
		return nil, err
	}
	if inquiry {
		conn.Close()
		return nil, errAnswered
	}
	return p.open(h, conn.budget.Load()), nil
}

// runHandshake calls run, and closes raw if that fails or outlasts ctx.
func runHandshake(ctx context.Context, raw net.Conn, run func() error) error {
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	err := run()
	if !stop() {
		err = fmt.Errorf("no answer: %w", ctx.Err())
	}
	if err != nil {
		raw.Close()
	}
	return err
}
