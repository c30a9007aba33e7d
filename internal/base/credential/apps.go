package credential

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/wire"
)

// These bound Apps, so that the list fits one message and one write.
const (
	maxApps         = 1000 // revoked ones included
	maxAppResources = 4096 // of all applications together
)

// SharedToken is the name of the entry in Apps that stands for the cluster's shared token. The
// entry has no key, and says only whether that token is turned off.
const SharedToken = "*"

// An App is what the nodes know of an application that has a token of its own. It travels as
// JSON between versions, under the names of its fields.
type App struct {
	Name string
	// Issued is when the token was made or revoked, and Changed is when the entry last changed in any
	// way. They are in milliseconds since 1970, raised if need be to follow the entry before.
	Issued, Changed int64
	Revoked         bool
	Resources       []string
	// Key is the hash of the token, so a node's store holds nothing that the HTTP API would take.
	Key []byte
	// Salt is a secret that the application does not have.
	Salt []byte
}

// May reports whether the application may use a resource. A nil App, which stands for any other
// credential, may use them all.
func (a *App) May(resource string) bool { return a == nil || slices.Contains(a.Resources, resource) }

// TopicResources marks the out-of-band message in which a node tells an application its Resources,
// between commas. They may include some that the nodes do not have, and that it keeps itself.
const TopicResources = "allowed"

// compare orders two entries of one name. A revocation outranks every change to the token that it
// revokes, even a later one. Any other difference is settled in a way that every node agrees on.
func (a App) compare(b App) int {
	revoked := func(a App) int {
		if a.Revoked {
			return 1
		}
		return 0
	}
	return cmp.Or(cmp.Compare(a.Issued, b.Issued), revoked(a)-revoked(b), cmp.Compare(a.Changed, b.Changed),
		bytes.Compare(a.Key, b.Key), bytes.Compare(a.Salt, b.Salt), slices.Compare(a.Resources, b.Resources))
}

// Apps holds one entry for each name, in the order of the names. It is never modified in place.
//
// The nodes need no consensus on it. Each keeps the latest entry that it has seen of each name, and
// a revoked entry is never deleted, so an old copy cannot bring a token back.
type Apps []App

// Find returns the entry of a name, or nil.
func (apps Apps) Find(name string) *App {
	if i, found := apps.search(name); found {
		return &apps[i]
	}
	return nil
}

func (apps Apps) search(name string) (int, bool) {
	return slices.BinarySearchFunc(apps, name, func(a App, name string) int { return strings.Compare(a.Name, name) })
}

// Merge returns the latest entries of both lists, and those of others that were news.
func (apps Apps) Merge(others []App) (merged Apps, news []App) {
	merged = slices.Clone(apps)
	for _, other := range others {
		switch i, found := merged.search(other.Name); {
		case !found:
			merged = slices.Insert(merged, i, other)
		case merged[i].compare(other) < 0:
			merged[i] = other
		default:
			continue
		}
		news = append(news, other)
	}
	return merged, news
}

// Holds reports whether the list has exactly this entry.
func (apps Apps) Holds(entry App) bool {
	found := apps.Find(entry.Name)
	return found != nil && found.compare(entry) == 0
}

// CheckRoom refuses an entry that would take the list over a limit, or that the nodes could not
// tell from another application.
func (apps Apps) CheckRoom(entry App) error {
	if entry.Revoked || entry.Name == SharedToken {
		return nil
	}
	names, resources := 1, len(entry.Resources)
	for _, a := range apps {
		if a.Name == entry.Name {
			continue
		}
		if markOf(a.Name) == markOf(entry.Name) {
			return fmt.Errorf("the names %s and %s have the same hash; choose another", entry.Name, a.Name)
		}
		names++
		resources += len(a.Resources)
	}
	if names > maxApps {
		return fmt.Errorf("the cluster is at its limit of %d applications' names, revoked ones included; use a revoked name again", maxApps)
	}
	if resources > maxAppResources {
		return fmt.Errorf("the applications together may list at most %d resources", maxAppResources)
	}
	return nil
}

// SharedOff reports whether the shared token has been turned off.
func (apps Apps) SharedOff() bool {
	entry := apps.Find(SharedToken)
	return entry != nil && entry.Revoked
}

var appTokenPattern = regexp.MustCompile(`^pcapp_([A-Za-z0-9_-]{1,63})_[0-9a-f]{64}$`)

// NewAppToken returns a new token for the named application.
func NewAppToken(name string) string {
	secret := make([]byte, sha256.Size)
	rand.Read(secret)
	return "pcapp_" + name + "_" + hex.EncodeToString(secret)
}

// ReadAppToken returns the name in an application's own token, and the token's App.Key. The name
// is empty for any other token.
func ReadAppToken(token []byte) (name string, key []byte) {
	match := appTokenPattern.FindSubmatch(token)
	if match == nil {
		return "", nil
	}
	sum := sha256.Sum256(token)
	return string(match[1]), sum[:]
}

// An application's processes put a hash of its name in the top bits of their incarnations, and a
// node admits no others. So a transaction's id says which application began it, even before any
// node has heard of the transaction.
const (
	markShift = 40
	markMask  = ^wire.Incarnation(1<<markShift - 1)
)

func markOf(name string) wire.Incarnation {
	sum := sha256.Sum256([]byte("paxoscommit application " + name))
	return wire.Incarnation(binary.BigEndian.Uint64(sum[:])) & markMask
}

// Owns reports whether an incarnation is one of the application's.
func (a *App) Owns(id wire.Incarnation) bool { return id&markMask == markOf(a.Name) }

// Mark makes a random incarnation one that the nodes admit from this identity.
func (id Identity) Mark(random wire.Incarnation) wire.Incarnation {
	name, _ := ReadAppToken(id.Current().Key(id.Role))
	if name == "" {
		return random
	}
	return markOf(name) | random&^markMask
}
