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
	// renewalFlag, in a frame's length, marks a renewal.
	renewalFlag = 1 << 31
	maxRenewal  = bufferSize - headerSize
	// A connection closes at this many beats in a row without a valid credential.
	// The delay lets a renewal arrive from a peer that read its files later.
	maxInvalidBeats = 3
)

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

// A authState is what the two ends of a connection have proved to each other. An end
// whose credentials change proves the new ones in a renewal, on the open
// connection: to reconnect would tell the nodes that an initiator is gone.
//
//	renewal: proof of the key, certificates, signature by the certificate's key
type authState struct {
	keys    *credential.Keyring
	side    side
	host    string // that the client dialed
	role    Role   // the client's
	binding []byte // names this connection and no other

	mu           sync.Mutex
	ownKey       []byte
	ownCerts     *credential.Certs
	peerKey      []byte
	peerChain    []*x509.Certificate
	peerRenewal  []byte          // the peer's last renewal
	validUnder   *credential.Set // under which the peer last passed, if it has offered nothing since
	invalidBeats int
}

// statement returns what a side vouches for. It holds for no other connection.
func (p *authState) statement(by side, purpose string, body []byte) []byte {
	var w pack.Writer
	w.Reset(nil)
	w.String("paxoscommit " + string(by) + " " + purpose)
	w.String(string(p.role))
	w.Bytes(p.binding)
	w.Bytes(body)
	return w.Output()
}

func prove(key, statement []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(statement)
	return mac.Sum(nil)
}

func provedWith(key, statement, proof []byte) bool { return hmac.Equal(proof, prove(key, statement)) }

// matchingKey returns the accepted key that made a proof, or nil.
func (p *authState) matchingKey(set *credential.Set, statement, proof []byte) []byte {
	for _, key := range set.Accepted(p.role) {
		if len(key) > 0 && provedWith(key, statement, proof) {
			return key
		}
	}
	return nil
}

func (p *authState) storeRenewal(renewal []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.peerRenewal, p.validUnder = bytes.Clone(renewal), nil
}

// recheck runs once a beat. It returns a renewal if one is due, and an error if the
// peer's credentials have been withdrawn.
func (p *authState) recheck() (renewal []byte, err error) {
	set := p.keys.Current()
	p.mu.Lock()
	defer p.mu.Unlock()
	if set != p.validUnder || set.Certs != nil && time.Now().After(p.peerChain[0].NotAfter) {
		p.applyRenewal(set)
		if err := p.checkPeer(set); err == nil {
			p.validUnder, p.invalidBeats = set, 0
		} else if p.invalidBeats++; p.invalidBeats >= maxInvalidBeats {
			return nil, fmt.Errorf("%w any more: %w", ErrCredential, err)
		}
	}
	key := set.Key(p.role)
	if p.side == server {
		key = p.peerKey // the only one that the client is sure to hold
	}
	if bytes.Equal(key, p.ownKey) && set.Certs == p.ownCerts {
		return nil, nil
	}
	p.ownKey, p.ownCerts = key, set.Certs
	return p.renewal()
}

func (p *authState) renewal() (frame []byte, err error) {
	var chain, signature []byte
	statement := p.statement(p.side, "renewal", nil)
	if certs := p.ownCerts; certs != nil {
		chain = slices.Concat(certs.Own.Certificate...)
		signature, err = certs.Sign(statement)
	}
	frame = encodeFields(prove(p.ownKey, statement), chain, signature)
	frame[0] |= renewalFlag >> 24
	return frame, err
}

// applyRenewal adopts what is valid in the peer's last renewal. The rest may become
// valid when this side's files catch up.
func (p *authState) applyRenewal(set *credential.Set) {
	var proof, der, signature []byte
	if decodeFields(p.peerRenewal, &proof, &der, &signature) != nil {
		return
	}
	statement := p.statement(p.side.other(), "renewal", nil)
	if key := p.matchingKey(set, statement, proof); key != nil {
		p.peerKey = key
	}
	chain, err := x509.ParseCertificates(der)
	if err == nil && set.Certs != nil && p.checkChain(set, chain) == nil && credential.CheckSignature(chain[0], statement, signature) == nil {
		p.peerChain = chain
	}
}

func (p *authState) checkPeer(set *credential.Set) error {
	// A token says nothing of a server, since every application has it.
	if p.side == server || p.role == RoleNode {
		if !slices.ContainsFunc(set.Accepted(p.role), func(key []byte) bool { return bytes.Equal(key, p.peerKey) }) {
			return errors.New("the key has been withdrawn")
		}
	}
	return p.checkChain(set, p.peerChain)
}

func (p *authState) checkChain(set *credential.Set, chain []*x509.Certificate) error {
	switch {
	case set.Certs == nil:
		return nil
	case p.side == client:
		return set.Certs.Verify(chain, RoleNode, p.host)
	default:
		return set.Certs.Verify(chain, p.role, "")
	}
}
