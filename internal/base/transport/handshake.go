package transport

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

// The handshake is four frames, inside TLS if there is any. Each side first sends an
// opening, which holds a random nonce. It then proves that it holds the role's key by an
// HMAC over both openings, so the key never travels and a recording cannot be replayed.
//
// The hello and the welcome are the first messages of the protocol that the connection
// carries. An operator's empty hello asks for the server's CredentialStatus instead.
//
//	client: opening (protocol, version, nonce)
//	server: verdict, and its own opening or the reason for a refusal
//	client: role, hello, proof
//	server: verdict, welcome or the reason for a refusal, proof
const (
	handshakeTimeout = 3 * time.Second
	nonceSize        = 32
	// maxHandshakeFrame bounds what an unauthenticated peer can make this side allocate.
	maxHandshakeFrame = 4 << 10
)

// A verdict starts each of the server's frames, and says whether the handshake goes on.
type verdict string

const (
	verdictWelcome       verdict = "welcome"
	verdictBadCredential verdict = "credential"
	verdictRefused       verdict = "refused"
)

// ErrCredential means that one side does not accept what the other has proved.
var ErrCredential = errors.New("the credential is not accepted")

// protocolVersions is the part of a Protocol that a handshake needs, which does not
// depend on the type of the messages.
type protocolVersions struct {
	name            string
	version, oldest uint32
}

// A handshake is one side of a handshake in progress. It fills in its authState.
type handshake struct {
	net.Conn
	*authState
	protocolVersions
	peerVersion uint32
}

// runClient is the client's side. It sends hello, and returns the server's welcome.
func (h *handshake) runClient(hello []byte) (welcome []byte, err error) {
	if err := h.startTLS(); err != nil {
		return nil, err
	}
	ours := h.opening()
	theirs, _, err := h.exchange(ours, maxHandshakeFrame)
	if err == nil {
		err = h.checkOpening(theirs)
	}
	if err != nil {
		return nil, err
	}
	key := h.keys.Current().ProvingKey(h.role)
	h.binding = slices.Concat(h.binding, ours[headerSize:], theirs)
	h.ownKey, h.peerKey = key, key
	ownProof := prove(key, h.statement(client, "hello", hello))
	welcome, proof, err := h.exchange(encodeFields([]byte(h.role), hello, ownProof), MaxFrame)
	if err == nil && !provedWith(key, h.statement(server, "welcome", welcome), proof) {
		err = fmt.Errorf("%w: the server could not prove that it holds it", ErrCredential)
	}
	return welcome, err
}

// exchange sends one of the client's frames, and returns the server's answer.
func (h *handshake) exchange(frame []byte, limit uint32) (body, proof []byte, err error) {
	// A server that refuses the client's certificate says why and closes the connection,
	// which can make this write fail. The read goes ahead, since its error tells more.
	_, writeErr := h.Write(frame)
	var said []byte
	data, err := h.readAnswer(limit)
	if err == nil {
		err = decodeFields(data, &said, &body, &proof)
	}
	switch {
	case err != nil:
		return nil, nil, err
	case verdict(said) == verdictBadCredential:
		return nil, nil, ErrCredential
	case verdict(said) == verdictWelcome:
		return body, proof, writeErr
	case string(body) == errWantsTLS.Error():
		return nil, nil, errWantsTLS
	default:
		return nil, nil, fmt.Errorf("refused: %.400q", body)
	}
}

// readAnswer reads one of the server's frames, or says what kind of server has answered instead.
func (h *handshake) readAnswer(limit uint32) ([]byte, error) {
	head := make([]byte, wrongport.HeadSize) // every answer is longer
	if _, err := io.ReadFull(h, head); err != nil {
		return nil, err
	}
	data, err := readFrame(io.MultiReader(bytes.NewReader(head), h), limit)
	if err != nil {
		return nil, cmp.Or(wrongport.Check(head, wrongport.Node), err)
	}
	return data, nil
}

// runServer is the server's side. It calls admit once the client has proved its role.
func (h *handshake) runServer(admit func(hello []byte) (welcome []byte, err error)) error {
	if err := h.startTLS(); err != nil {
		return err
	}
	theirs, err := readFrame(h, maxHandshakeFrame)
	if err == nil {
		err = h.checkOpening(theirs)
	}
	plaintext := h.ownCerts == nil
	if tcp, ok := h.RemoteAddr().(*net.TCPAddr); err == nil && ok && plaintext {
		err = h.keys.CheckPlaintext(tcp.String())
	}
	if err != nil {
		return h.refuse(verdictRefused, err)
	}
	ours := h.opening()[headerSize:]
	h.binding = slices.Concat(h.binding, theirs, ours)
	if err := h.answer(verdictWelcome, ours, nil); err != nil {
		return err
	}

	var role, hello, proof []byte
	data, err := readFrame(h, maxHandshakeFrame)
	if err == nil {
		err = decodeFields(data, &role, &hello, &proof)
	}
	if err != nil {
		return h.refuse(verdictRefused, err)
	}
	h.role = Role(role)
	set := h.keys.Current()
	key, who := h.matchingKey(set, h.statement(client, "hello", hello), proof)
	if key == nil {
		return h.refuse(verdictBadCredential, ErrCredential)
	}
	if err := h.checkChain(set, h.peerChain); err != nil {
		return h.refuse(verdictBadCredential, fmt.Errorf("%w: %w", ErrCredential, err))
	}
	h.ownKey, h.peerKey, h.who = key, key, who
	welcome, err := admit(hello)
	if err != nil {
		return h.refuse(verdictRefused, err)
	}
	return h.answer(verdictWelcome, welcome, prove(key, h.statement(server, "welcome", welcome)))
}

func (h *handshake) answer(v verdict, body, proof []byte) error {
	_, err := h.Write(encodeFields([]byte(v), body, proof))
	return err
}

// refuse tells the client why the handshake has failed, and returns that reason.
func (h *handshake) refuse(v verdict, why error) error {
	_ = h.answer(v, []byte(why.Error()), nil) // the handshake fails whether or not this arrives
	return why
}

// opening returns this side's opening as a frame, with a new nonce.
func (v protocolVersions) opening() []byte {
	nonce := make([]byte, nonceSize)
	rand.Read(nonce)
	nonce[nonceSize-1] = '\n' // an HTTP server that was dialed by mistake answers only once a line has ended
	return encodeFields([]byte(v.name), strconv.AppendUint(nil, uint64(v.version), 10), nonce)
}

// checkOpening checks the peer's opening, and records its version. A newer version is
// accepted, because it is for the newer side to decide whether this one is too old.
func (h *handshake) checkOpening(opening []byte) error {
	var name, digits, nonce []byte
	if err := decodeFields(opening, &name, &digits, &nonce); err != nil {
		return err
	}
	version, err := strconv.ParseUint(string(digits), 10, 32)
	switch {
	case !bytes.Equal(name, []byte(h.name)):
		return fmt.Errorf("the peer speaks %.64q, not %q", name, h.name)
	case err != nil || len(nonce) != nonceSize:
		return errors.New("a malformed opening")
	case version < uint64(h.oldest):
		return fmt.Errorf("protocol version %d is too old: this side speaks %d to %d", version, h.oldest, h.version)
	default:
		h.peerVersion = uint32(version)
		return nil
	}
}
