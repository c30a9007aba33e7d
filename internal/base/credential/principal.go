package credential

import (
	"bytes"
	"iter"
)

// A Principal is whom a key proves its holder to be.
type Principal struct {
	Role Role
	App  *App // nil unless the key is an application's own
}

// String names the principal for a log, or for the victim of its request.
func (p Principal) String() string {
	switch {
	case p.App != nil:
		return "application " + p.App.Name
	case p.Role == Application:
		return "the shared token"
	default:
		return "the " + string(p.Role) + " key"
	}
}

// Same reports whether two principals are one, whatever has changed in its entry between them.
func (p Principal) Same(q Principal) bool {
	if p.App == nil || q.App == nil {
		return p == q
	}
	return p.App.Name == q.App.Name
}

// SetApps has the Keyring accept the tokens of these applications from now on.
func (k *Keyring) SetApps(apps Apps) {
	k.reading.Lock()
	defer k.reading.Unlock()
	next := *k.current.Load()
	next.apps = apps
	k.current.Store(&next)
}

// ProvingKey returns the key with which to prove a role in a handshake, or nil.
func (s *Set) ProvingKey(role Role) []byte {
	if name, key := ReadAppToken(s.Key(role)); name != "" {
		return key
	}
	return s.Key(role)
}

// Principals yields every key that a server accepts for a role in a handshake, with its principal.
func (s *Set) Principals(role Role) iter.Seq2[[]byte, Principal] {
	return func(yield func([]byte, Principal) bool) {
		if role != Application || !s.apps.SharedOff() {
			for _, key := range s.keys[role] {
				if len(key) > 0 && !yield(key, Principal{Role: role}) {
					return
				}
			}
		}
		if role != Application {
			return
		}
		for i := range s.apps {
			if app := &s.apps[i]; !app.Revoked && len(app.Key) > 0 && !yield(app.Key, Principal{role, app}) {
				return
			}
		}
	}
}

// Accepts returns the principal that a key from Principals still stands for, if any.
func (s *Set) Accepts(role Role, key []byte) (Principal, bool) {
	for accepted, p := range s.Principals(role) {
		if bytes.Equal(accepted, key) {
			return p, true
		}
	}
	return Principal{}, false
}
