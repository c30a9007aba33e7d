package nodeinfo

import (
	"context"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/resource"
	"github.com/paxoscommit/paxoscommit/rm"
)

// TopicHealthCheck is the topic of the empty wire.Aside that asks a node for a HealthCheck,
// and of the answer.
const TopicHealthCheck = "checkup"

// ExamineTimeout bounds the examination of one machine.
const ExamineTimeout = 5 * time.Second

// A HealthCheck is what one machine finds when it examines itself.
type HealthCheck struct {
	Resources map[string]resource.Examination `json:"Resources"`
	Disk      Disk                            `json:"Disk"` // zero unless the machine is a node's

	Exposed []string `json:"Exposed"` // files of secrets that every user can read
	Fault   string   `json:"Fault"`   // what is wrong with the files of its credentials
	// Expiry is when the machine's certificate stops working, and AuthorityExpiry is when
	// that certificate's CA does. They are zero without TLS.
	Expiry          time.Time `json:"Expiry"`
	AuthorityExpiry time.Time `json:"AuthorityExpiry"`

	// The rest is set only by a node. FileFault is why its file is not in force, and NeedRestart
	// names the keys that have changed there and are read only at a start.
	FileFault   string     `json:"FileFault,omitempty"`
	NeedRestart []string   `json:"NeedRestart,omitempty"`
	Retiring    []Retiring `json:"Retiring,omitempty"`
	Peers       []Peer     `json:"Peers,omitempty"`
}

// A Peer is how another member looks from a node.
type Peer struct {
	Name        string `json:"Name"`
	Connected   bool   `json:"Connected"` // whichever of the two has dialed
	Gossips     bool   `json:"Gossips"`
	Unreachable string `json:"Unreachable,omitempty"` // why this node cannot dial it
}

// A Retiring is a URL that has left a node's file, and that the node still sweeps.
type Retiring struct {
	Resource string `json:"Resource"`
	Removed  bool   `json:"Removed"` // the resource has gone, and not only this URL of it
	Why      string `json:"Why"`
	Error    string `json:"Error"` // of its last listing
}

// Examine looks at this machine's credentials and resources, for at most ExamineTimeout.
// It leaves Disk for a node to fill in.
func Examine(ctx context.Context, keys *credential.Keyring, resources map[string]rm.Resource) HealthCheck {
	ctx, cancel := context.WithTimeout(ctx, ExamineTimeout)
	defer cancel()
	c := HealthCheck{Resources: map[string]resource.Examination{}, Exposed: keys.Exposed()}
	set := keys.Current()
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
