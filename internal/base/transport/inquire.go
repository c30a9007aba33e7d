package transport

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

// A CredentialStatus tells an operator how far a rotation has come at one server. It
// travels as JSON between versions, under the names of its fields.
type CredentialStatus struct {
	credential.Digest
	Fault string // what is wrong with the server's credential files, if anything
	// These count, by role, the connections to the server whose peers still use a key
	// other than the current one, or a certificate that the newest CA did not issue.
	// Finishing the rotation would close those connections.
	OldKeys, OldCerts map[Role]int
}

// Inquire asks the server at addr for its CredentialStatus, with the admin key.
func (p Protocol[M]) Inquire(ctx context.Context, addr string, keys *credential.Keyring) (status CredentialStatus, err error) {
	h, answer, err := p.dial(ctx, addr, keys.As(RoleAdmin), nil)
	if err != nil {
		return status, err
	}
	h.Close()
	err = json.Unmarshal(answer, &status)
	return status, err
}

// credentialStatus returns the encoded answer to Inquire.
func (l *limitListener) credentialStatus(set *credential.Set) ([]byte, error) {
	status := CredentialStatus{Digest: set.Digest(), OldKeys: map[Role]int{}, OldCerts: map[Role]int{}}
	if set.Err != nil {
		status.Fault = set.Err.Error()
	}
	for _, account := range l.accounts() {
		auth := account.auth
		auth.mu.Lock()
		key, chain := auth.peerKey, auth.peerChain
		auth.mu.Unlock()
		if auth.who.App == nil && !bytes.Equal(key, set.Key(auth.role)) {
			status.OldKeys[auth.role]++
		}
		if set.Certs != nil && !set.Certs.FromNewest(chain[0]) {
			status.OldCerts[auth.role]++
		}
	}
	return json.Marshal(status)
}

// accounts returns the account of every open Conn that came through the listener.
func (l *limitListener) accounts() (all []*budgetAccount) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, budget := range l.budgets {
		budget.mu.Lock()
		all = slices.AppendSeq(all, maps.Keys(budget.accounts))
		budget.mu.Unlock()
	}
	return all
}
