package transport

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/credential"
	"github.com/paxoscommit/paxoscommit/internal/pack"
)

// The handshake is three frames. Each side proves that it holds the key by an
// HMAC over both nonces, so the key never travels and a recording is useless.
//
//	server: protocol, version, nonce
//	client: protocol, version, nonce, role, hello, proof
//	server: verdict, welcome or the reason for a refusal, proof
const (
	handshakeTimeout = 3 * time.Second
	nonceSize        = 32
	maxName          = 64
	// Until a peer has proved itself, it can make us allocate only this much.
	maxGreeting = 4 << 10
)

const (
	verdictWelcome = iota
	verdictBadCredential
	verdictRefused
)

// ErrCredential means that the two sides do not hold the same key.
var ErrCredential = errors.New("the credential is not accepted")

// A Protocol is a kind of conversation.
type Protocol[M any] struct {
	Name string
	// Peers speak the lower of their versions, if neither finds that too old.
	Version, OldestVersion uint32
	NewCodec               func() Codec[M]
}

// A Role names one of a server's keys, and so what its holder may do.
type Role = credential.Role

// A keyedRole is a role and the key that proves it.
type keyedRole struct {
	Role Role
	Key  []byte
}

// Dial connects to addr, resolving its host anew, and returns the server's
// answer to hello.
func (p Protocol[M]) Dial(ctx context.Context, addr string, id credential.Identity, hello M) (conn *Conn[M], welcome M, err error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, welcome, err
	}
	codec := p.NewCodec()
	err = within(ctx, raw, func() error {
		answer, err := p.greet(raw, keyedRole{id.Role, id.Current().Key(id.Role)}, codec.Append(nil, hello))
		if err == nil {
			welcome, err = codec.Decode(answer)
		}
		return err
	})
	if err != nil {
		return nil, welcome, fmt.Errorf("handshake with %s: %w", addr, err)
	}
	return newConn(raw, codec), welcome, nil
}

