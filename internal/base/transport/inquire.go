package transport

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

// CredentialStatus tells an operator how far a rotation has come at one server.
type CredentialStatus struct {
	credential.Digest
	Fault string // in its files
	// The connections to it, by role, that rely on what a rotation would withdraw.
	OldKeys, OldCerts map[Role]int
}

// Inquire asks the server at addr for its Holdings, with the admin key.
func (p Protocol[M]) Inquire(ctx context.Context, addr string, keys *credential.Keyring) (h CredentialStatus, err error) {
	s, answer, err := p.dial(ctx, addr, keys.As(RoleAdmin), nil)
	if err != nil {
		return h, err
	}
	s.Close()
	return h, json.Unmarshal(answer, &h)
}

func (d *limitListener) credentialStatus(set *credential.Set) ([]byte, error) {
	h := CredentialStatus{Digest: set.Digest(), OldKeys: map[Role]int{}, OldCerts: map[Role]int{}}
	if set.Err != nil {
		h.Fault = set.Err.Error()
	}
	for _, t := range d.accounts() {
		p := t.auth
		p.mu.Lock()
		key, chain := p.peerKey, p.peerChain
		p.mu.Unlock()
		if !bytes.Equal(key, set.Key(p.role)) {
			h.OldKeys[p.role]++
		}
		if set.Certs != nil && !set.Certs.FromNewest(chain[0]) {
			h.OldCerts[p.role]++
		}
	}
	return json.Marshal(h)
}

func (d *limitListener) accounts() (all []*budgetAccount) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, r := range d.budgets {
		r.mu.Lock()
		all = slices.AppendSeq(all, maps.Keys(r.accounts))
		r.mu.Unlock()
	}
	return all
}
