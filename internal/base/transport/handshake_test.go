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

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

var (
	text    = Protocol[string]{Name: "text", Version: 3, OldestVersion: 2, NewCodec: func() Codec[string] { return textCodec{} }}
	nodeKey = []byte("the nodes' key")
	ring    = credential.Fixed(RoleNode, nodeKey)
)

func admit(who Principal, hello string) (string, error) {
	if hello == "unwelcome" {
		return "", errors.New("go away")
	}
	return string(who.Role) + " said " + hello, nil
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

// meet dials a server that runs serve on one connection, and returns each side's result.
func meet(t *testing.T, p Protocol[string], id credential.Identity, hello string, serve func(net.Conn) error) (welcome string, clientErr, serverErr error) {
	l, served := listen(t), make(chan error, 1)
	go func() {
		raw, err := l.Accept()
		if err == nil {
			err = serve(raw)
			raw.Close()
		}
		served <- err
	}()
	conn, welcome, err := p.Dial(t.Context(), l.Addr().String(), id, hello)
	if err == nil {
		conn.Close()
	}
	return welcome, err, <-served
}

var accept = acceptWith(ring.Keyring)

func acceptWith(keys *credential.Keyring) func(net.Conn) error {
	return func(raw net.Conn) error {
		conn, err := text.Accept(context.Background(), raw, keys, admit)
		if err == nil {
			conn.Close()
		}
		return err
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func speaking(name string, oldest, version uint32) Protocol[string] {
	return Protocol[string]{name, version, oldest, text.NewCodec, nil}
}

func TestPeersWithAKeyAndAVersionInCommonConnect(t *testing.T) {
	for _, p := range []Protocol[string]{text, speaking("text", 1, 2), speaking("text", 3, 9)} {
		welcome, clientErr, serverErr := meet(t, p, ring, "hi", accept)
		if err := errors.Join(clientErr, serverErr); err != nil || welcome != "node said hi" {
			t.Errorf("version %d: %q, %v", p.Version, welcome, err)
		}
	}
}

func TestABadCredentialIsRefusedBeforeItsHelloIsHeard(t *testing.T) {
	for name, id := range map[string]credential.Identity{
		"wrong key":          credential.Fixed(RoleNode, []byte("a guess")),
		"another role's key": credential.Fixed(RoleAdmin, nodeKey),
		"no key":             credential.Fixed(RoleAdmin, nil),
	} {
		_, clientErr, serverErr := meet(t, text, id, "unwelcome", accept)
		if !errors.Is(clientErr, ErrCredential) || !errors.Is(serverErr, ErrCredential) {
			t.Errorf("%s: the client got %v and the server %v", name, clientErr, serverErr)
		}
	}
	empty := credential.Fixed(RoleNode, nil)
	if _, err, _ := meet(t, text, empty, "hi", acceptWith(empty.Keyring)); !errors.Is(err, ErrCredential) {
		t.Errorf("an empty key gave %v", err)
	}
}

func TestTheClientIsToldWhyItCannotConnect(t *testing.T) {
	for want, p := range map[string]Protocol[string]{
		`speaks \"other\", not \"text\"`: speaking("other", 2, 3),
		"version 1 is too old":           speaking("text", 1, 1),
		"version 3 is too old":           speaking("text", 4, 5),
		"go away":                        text,
	} {
		_, clientErr, serverErr := meet(t, p, ring, "unwelcome", accept)
		if wantError(t, clientErr, want); serverErr == nil || errors.Is(clientErr, ErrCredential) {
			t.Errorf("%s: the client got %v and the server %v", want, clientErr, serverErr)
		}
	}
}

func TestAnImpostorServerIsFoundOut(t *testing.T) {
	for name, forge := range map[string]func(s *handshake, hello, proof []byte) []byte{
		"no proof":           func(*handshake, []byte, []byte) []byte { return nil },
		"the client's proof": func(_ *handshake, _, proof []byte) []byte { return proof },
		"a guessed key": func(s *handshake, hello, _ []byte) []byte {
			return prove([]byte("a guess"), s.statement(server, "welcome", hello))
		},
		"a proof of another welcome": func(s *handshake, _, _ []byte) []byte {
			return prove(nodeKey, s.statement(server, "welcome", []byte("'other")))
		},
		"": func(s *handshake, hello, _ []byte) []byte {
			return prove(nodeKey, s.statement(server, "welcome", hello))
		},
	} {
		_, clientErr, serverErr := meet(t, text, ring, "hi", func(raw net.Conn) error {
			s := text.newHandshake(raw, &authState{role: RoleNode})
			ours := s.opening()[headerSize:]
			s.binding = append(must(readFrame(raw, maxHandshakeFrame)), ours...)
			var role, hello, proof []byte
			return errors.Join(
				s.answer(verdictWelcome, ours, nil),
				decodeFields(must(readFrame(raw, maxHandshakeFrame)), &role, &hello, &proof),
				s.answer(verdictWelcome, hello, forge(s, hello, proof)),
			)
		})
		if honest := name == ""; errors.Is(clientErr, ErrCredential) == honest || serverErr != nil {
			t.Errorf("%s: the client got %v and the server %v", name, clientErr, serverErr)
		}
	}
}

func greet(raw net.Conn) error {
	_, err := text.newHandshake(raw, &authState{keys: ring.Keyring, side: client, role: RoleNode}).runClient([]byte("'hi"))
	return err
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
	if err := greet(client); errors.Join(err, <-served) != nil {
		t.Fatalf("the handshake failed: %v", err)
	}
	return c.fromClient.Bytes(), c.fromServer.Bytes()
}

func TestARecordedHandshakeIsUseless(t *testing.T) {
	fromClient, fromServer := record(t)
	if bytes.Contains(slices.Concat(fromClient, fromServer), nodeKey) {
		t.Error("the key travelled")
	}
	if err := accept(playback(fromClient)); !errors.Is(err, ErrCredential) {
		t.Errorf("replaying the client gave %v", err)
	}
	if err := greet(playback(fromServer)); !errors.Is(err, ErrCredential) {
		t.Errorf("replaying the server gave %v", err)
	}
}

func TestAnUnauthenticatedPeerMaySendLittle(t *testing.T) {
	for _, data := range [][]byte{frame(string(make([]byte, maxHandshakeFrame+1))), []byte("GET / HTTP/1.1\r\n\r\n")} {
		wantError(t, accept(playback(data)), "over the limit of 4096")
		wantError(t, greet(playback(data)), "over the limit of 4096")
	}
}

func wantNoHandshake(t *testing.T, data []byte) {
	t.Helper()
	if greet(playback(data)) == nil || accept(playback(data)) == nil {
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
