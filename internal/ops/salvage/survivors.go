package salvage

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
	"github.com/paxoscommit/paxoscommit/internal/core/salvage"
	"github.com/paxoscommit/paxoscommit/internal/core/sweep"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/internal/ops/status"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// recordsTimeout is how long a survivor gets for one page. An older release never answers.
	recordsTimeout = 5 * time.Second
	// maxOpen is more open records than a node can have.
	maxOpen = 4 * limit.Open
)

// A MajorityError is the refusal to salvage a cluster that can decide for itself.
type MajorityError struct {
	Answered []string
	Members  int
}

func (e MajorityError) Error() string {
	return fmt.Sprintf("a majority of the members answers (%s, of %d), so the nodes can decide by themselves", strings.Join(e.Answered, ", "), e.Members)
}

// A cluster is what is left of one.
type cluster struct {
	file      *config.File
	survey    status.Survey
	survivors []*survivor
	// aheadMs is how far the survivors' latest clock is ahead of this machine's, if it is.
	aheadMs int64
}

// A survivor is a store of the cluster that has answered. It may be in any epoch, and no member.
type survivor struct {
	*status.Answer
	err error // why it has not given all of its records
}

func findSurvivors(ctx context.Context, f *config.File) (*cluster, error) {
	began := time.Now()
	c := &cluster{file: f, survey: status.Inquire(ctx, f, question(nodeinfo.RecordsRequest{}))}
	if err := c.requireMinority(); err != nil {
		return nil, err
	}
	for _, a := range c.survey.Answers {
		if a.Err == nil && a.Welcome.Membership.Cluster == c.survey.Members.Cluster && c.survivor(a.Welcome.Node.Store) == nil {
			c.survivors = append(c.survivors, &survivor{Answer: a})
			c.aheadMs = max(c.aheadMs, a.Welcome.WallMs-began.UnixMilli())
		}
	}
	return c, nil
}

// requireMinority counts the stores of the latest membership that answer, whether to this command
// or to a node that does. So a file that lacks some members, or a firewall, hides no majority.
func (c *cluster) requireMinority() error {
	var running []wire.StoreID
	for _, a := range c.survey.Answers {
		// A node that has given its welcome is there, even if it is too busy to say more.
		running = append(running, a.Welcome.Node.Store)
		if page := new(nodeinfo.Records); json.Unmarshal(a.Reply, page) == nil {
			running = append(running, page.InTouch...)
		}
	}
	members := c.survey.Members.Nodes
	var answered ballot.Set
	var names []string
	for position, m := range members {
		if slices.Contains(running, m.Store) {
			answered = answered.With(ballot.Acceptor(position))
			names = append(names, textutil.Printable(m.Name))
		}
	}
	if answered.IsMajority(len(members)) {
		return MajorityError{names, len(members)}
	}
	return nil
}

func question(request nodeinfo.RecordsRequest) wire.Aside {
	body, _ := json.Marshal(request) // it holds only numbers, so this cannot fail
	return wire.Aside{Topic: nodeinfo.TopicSalvage, Body: body}
}

// identified reports whether any node has said which cluster this is. Its files do not.
func (c *cluster) identified() bool { return c.survey.Members.Epoch != 0 }

func (c *cluster) survivor(store wire.StoreID) *survivor {
	if i := slices.IndexFunc(c.survivors, func(s *survivor) bool { return s.Welcome.Node.Store == store }); i >= 0 {
		return c.survivors[i]
	}
	return nil
}

// latestTerm returns the highest term in which a survivor has listed a resource's database.
func (c *cluster) latestTerm(resource string, database wire.StoreID) (term uint64) {
	for _, s := range c.survivors {
		term = max(term, sweep.AnnouncedTerm(s.Welcome.Resources, resource, database))
	}
	return term
}

// hear gathers each survivor's open records, and its records of the listed transactions. What one
// has said before it fails is true all the same.
func (c *cluster) hear(ctx context.Context, listed []wire.TxID) []salvage.Survivor {
	heard := make([]salvage.Survivor, len(c.survivors))
	var hearing sync.WaitGroup
	for i, s := range c.survivors {
		heard[i] = salvage.Survivor{Name: textutil.Printable(s.Welcome.Node.Name), FenceMs: s.Status.SealMs, Records: make(map[wire.TxID]salvage.Record)}
		hearing.Go(func() { s.err = c.fetchAll(ctx, s, listed, heard[i].Records) })
	}
	hearing.Wait()
	return heard
}

func (c *cluster) fetchAll(ctx context.Context, s *survivor, listed []wire.TxID, into map[wire.TxID]salvage.Record) error {
	var open nodeinfo.RecordsRequest
	for fetched := 0; fetched < maxOpen; {
		page, err := c.fetch(ctx, s, open, into)
		if err != nil {
			return err
		}
		if len(page) == 0 {
			break
		}
		open.After = page[len(page)-1].Tx
		fetched += len(page)
	}
	for len(listed) > 0 {
		asked := listed[:min(len(listed), nodeinfo.MaxRecords)]
		page, err := c.fetch(ctx, s, nodeinfo.RecordsRequest{Txs: asked}, into)
		if err != nil {
			return err
		}
		if len(page) == 0 || len(page) > len(asked) {
			return fmt.Errorf("it has answered a request for %d records with %d", len(asked), len(page))
		}
		listed = listed[len(page):]
	}
	return nil
}

// fetch asks for one page of records, and adds them to the others.
func (c *cluster) fetch(ctx context.Context, s *survivor, request nodeinfo.RecordsRequest, into map[wire.TxID]salvage.Record) ([]salvage.Record, error) {
	ctx, cancel := context.WithTimeout(ctx, recordsTimeout)
	defer cancel()
	var answer wire.Aside
	welcome, err := status.Exchange(ctx, s.At.Address, c.file.Keys.Tool(), wire.Hello{}, question(request), func(m wire.Message) bool {
		answer, _ = m.(wire.Aside)
		return answer.Topic == nodeinfo.TopicSalvage
	})
	if err != nil {
		return nil, fmt.Errorf("it has not given its records; if it runs an older release, start it with this one: %w", err)
	}
	if welcome.Node.Store != s.Welcome.Node.Store {
		return nil, errors.New("another store now answers at its address")
	}
	var page nodeinfo.Records
	if err := json.Unmarshal(answer.Body, &page); err != nil {
		return nil, fmt.Errorf("its records cannot be read: %w", err)
	}
	for _, rec := range page.Records {
		if rec.Tx.Cluster != c.survey.Members.Cluster || rec.Known.Outcome > wire.Aborted {
			return nil, fmt.Errorf("its record of %v makes no sense", rec.Tx)
		}
		into[rec.Tx] = rec
	}
	return page.Records, nil
}
