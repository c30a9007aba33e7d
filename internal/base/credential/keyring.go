// Package credential holds what a process proves itself with and what it accepts
// from others: a key for each role, and certificates.
//
// A [Keyring] follows the credential [Files] as they change, so a rotation needs no
// restart. Its content at one moment is a [Set], which holds the keys and the [Certs].
// An [Identity] is a Keyring with the role to dial in. An [Authority] issues certificates.
// A node's Keyring also accepts the tokens of its [Apps], and tells which [Principal] a key proves.
//
// The SDK imports this package. No error from it holds a secret.
package credential

import (
	"sync"
	"sync/atomic"
	"time"
)

// RereadEvery is the most that a Keyring lags behind its files.
const RereadEvery = 500 * time.Millisecond

// A Role names a key, and so what its holder may do.
type Role string

// The roles of a cluster.
const (
	Application Role = "application"
	Admin       Role = "admin"
	Node        Role = "node"
)

// Files names a process's credentials. A path is empty if it has no such file.
type Files struct {
	TokenFile, AdminKeyFile, NodeKeyFile string
	// With a CA, every connection uses TLS. The private key may be in CertFile.
	CAFile, CertFile, KeyFile string
	// Plaintext allows connections without TLS beyond loopback.
	Plaintext bool
}

// An Error is a fault in the file that a setting names.
type Error struct {
	Setting string // such as "token_file"
	Err     error
}

func (e *Error) Error() string { return e.Setting + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// A Keyring is safe for concurrent use, and needs no closing.
type Keyring struct {
	files   Files
	current atomic.Pointer[Set]

	reading sync.Mutex
	readAt  time.Time
}

// A Set is a Keyring's content at one moment. It never changes: a Keyring
// returns another Set when, and only when, its content has changed.
type Set struct {
	keys  map[Role][][]byte
	apps  Apps
	Certs *Certs // nil without TLS
	// Err says why some of the files could not be used. The Set then holds the last
	// good content of those files.
	Err error
}

// An Identity is what a process dials with: a Keyring, and the role that it claims.
type Identity struct {
	Role Role
	*Keyring
}

// Open reads the files. Its errors are of type *Error.
func Open(files Files) (*Keyring, error) { return open(files, new(Set)) }

// OpenWithToken is Open for an application that has its token in no file.
func OpenWithToken(files Files, token []byte) (*Keyring, error) {
	return open(files, Fixed(Application, token).Current())
}

func open(files Files, given *Set) (*Keyring, error) {
	k := &Keyring{files: files, readAt: time.Now()}
	set := files.read(given)
	if set.Err != nil {
		return nil, set.Err
	}
	k.current.Store(set)
	return k, nil
}

// Fixed returns an Identity with one key that never changes, and no TLS.
func Fixed(role Role, key []byte) Identity {
	k := new(Keyring)
	k.current.Store(&Set{keys: map[Role][][]byte{role: {key}}})
	return k.As(role)
}

// As returns the Identity for dialing in a role.
func (k *Keyring) As(role Role) Identity { return Identity{role, k} }

// Tool returns the Identity with which a command asks about a cluster. That is the
// operator's if the Keyring has the admin key, because operators have their own limit on
// connections, which applications cannot use up. Otherwise it is the application's.
func (k *Keyring) Tool() Identity {
	if k.Has(Admin) {
		return k.As(Admin)
	}
	return k.As(Application)
}

// Has reports whether the Keyring holds a role's key.
func (k *Keyring) Has(role Role) bool { return len(k.Current().Key(role)) > 0 }

// Current returns what the files hold, and reads them again at most once in RereadEvery.
// While one caller is reading them, the others get the previous Set without waiting.
func (k *Keyring) Current() *Set {
	if k.reading.TryLock() {
		defer k.reading.Unlock()
		if time.Since(k.readAt) >= RereadEvery {
			k.current.Store(k.files.read(k.current.Load()))
			k.readAt = time.Now()
		}
	}
	return k.current.Load()
}

// Key returns the key with which to prove a role, or nil.
func (s *Set) Key(role Role) []byte {
	if len(s.keys[role]) == 0 {
		return nil
	}
	return s.keys[role][0]
}

// Accepted returns every key that the files hold for a role, with Key first.
func (s *Set) Accepted(role Role) [][]byte { return s.keys[role] }