// within runs a handshake, and closes raw if that fails or outlasts ctx.
func within(ctx context.Context, raw net.Conn, shake func() error) error {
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

func (p Protocol[M]) greet(raw net.Conn, cred keyedRole, hello []byte) (welcome []byte, err error) {
	var r pack.Reader
	var theirs []byte
	if err := receive(raw, &r, maxGreeting, 3, func() { theirs = p.readOpening(&r) }); err != nil {
		return nil, err
	}
	ours := nonce()
	err = send(raw, 6, func(w *pack.Writer) {
		p.writeOpening(w, ours)
		w.String(string(cred.Role))
		w.Bytes(hello)
		w.Bytes(p.proof(cred, "client", theirs, ours, hello))
	})
	if err != nil {
		return nil, err
	}

	var verdict uint64
	var body, proof []byte
	err = receive(raw, &r, MaxFrame, 3, func() {
		verdict, body, proof = r.Uint(math.MaxUint8), r.Bytes(MaxFrame), r.Bytes(sha256.Size)
	})
	switch {
	case err != nil:
		return nil, err
	case verdict == verdictBadCredential:
		return nil, ErrCredential
	case verdict != verdictWelcome:
		return nil, fmt.Errorf("refused: %.200q", body)
	case !hmac.Equal(proof, p.proof(cred, "server", theirs, ours, body)):
		return nil, fmt.Errorf("%w: the server could not prove that it holds it", ErrCredential)
	}
	return body, nil
}

// Accept runs the server's side of the handshake on raw, and closes raw if it
// fails. Once the client has proved a role, admit answers its hello. An error
// from admit is told to the client.
func (p Protocol[M]) Accept(ctx context.Context, raw net.Conn, keys *credential.Keyring, admit func(Role, M) (M, error)) (*Conn[M], error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	codec := p.NewCodec()
	err := within(ctx, raw, func() error {
		return p.challenge(raw, keys, func(role Role, data []byte) ([]byte, error) {
			hello, err := codec.Decode(data)
			if err != nil {
				return nil, err
			}
			welcome, err := admit(role, hello)
			if err != nil {
				return nil, err
			}
			return codec.Append(nil, welcome), nil
		})
	})
	if err != nil {
		return nil, err
	}
	return newConn(raw, codec), nil
}

func (p Protocol[M]) challenge(raw net.Conn, keys *credential.Keyring, admit func(Role, []byte) ([]byte, error)) error {
	answer := func(verdict uint64, body, proof []byte) error {
		return send(raw, 3, func(w *pack.Writer) {
			w.Uint(verdict)
			w.Bytes(body)
			w.Bytes(proof)
		})
	}
	refuse := func(verdict uint64, why error) error {
		_ = answer(verdict, []byte(why.Error()), nil) // a courtesy
		return why
	}

	ours := nonce()
	if err := send(raw, 3, func(w *pack.Writer) { p.writeOpening(w, ours) }); err != nil {
		return err
	}
	var r pack.Reader
	var cred keyedRole
	var theirs, hello, proof []byte
	err := receive(raw, &r, maxGreeting, 6, func() {
		theirs = p.readOpening(&r)
		cred.Role, hello, proof = Role(r.String(maxName)), r.Bytes(maxGreeting), r.Bytes(sha256.Size)
	})
	if err != nil {
		return refuse(verdictRefused, err)
	}
	cred.Key = keys.Current().Key(cred.Role)
	if len(cred.Key) == 0 || !hmac.Equal(proof, p.proof(cred, "client", ours, theirs, hello)) {
		return refuse(verdictBadCredential, ErrCredential)
	}
	welcome, err := admit(cred.Role, hello)
	if err != nil {
		return refuse(verdictRefused, err)
	}
	return answer(verdictWelcome, welcome, p.proof(cred, "server", ours, theirs, welcome))
}

func (p Protocol[M]) writeOpening(w *pack.Writer, nonce []byte) {
	w.String(p.Name)
	w.Uint(uint64(p.Version))
	w.Bytes(nonce)
}

func (p Protocol[M]) readOpening(r *pack.Reader) (nonce []byte) {
	if name := r.String(maxName); name != p.Name {
		r.Failf("the peer speaks %q, not %q", name, p.Name)
	}
	if version := r.Uint(math.MaxUint32); version < uint64(p.OldestVersion) {
		r.Failf("protocol version %d is too old: this side speaks %d to %d", version, p.OldestVersion, p.Version)
	}
	if nonce = r.Bytes(nonceSize); len(nonce) != nonceSize {
		r.Failf("a nonce of %d bytes", len(nonce))
	}
	return nonce
}

func (p Protocol[M]) proof(cred keyedRole, side string, serverNonce, clientNonce, body []byte) []byte {
	var w pack.Writer
	w.Reset(nil)
	w.String(p.Name)
	w.String(side)
	w.String(string(cred.Role))
	w.Bytes(serverNonce)
	w.Bytes(clientNonce)
	w.Bytes(body)
	mac := hmac.New(sha256.New, cred.Key)
	mac.Write(w.Output())
	return mac.Sum(nil)
}

func nonce() []byte {
	b := make([]byte, nonceSize)
	rand.Read(b)
	return b
}

func send(raw net.Conn, fields int, write func(*pack.Writer)) error {
	var w pack.Writer
	w.Reset(make([]byte, headerSize))
	w.Array(fields)
	write(&w)
	frame := w.Output()
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-headerSize))
	_, err := raw.Write(frame)
	return err
}

func receive(raw net.Conn, r *pack.Reader, limit uint32, fields int, read func()) error {
	data, err := readFrame(raw, limit)
	if err != nil {
		return err
	}
	r.Reset(data)
	extra := r.Struct(fields)
	read()
	r.Skip(extra)
	return r.Finish()
}
