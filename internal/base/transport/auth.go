package transport

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

const (
	// renewalFlag is set in the length of a frame that holds a renewal instead of a message.
	renewalFlag = 1 << 31
	// maxRenewal lets every renewal be read in the connection's own buffer.
	maxRenewal = bufferSize - headerSize
	// A connection closes once the peer's credentials have been invalid at this many
	// heartbeats in a row. The delay leaves time for a renewal from a peer that read its
	// changed files later than this side did.
	maxInvalidBeats = 3
)

// A side is one end of a connection. Its text is part of every statement that is proved.
type side string

const (
	client side = "client"
	server side = "server"
)

func (s side) other() side {
	if s == client {
		return server
	}
	return client
}

// An authState is a connection's authentication state: what the two ends have proved to
// each other. The handshake fills it in, and renewals keep it current.
//
// An end whose credentials change proves the new ones in a renewal, a frame on the open
// connection. It does not reconnect, because the nodes take a closed connection to mean
// that an initiator is gone, and would take over its transactions.
//
//	renewal: proof of the key, certificates, signature by the certificate's key
type authState struct {
	keys *credential.Keyring
	side side
	host string // the host that the client dialed; empty on the server
	role Role   // the client's role
	// who is the client, on the server. It never changes, so a renewal cannot leave a connection
	// with the rights of a credential that has been withdrawn.
	who credential.Principal
	// binding is unique to this connection: a secret of the TLS session, if there is one,
	// and then both openings. Every proof covers it, so none holds on another connection.
	binding []byte

	mu sync.Mutex
	// These are the credentials that each end has proved most recently.
	ownKey    []byte
	ownCerts  *credential.Certs
	peerKey   []byte
	peerChain []*x509.Certificate

	peerRenewal []byte // the last renewal from the peer, which may not be valid yet
	// validUnder is the content of this side's files when the peer was last found valid.
	// While that stays current the check is not repeated. A renewal resets it to nil.
	validUnder   *credential.Set
	invalidBeats int // heartbeats in a row at which the peer was not valid
}

// statement returns the bytes that a side proves with its key, or signs. They name the
// side, the purpose, the role and the connection, so a proof cannot be reused for another.
func (a *authState) statement(by side, purpose string, body []byte) []byte {
	var w pack.Writer
	w.Reset(nil)
	w.String("paxoscommit " + string(by) + " " + purpose)
	w.String(string(a.role))
	w.Bytes(a.binding)
	w.Bytes(body)
	return w.Output()
}

// prove returns a proof, for this statement only, that its maker holds the key.
func prove(key, statement []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(statement)
	return mac.Sum(nil)
}

func provedWith(key, statement, proof []byte) bool { return hmac.Equal(proof, prove(key, statement)) }

// matchingKey returns the accepted key that made a proof, or nil, and whose it is.
func (a *authState) matchingKey(set *credential.Set, statement, proof []byte) ([]byte, credential.Principal) {
	for key, who := range set.Principals(a.role) {
		if provedWith(key, statement, proof) {
			return key, who
		}
	}
	return nil, credential.Principal{}
}

// storeRenewal keeps a renewal from the peer, for the next heartbeat to check.
func (a *authState) storeRenewal(renewal []byte) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.peerRenewal = bytes.Clone(renewal)
	a.validUnder = nil
}

// recheck runs at every heartbeat. It returns an error if the peer's credentials are no
// longer accepted, and a renewal to send if this side's have changed.
func (a *authState) recheck() (renewal []byte, err error) {
	set := a.keys.Current()
	a.mu.Lock()
	defer a.mu.Unlock()
	if set != a.validUnder || a.peerCertExpired(set) {
		a.applyRenewal(set)
		if err := a.checkPeer(set); err == nil {
			a.validUnder = set
			a.invalidBeats = 0
		} else {
			a.invalidBeats++
			if a.invalidBeats >= maxInvalidBeats {
				return nil, fmt.Errorf("%w any more: %w", ErrCredential, err)
			}
		}
	}
	key := set.ProvingKey(a.role)
	if a.side == server {
		// During a rotation the server accepts several keys. It proves the one that the
		// client has proved, which is the only one that the client is sure to hold.
		key = a.peerKey
	}
	if bytes.Equal(key, a.ownKey) && set.Certs == a.ownCerts {
		return nil, nil
	}
	a.ownKey, a.ownCerts = key, set.Certs
	return a.renewal()
}

func (a *authState) peerCertExpired(set *credential.Set) bool {
	return set.Certs != nil && time.Now().After(a.peerChain[0].NotAfter)
}

// renewal returns the frame that proves ownKey and ownCerts to the peer.
func (a *authState) renewal() (frame []byte, err error) {
	var chain, signature []byte
	statement := a.statement(a.side, "renewal", nil)
	if certs := a.ownCerts; certs != nil {
		chain = slices.Concat(certs.Own.Certificate...)
		signature, err = certs.Sign(statement)
	}
	frame = encodeFields(prove(a.ownKey, statement), chain, signature)
	frame[0] |= renewalFlag >> 24 // the length is big-endian, so its top bit is in the first byte
	return frame, err
}

// applyRenewal adopts the key and the certificates of the peer's last renewal, each only
// if it is valid. The renewal is kept, because a part that is not valid yet may become so
// when the rotation reaches this side's files.
func (a *authState) applyRenewal(set *credential.Set) {
	var proof, der, signature []byte
	if decodeFields(a.peerRenewal, &proof, &der, &signature) != nil {
		return
	}
	statement := a.statement(a.side.other(), "renewal", nil)
	if key, who := a.matchingKey(set, statement, proof); key != nil && (a.side == client || who.Same(a.who)) {
		a.peerKey = key
	}
	chain, err := x509.ParseCertificates(der)
	trusted := err == nil && set.Certs != nil && a.checkChain(set, chain) == nil
	if trusted && credential.CheckSignature(chain[0], statement, signature) == nil {
		a.peerChain = chain
	}
}

// checkPeer returns an error unless set accepts the credentials that the peer has proved.
func (a *authState) checkPeer(set *credential.Set) error {
	// Only a client that is a node checks the server's key again. Any other client's key
	// is shared by all clients of that role, so it does not show that the peer is a node.
	if a.side == server || a.role == RoleNode {
		if _, accepted := set.Accepts(a.role, a.peerKey); !accepted {
			return errors.New("the key has been withdrawn")
		}
	}
	return a.checkChain(set, a.peerChain)
}

// checkChain verifies the peer's certificates, if TLS is in use. A server must have a
// node's certificate for the host that was dialed, and a client one that suits its role.
func (a *authState) checkChain(set *credential.Set, chain []*x509.Certificate) error {
	switch {
	case set.Certs == nil:
		return nil
	case a.side == client:
		return set.Certs.Verify(chain, RoleNode, a.host)
	default:
		return set.Certs.Verify(chain, a.role, "")
	}
}
