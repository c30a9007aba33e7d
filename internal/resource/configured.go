package resource

import (
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/rm"
)

// OpenConfigured resolves r and opens it with Open or OpenSQL. An error says
// where r was written.
func OpenConfigured[T any](r config.Resource, open func(name, url string) (T, error)) (opened T, err error) {
	url, err := r.URL()
	if err != nil {
		return opened, err
	}
	if opened, err = open(r.Name, url); err != nil {
		return opened, r.Wrap(err)
	}
	return opened, nil
}

// OpenAll opens a node's resources, or none. CloseAll closes them.
func OpenAll(configured []config.Resource) (map[string]rm.Resource, error) {
	resources := map[string]rm.Resource{}
	for _, r := range configured {
		opened, err := OpenConfigured(r, Open)
		if err != nil {
			CloseAll(resources)
			return nil, err
		}
		resources[r.Name] = opened
	}
	return resources, nil
}

// CloseAll closes what OpenAll opened.
func CloseAll(resources map[string]rm.Resource) {
	var closing sync.WaitGroup
	for _, r := range resources {
		closing.Go(func() { r.Close() })
	}
	closeSoon(closing.Wait)
}

// closeTimeout keeps a database that does not answer from delaying a process's exit.
const closeTimeout = time.Second

// closeSoon runs closeAll, and waits for it for at most closeTimeout.
func closeSoon(closeAll func()) {
	closed := make(chan struct{})
	go func() {
		closeAll()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
	}
}
