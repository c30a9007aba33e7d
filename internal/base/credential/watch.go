package credential

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"os"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

const (
	// ExpiryNotice is how long before a certificate expires to warn of it.
	ExpiryNotice = 30 * 24 * time.Hour
	remindEvery  = 24 * time.Hour
)

// Watch logs each change to the files, each fault in them, and a certificate that
// is about to expire, until ctx ends.
func (k *Keyring) Watch(ctx context.Context, log *slog.Logger) {
	for _, path := range k.Exposed() {
		log.Warn("every user of this machine can read a credential; chmod 600 it", "file", path)
	}
	var reminded time.Time
	for seen := k.Current(); ctx.Err() == nil; {
		switch set := k.Current(); {
		case set == seen:
		case set.Err != nil:
			seen = set
			log.Error("a credential's file is faulty, so its last good content stays in force", "error", set.Err)
		default:
			if changed := k.files.changed(seen, set); len(changed) > 0 || seen.Err != nil {
				log.Info("the credentials have changed", "files", changed)
			}
			seen = set
		}
		if c := seen.Certs; c != nil && time.Until(c.Expiry()) < ExpiryNotice && time.Since(reminded) > remindEvery {
			reminded = time.Now()
			log.Warn("the certificate or its CA is expiring; see `pcnode rotate --help`", "expiry", c.Expiry())
		}
		_ = wait.Sleep(ctx, RereadEvery) // the loop's condition checks ctx
	}
}

// changed returns the files whose content differs between two Sets.
func (f Files) changed(old, now *Set) (paths []string) {
	a, b := old.Digest(), now.Digest()
	for _, file := range []struct{ path, before, after string }{
		{f.TokenFile, a.Keys[Application], b.Keys[Application]},
		{f.AdminKeyFile, a.Keys[Admin], b.Keys[Admin]},
		{f.NodeKeyFile, a.Keys[Node], b.Keys[Node]},
		{f.CAFile, a.Roots, b.Roots},
		{f.CertFile, a.Cert, b.Cert},
	} {
		if file.before != file.after {
			paths = append(paths, file.path)
		}
	}
	return paths
}

// Exposed returns the files of secrets that every user may read.
func (k *Keyring) Exposed() (paths []string) {
	f := k.files
	for _, path := range []string{f.TokenFile, f.AdminKeyFile, f.NodeKeyFile, cmp.Or(f.KeyFile, f.CertFile)} {
		if info, err := os.Stat(path); err == nil && info.Mode()&0o004 != 0 {
			paths = append(paths, path)
		}
	}
	return paths
}

// A Digest tells whether two Sets hold the same credentials, without revealing them. It
// travels as JSON between versions, under the names of its fields.
type Digest struct {
	Keys        map[Role]string
	Roots, Cert string
}

// Digest returns the Set's digest. It covers the order of the keys, and so which one is in use.
func (s *Set) Digest() Digest {
	sum := func(data []byte) string {
		hash := sha256.Sum256(append([]byte("paxoscommit digest"), data...))
		return hex.EncodeToString(hash[:])
	}
	d := Digest{Keys: map[Role]string{}}
	for role, keys := range s.keys {
		d.Keys[role] = sum(bytes.Join(keys, []byte("\n")))
	}
	if s.Certs != nil {
		d.Roots, d.Cert = sum([]byte(encode(s.Certs.authorities...))), sum(s.Certs.chain[0].Raw)
	}
	return d
}
