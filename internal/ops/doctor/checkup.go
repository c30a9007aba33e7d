package doctor

import (
	"context"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
)

// Topic is that of the empty wire.Aside that asks a node for its Checkup, and of the answer.
const Topic = "checkup"

// Patience bounds the examination of one machine.
const Patience = 5 * time.Second

// A Checkup is what one machine finds when it examines itself. It travels as JSON
// between different versions: add fields, and rename none.
type Checkup struct {
	Resources map[string]resource.Examination
	Disk      Disk // of a node's store

	Exposed []string // files of secrets that every user can read
	Fault   string   // in its credentials' files
	// When its certificate stops working, and when that one's CA does. They are zero without TLS.
	Expiry, AuthorityExpiry time.Time
}

// Examine looks at this machine's credentials and resources, for at most Patience.
func Examine(ctx context.Context, keys *credential.Keyring, resources map[string]rm.Resource) Checkup {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	c, set := Checkup{Resources: map[string]resource.Examination{}, Exposed: keys.Exposed()}, keys.Current()
	if set.Err != nil {
		c.Fault = set.Err.Error()
	}
	if set.Certs != nil {
		c.Expiry, c.AuthorityExpiry = set.Certs.Expiry(), set.Certs.AuthorityExpiry()
	}
	var mu sync.Mutex
	var examining sync.WaitGroup
	for name, r := range resources {
		examining.Go(func() {
			e := resource.Examine(ctx, r)
			mu.Lock()
			defer mu.Unlock()
			c.Resources[name] = e
		})
	}
	examining.Wait()
	return c
}
