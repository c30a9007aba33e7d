package transport

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

// A Protocol is a kind of conversation.
type Protocol[M any] struct {
	Name string
	// Peers speak the lower of their versions, if neither finds that too old.
	Version, OldestVersion uint32
	NewCodec               func() Codec[M]
	// Since, if set, returns the first version that has a message's kind. An older peer
	// would close the connection on it, so it is not sent to one.
	Since func(M) uint32
}

// open returns the connection that a handshake has made.
func (p Protocol[M]) open(s *handshake, r *bufferBudget) *Conn[M] {
	c := newConn(s.Conn, p.NewCodec, s.authState, r)
	if p.Since != nil && s.peerVersion < p.Version {
		version := s.peerVersion
		c.tooNew = func(m M) bool { return p.Since(m) > version }
	}
	return c
}

// A Role names one of a server's keys, and so what its holder may do.
type Role = credential.Role

var errAnswered = errors.New("an inquiry, which has been answered")

func (p Protocol[M]) newHandshake(raw net.Conn, terms *authState) *handshake {
	return &handshake{Conn: raw, authState: terms, protocolVersions: protocolVersions{p.Name, p.Version, p.OldestVersion}}
}

// Dial connects to addr, resolving its host anew, and returns the server's
// answer to hello.
func (p Protocol[M]) Dial(ctx context.Context, addr string, id credential.Identity, hello M) (conn *Conn[M], welcome M, err error) {
	codec := p.NewCodec()
	s, answer, err := p.dial(ctx, addr, id, codec.Append(nil, hello))
	if err != nil {
		return nil, welcome, err
	}
	if welcome, err = codec.Decode(answer); err != nil {
		s.Close()
		return nil, welcome, fmt.Errorf("handshake with %s: %w", addr, err)
	}
	return p.open(s, newBufferBudget()), welcome, nil
}

func (p Protocol[M]) dial(ctx context.Context, addr string, id credential.Identity, hello []byte) (s *handshake, answer []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := connect(ctx, addr, id.Keyring)
	if err != nil {
		return nil, nil, err
	}
	host, _, _ := net.SplitHostPort(addr)
	s = p.newHandshake(raw, &authState{keys: id.Keyring, side: client, host: host, role: id.Role})
	err = runHandshake(ctx, raw, func() (err error) {
		answer, err = s.runClient(hello)
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("handshake with %s: %w", addr, err)
	}
	return s, answer, nil
}

// Accept runs the server's side of the handshake on raw, and closes raw if it
// fails. Once the client has proved a role, admit answers its hello. An error
// from admit is told to the client. The listener's limits hold if raw is from Serve.
func (p Protocol[M]) Accept(ctx context.Context, raw net.Conn, keys *credential.Keyring, admit func(Role, M) (M, error)) (*Conn[M], error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	g, ok := raw.(*acceptedConn)
	if !ok {
		g = &acceptedConn{Conn: raw, listener: newLimitListener(nil)}
	}
	codec, s, inquiry := p.NewCodec(), p.newHandshake(g, &authState{keys: keys, side: server}), false
	err := runHandshake(ctx, g, func() error {
		return s.runServer(func(data []byte) ([]byte, error) {
			if err := g.assignRole(s.role); err != nil {
				return nil, err
			}
			if inquiry = len(data) == 0 && s.role == RoleAdmin; inquiry {
				return g.listener.credentialStatus(keys.Current())
			}
			hello, err := codec.Decode(data)
			if err != nil {
				return nil, err
			}
			welcome, err := admit(s.role, hello)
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
		g.Close()
		return nil, errAnswered
	}
	return p.open(s, g.budget.Load()), nil
}

// runHandshake runs a handshake, and closes raw if that fails or outlasts ctx.
func runHandshake(ctx context.Context, raw net.Conn, shake func() error) error {
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	err := shake()
	if !stop() {
		err = fmt.Errorf("no answer: %w", ctx.Err())
	}
	if err != nil {
		raw.Close()
	}
	return err
}
