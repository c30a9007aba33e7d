package transport

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"time"
)

// The handshake is four frames, inside TLS if there is any. Each side proves that
// it holds the key by an HMAC over both openings, so the key never travels and a
// recording is useless. An empty hello asks for the server's Holdings.
//
//	client: protocol, version, nonce
//	server: verdict, and its own such opening or the reason for a refusal
//	client: role, hello, proof
//	server: verdict, welcome or the reason for a refusal, proof
const (
	handshakeTimeout = 3 * time.Second
	nonceSize        = 32
	// Until a peer has proved itself, it can make us allocate only this much.
	maxHandshakeFrame = 4 << 10
)

type verdict string

const (
	verdictWelcome       verdict = "welcome"
	verdictBadCredential verdict = "credential"
	verdictRefused       verdict = "refused"
)

// ErrCredential means that one side does not accept what the other has proved.
var ErrCredential = errors.New("the credential is not accepted")

// A protocolVersions is what a handshake needs of a Protocol.
type protocolVersions struct {
	name            string
	version, oldest uint32
}

// A handshake is one side of a handshake, which fills in its pact.
type handshake struct {
	net.Conn
	*authState
	protocolVersions
	peerVersion uint32
}

func (s *handshake) runClient(hello []byte) (welcome []byte, err error) {
	if err := s.startTLS(); err != nil {
		return nil, err
	}
	ours := s.opening()
	theirs, _, err := s.exchange(ours, maxHandshakeFrame)
	if err == nil {
		err = s.checkOpening(theirs)
	}
	if err != nil {
		return nil, err
	}
	key := s.keys.Current().Key(s.role)
	s.binding, s.ownKey, s.peerKey = slices.Concat(s.binding, ours[headerSize:], theirs), key, key
	welcome, proof, err := s.exchange(encodeFields([]byte(s.role), hello, prove(key, s.statement(client, "hello", hello))), MaxFrame)
	if err == nil && !provedWith(key, s.statement(server, "welcome", welcome), proof) {
		err = fmt.Errorf("%w: the server could not prove that it holds it", ErrCredential)
	}
	return welcome, err
}

// exchange sends one of the client's frames, and returns the server's answer.
func (s *handshake) exchange(frame []byte, limit uint32) (body, proof []byte, err error) {
	// A server that has refused the certificate has hung up, and said why first.
	_, writeErr := s.Write(frame)
	var said []byte
	data, err := readFrame(s, limit)
	if err == nil {
		err = decodeFields(data, &said, &body, &proof)
	}
	switch {
	case err != nil:
		return nil, nil, err
	case verdict(said) == verdictBadCredential:
		return nil, nil, ErrCredential
	case verdict(said) != verdictWelcome:
		return nil, nil, fmt.Errorf("refused: %.200q", body)
	}
	return body, proof, writeErr
}

// runServer is the server's side. It calls admit once the client has proved its role.
func (s *handshake) runServer(admit func(hello []byte) (welcome []byte, err error)) error {
	if err := s.startTLS(); err != nil {
		return err
	}
	theirs, err := readFrame(s, maxHandshakeFrame)
	if err == nil {
		err = s.checkOpening(theirs)
	}
	if tcp, ok := s.RemoteAddr().(*net.TCPAddr); err == nil && ok && s.ownCerts == nil {
		err = s.keys.CheckPlaintext(tcp.String())
	}
	if err != nil {
		return s.refuse(verdictRefused, err)
	}
	ours := s.opening()[headerSize:]
	s.binding = slices.Concat(s.binding, theirs, ours)
	if err := s.answer(verdictWelcome, ours, nil); err != nil {
		return err
	}

	var role, hello, proof []byte
	data, err := readFrame(s, maxHandshakeFrame)
	if err == nil {
		err = decodeFields(data, &role, &hello, &proof)
	}
	if err != nil {
		return s.refuse(verdictRefused, err)
	}
	s.role = Role(role)
	set := s.keys.Current()
	key := s.matchingKey(set, s.statement(client, "hello", hello), proof)
	if key == nil {
		return s.refuse(verdictBadCredential, ErrCredential)
	}
	if err := s.checkChain(set, s.peerChain); err != nil {
		return s.refuse(verdictBadCredential, fmt.Errorf("%w: %w", ErrCredential, err))
	}
	s.ownKey, s.peerKey = key, key
	welcome, err := admit(hello)
	if err != nil {
		return s.refuse(verdictRefused, err)
	}
	return s.answer(verdictWelcome, welcome, prove(key, s.statement(server, "welcome", welcome)))
}

func (s *handshake) answer(v verdict, body, proof []byte) error {
	_, err := s.Write(encodeFields([]byte(v), body, proof))
	return err
}

func (s *handshake) refuse(v verdict, why error) error {
	_ = s.answer(v, []byte(why.Error()), nil) // a courtesy
	return why
}

func (d protocolVersions) opening() []byte {
	nonce := make([]byte, nonceSize)
	rand.Read(nonce)
	return encodeFields([]byte(d.name), strconv.AppendUint(nil, uint64(d.version), 10), nonce)
}

func (s *handshake) checkOpening(opening []byte) error {
	var name, digits, nonce []byte
	if err := decodeFields(opening, &name, &digits, &nonce); err != nil {
		return err
	}
	switch version, err := strconv.ParseUint(string(digits), 10, 32); {
	case !bytes.Equal(name, []byte(s.name)):
		return fmt.Errorf("the peer speaks %.64q, not %q", name, s.name)
	case err != nil || len(nonce) != nonceSize:
		return errors.New("a malformed opening")
	case version < uint64(s.oldest):
		return fmt.Errorf("protocol version %d is too old: this side speaks %d to %d", version, s.oldest, s.version)
	default:
		s.peerVersion = uint32(version)
		return nil
	}
}
