package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
	"github.com/paxoscommit/paxoscommit/internal/resource/pgurl"
)

const (
	// searchEvery is how often a new connection is made to each address. Nothing else shows
	// that a name, a virtual IP or a proxy has moved while the old primary keeps answering.
	searchEvery = 3 * time.Second
	// searchGrace is how long the first primary to answer waits for a newer one.
	searchGrace = 500 * time.Millisecond
)

var errClosed = errors.New("the resource is closed")

// A finder keeps a resource connected to the newest primary that its URL leads to.
type finder struct {
	config *pgxpool.Config
	life   context.Context // ends when the finder is closed
	stop   context.CancelFunc
	tasks  sync.WaitGroup
	wal    walAccess
	guard  *wrongport.Guard

	mu         sync.Mutex
	watching   bool
	current    *primary      // nil if none is known
	found      chan struct{} // closed once current is set
	urgent     *search       // the search that callers are waiting for, while current is nil
	superseded string        // the address of a superseded primary that answered the last search
}

// A search asks every address once.
type search struct {
	done chan struct{}
	err  error // why it found no primary; it is set before done is closed
}

func newFinder(config *pgxpool.Config) *finder {
	f := &finder{config: config, guard: pgurl.NewGuard(&config.ConnConfig.Config), found: make(chan struct{})}
	f.life, f.stop = context.WithCancel(context.Background())
	return f
}

func (f *finder) close() {
	f.mu.Lock()
	f.stop()
	f.retire()
	f.mu.Unlock()
	f.tasks.Wait()
}

// primary returns the server to use, and looks for one if none is known.
func (f *finder) primary(ctx context.Context) (*primary, error) {
	for {
		p, s, found := f.primaryOrSearch()
		if p != nil {
			return p, nil
		}
		if s == nil {
			return nil, errClosed
		}
		select {
		case <-found:
		case <-s.done:
			if s.err != nil {
				return nil, s.err
			}
		case <-ctx.Done():
			return nil, fmt.Errorf("no primary has answered; is the server frozen or cut off, or the port not PostgreSQL's? %w", ctx.Err())
		}
	}
}

func (f *finder) primaryOrSearch() (*primary, *search, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.current != nil || f.life.Err() != nil {
		return f.current, nil, nil
	}
	if !f.watching {
		f.watching = true
		f.tasks.Go(f.watch)
	}
	if f.urgent == nil {
		s := &search{done: make(chan struct{})}
		f.urgent = s
		f.tasks.Go(func() {
			s.err = f.guard.Connect(f.life, f.search)
			f.mu.Lock()
			defer f.mu.Unlock()
			if f.urgent == s {
				f.urgent = nil
			}
			close(s.done)
		})
	}
	return nil, f.urgent, f.found
}

// watch starts a search at every tick. Searches may overlap, so that a host that hangs does
// not delay the next one. The connect timeout bounds how many run at once.
func (f *finder) watch() {
	ticker := time.NewTicker(searchEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			// The error can be dropped: a caller that lacks a primary starts its own search.
			f.tasks.Go(func() { _ = f.search(f.life) })
		case <-f.life.Done():
			return
		}
	}
}

// search asks all addresses side by side. It returns an error if none is a primary.
func (f *finder) search(ctx context.Context) error {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, f.config.ConnConfig.ConnectTimeout)
	defer cancel()
	answers := probeAll(ctx, &f.config.ConnConfig.Config, &f.wal)
	var (
		primaries []foundPrimary
		failures  []error
		grace     <-chan time.Time
	)
	for {
		select {
		case a, more := <-answers:
			switch {
			case !more && len(primaries) == 0:
				return errors.Join(failures...)
			case !more:
				return f.choose(primaries, began, true)
			case a.err != nil:
				failures = append(failures, a.err)
			default:
				primaries = append(primaries, a.foundPrimary)
				grace = time.After(searchGrace)
			}
		case <-grace:
			_ = f.choose(primaries, began, false) // the last choose of the search reports any error
		}
	}
}

// choose moves to the best of the primaries that a search has found, if there is a reason to.
// complete says that no more will answer.
func (f *finder) choose(primaries []foundPrimary, began time.Time, complete bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.life.Err() != nil {
		return errClosed
	}
	inUse := f.current
	best := newest(primaries, inUse)
	f.superseded = ""
	if i := slices.IndexFunc(primaries, func(s foundPrimary) bool { return best.supersedes(s.identity) }); i >= 0 {
		f.superseded = primaries[i].address.String()
	}
	if inUse != nil && !best.supersedes(inUse.identity) {
		// Nothing newer has answered. The primary in use is then given up only if a complete
		// search, which began after it was chosen, missed it, and best is not older than it.
		missed := complete && !inUse.chosen.After(began) && !slices.Contains(primaries, inUse.foundPrimary)
		if !missed || inUse.supersedes(best.identity) {
			return nil
		}
	}
	config := f.config.Copy()
	best.address.confine(&config.ConnConfig.Config)
	pool, err := pgxpool.NewWithConfig(f.life, config)
	if err != nil {
		return err
	}
	if inUse != nil && inUse.identity != best.identity {
		inUse.replace()
	}
	f.retire()
	p := &primary{foundPrimary: best, chosen: time.Now(), pool: pool, finder: f}
	p.life, p.replace = context.WithCancel(f.life)
	f.current = p
	f.urgent = nil
	close(f.found)
	return nil
}

// newest returns the primary with the highest timeline. Timelines compare only within one
// database, so it keeps to the database in use if that has answered, and otherwise to the
// database of the first host in the URL.
func newest(primaries []foundPrimary, inUse *primary) foundPrimary {
	best := slices.MinFunc(primaries, func(a, b foundPrimary) int { return a.address.rank - b.address.rank })
	for _, s := range primaries {
		backInUse := inUse != nil && s.database == inUse.database && best.database != inUse.database
		if backInUse || s.supersedes(best.identity) {
			best = s
		}
	}
	return best
}

func (f *finder) supersededHost() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.superseded
}

// forget makes the next call search again, unless p has been replaced already.
func (f *finder) forget(p *primary) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.current == p {
		f.retire()
	}
}

// retire closes the connections of the current primary as their calls end. It needs the lock.
func (f *finder) retire() {
	if p := f.current; p != nil {
		f.current = nil
		f.found = make(chan struct{})
		f.tasks.Go(func() {
			p.pool.Close()
			p.replace()
		})
	}
}
