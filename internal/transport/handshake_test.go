package transport

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/credential"
	"github.com/paxoscommit/paxoscommit/internal/pack"
)

var (
	text = Protocol[string]{Name: "text", Version: 3, OldestVersion: 2, NewCodec: func() Codec[string] { return textCodec{} }}
	keys = map[Role][]byte{RoleNode: []byte("the nodes' key"), RoleApplication: []byte("the applications' key"), "unset": {}}
	node = keyedRole{RoleNode, keys[RoleNode]}
	ring = credential.Fixed(RoleNode, node.Key)
)

func admit(role Role, hello string) (string, error) {
	if hello == "unwelcome" {
		return "", errors.New("go away")
	}
	return string(role) + " said " + hello, nil
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

// shake dials a server that runs serve on one connection, and returns each side's result.
func shake(t *testing.T, p Protocol[string], cred keyedRole, hello string, serve func(net.Conn) error) (welcome string, clientErr, serverErr error) {
	l, served := listen(t), make(chan error, 1)
	go func() {
		raw, err := l.Accept()
		if err == nil {
			err = serve(raw)
			raw.Close()
		}
		served <- err
	}()
	conn, welcome, err := p.Dial(t.Context(), l.Addr().String(), credential.Fixed(cred.Role, cred.Key), hello)
	if err == nil {
		conn.Close()
	}
	return welcome, err, <-served
}

func accept(raw net.Conn) error {
	conn, err := text.Accept(context.Background(), raw, ring.Keyring, admit)
	if err == nil {
		conn.Close()
	}
	return err
}

func speaking(name string, oldest, version uint32) Protocol[string] {
	return Protocol[string]{name, version, oldest, text.NewCodec}
}

func TestPeersWithAKeyAndAVersionInCommonConnect(t *testing.T) {
	for _, p := range []Protocol[string]{text, speaking("text", 1, 2), speaking("text", 3, 9)} {
		for _, role := range []Role{RoleNode} {
			welcome, clientErr, serverErr := shake(t, p, keyedRole{role, keys[role]}, "hi", accept)
			if err := errors.Join(clientErr, serverErr); err != nil || welcome != string(role)+" said hi" {
				t.Errorf("version %d as %s: %q, %v", p.Version, role, welcome, err)
			}
		}
	}
}

func TestABadCredentialIsRefusedBeforeItsHelloIsHeard(t *testing.T) {
	for name, cred := range map[string]keyedRole{
		"wrong key":          {RoleNode, []byte("a guess")},
		"another role's key": {RoleNode, keys[RoleApplication]},
		"unknown role":       {RoleAdmin, nil},
		"role with no key":   {"unset", nil},
	} {
		_, clientErr, serverErr := shake(t, text, cred, "unwelcome", accept)
		if !errors.Is(clientErr, ErrCredential) || !errors.Is(serverErr, ErrCredential) {
			t.Errorf("%s: the client got %v and the server %v", name, clientErr, serverErr)
		}
	}
}

func TestTheClientIsToldWhyItCannotConnect(t *testing.T) {
	for want, p := range map[string]Protocol[string]{
		`speaks "text", not "other"`: speaking("other", 2, 3),
		"version 1 is too old":       speaking("text", 1, 1),
		"version 3 is too old":       speaking("text", 4, 5),
		"go away":                    text,
	} {
		_, clientErr, serverErr := shake(t, p, node, "unwelcome", accept)
		if wantError(t, clientErr, want); serverErr == nil || errors.Is(clientErr, ErrCredential) {
			t.Errorf("%s: the client got %v and the server %v", want, clientErr, serverErr)
		}
	}
}

func TestAnImpostorServerIsFoundOut(t *testing.T) {
	for name, forge := range map[string]func(ours, theirs, hello, proof []byte) []byte{
		"no proof":           func(_, _, _, _ []byte) []byte { return nil },
		"the client's proof": func(_, _, _, proof []byte) []byte { return proof },
		"a guessed key": func(ours, theirs, hello, _ []byte) []byte {
			return text.proof(keyedRole{RoleNode, []byte("a guess")}, "server", ours, theirs, hello)
		},
		"a proof of another welcome": func(ours, theirs, _, _ []byte) []byte {
			return text.proof(node, "server", ours, theirs, []byte("'other"))
		},
	} {
		_, clientErr, serverErr := shake(t, text, node, "hi", func(raw net.Conn) error {
			var r pack.Reader
			var theirs, hello, proof []byte
			ours := nonce()
			return errors.Join(
				send(raw, 3, func(w *pack.Writer) { text.writeOpening(w, ours) }),
				receive(raw, &r, maxGreeting, 6, func() {
					theirs, _, hello, proof = text.readOpening(&r), r.String(maxName), r.Bytes(maxName), r.Bytes(maxName)
				}),
				send(raw, 3, func(w *pack.Writer) {
					w.Uint(verdictWelcome)
					w.Bytes(hello)
					w.Bytes(forge(ours, theirs, hello, proof))
				}),
			)
		})
		if !errors.Is(clientErr, ErrCredential) || serverErr != nil {
			t.Errorf("%s: the client got %v and the impostor %v", name, clientErr, serverErr)
		}
	}
}

// A tap keeps what passes through the server's end of a connection.
type tap struct {
	net.Conn
	fromClient, fromServer bytes.Buffer
}

func (c *tap) Read(p []byte) (int, error)  { return io.TeeReader(c.Conn, &c.fromClient).Read(p) }
func (c *tap) Write(p []byte) (int, error) { return io.MultiWriter(&c.fromServer, c.Conn).Write(p) }

func record(t testing.TB) (fromClient, fromServer []byte) {
	client, server := net.Pipe()
	defer client.Close()
	c, served := &tap{Conn: server}, make(chan error, 1)
	go func() { served <- accept(c) }()
	if _, err := text.greet(client, node, []byte("'hi")); errors.Join(err, <-served) != nil {
		t.Fatalf("the handshake failed: %v", err)
	}
	return c.fromClient.Bytes(), c.fromServer.Bytes()
}

func TestARecordedHandshakeIsUseless(t *testing.T) {
	fromClient, fromServer := record(t)
	if bytes.Contains(slices.Concat(fromClient, fromServer), node.Key) {
		t.Error("the key travelled")
	}
	if err := accept(playback(fromClient)); !errors.Is(err, ErrCredential) {
		t.Errorf("replaying the client gave %v", err)
	}
	if _, err := text.greet(playback(fromServer), node, []byte("'hi")); !errors.Is(err, ErrCredential) {
		t.Errorf("replaying the server gave %v", err)
	}
}

func TestAStrangerMaySendLittle(t *testing.T) {
	for _, data := range [][]byte{frame(string(make([]byte, maxGreeting+1))), []byte("GET / HTTP/1.1\r\n\r\n")} {
		wantError(t, accept(playback(data)), "over the limit of 4096")
		_, err := text.greet(playback(data), node, nil)
		wantError(t, err, "over the limit of 4096")
	}
}

func wantNoHandshake(t *testing.T, data []byte) {
	t.Helper()
	if _, err := text.greet(playback(data), node, []byte("'hi")); err == nil || accept(playback(data)) == nil {
		t.Fatalf("%x passed for a handshake", data)
	}
}

func TestNoiseIsNoHandshake(t *testing.T) {
	rng := seeded(t)
	fromClient, fromServer := record(t)
	for range 1000 {
		data := slices.Clone([][]byte{fromClient, fromServer}[rng.IntN(2)])
		for range 1 << rng.IntN(8) {
			data[rng.IntN(len(data))] = byte(rng.Uint32())
		}
		wantNoHandshake(t, data)
		wantNoHandshake(t, data[:rng.IntN(len(data))])
	}
}

func TestAStalledHandshakeIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := net.Pipe()
		began := time.Now()
		if err := accept(server); !errors.Is(err, context.DeadlineExceeded) || time.Since(began) != handshakeTimeout {
			t.Errorf("got %v after %v of virtual time", err, time.Since(began))
		}
		if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("the client read %v", err)
		}
	})
}

func TestDialEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, _, err := text.Dial(ctx, listen(t).Addr().String(), ring, "hi"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func FuzzHandshake(f *testing.F) {
	fromClient, fromServer := record(f)
	f.Add(fromClient)
	f.Add(fromServer)
	f.Fuzz(wantNoHandshake)
}
