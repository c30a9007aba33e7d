package gossip

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/hashicorp/memberlist"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
)

// followKeys installs the nodes' keys whenever they change, until the gossip is closed.
func (g *Gossip) followKeys(ring *memberlist.Keyring) {
	var installed *credential.Set
	for wait.Sleep(g.life, credential.RereadEvery/2) == nil {
		if set := g.cfg.Keys.Current(); set != installed {
			if err := install(ring, set); err != nil {
				g.cfg.Log.Error("gossip: cannot change the keys", "error", err)
			}
			installed = set
		}
	}
}

// install makes ring encrypt with the nodes' key, and decrypt with each accepted one.
func install(ring *memberlist.Keyring, set *credential.Set) (err error) {
	secrets := set.Accepted(credential.Node)
	if len(secrets) == 0 {
		return errors.New("there is no node key") // memberlist would go on in plain text
	}
	// UseKey moves a key to the front of the ring, and the front key encrypts. Going backwards
	// therefore leaves the current key, which is the first secret, in front.
	wanted := map[string]bool{}
	for _, secret := range slices.Backward(secrets) {
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte("paxoscommit gossip"))
		key := mac.Sum(nil)
		wanted[string(key)] = true
		err = errors.Join(err, ring.AddKey(key), ring.UseKey(key))
	}
	// The withdrawn keys are left at the end of the ring, and are removed last first. Removing
	// a key from the middle would shift the others while memberlist is reading them.
	for _, key := range slices.Backward(ring.GetKeys()[len(wanted):]) {
		err = errors.Join(err, ring.RemoveKey(key))
	}
	return err
}
