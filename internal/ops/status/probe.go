package status

import (
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

const (
	// probesTimeout bounds the whole of Probe. It leaves time to fetch the result of a probe
	// that has timed out.
	probesTimeout = nodeinfo.ProbeTimeout + 500*time.Millisecond
	// A node whose probes are under way is asked again after pauses that double between these.
	firstPause = 10 * time.Millisecond
	lastPause  = 160 * time.Millisecond
)

// Probe is Inquire with a question that has each node probe its disk and its resources. It
// waits for results that were at most maxAge old when it began, which must not be less than
// nodeinfo.ProbePause. It takes at most three seconds.
func Probe(ctx context.Context, f *config.File, q nodeinfo.Question, maxAge time.Duration) Survey {
	began := time.Now()
	q.Probe = true
	question := Encode(q)
	answers := Inquire(ctx, f, question).Answers

	ctx, cancel := context.WithDeadline(ctx, began.Add(probesTimeout))
	defer cancel()
	var asking sync.WaitGroup
	for _, a := range answers {
		asking.Go(func() {
			for pause := firstPause; a.Info != nil && a.Info.AwaitsProbes(maxAge+a.Asked.Sub(began)); pause = min(2*pause, lastPause) {
				if wait.Sleep(ctx, pause) != nil {
					return
				}
				// The earlier answer stands unless there is a whole new one.
				again := Answer{At: a.At}
				again.ask(ctx, f.Keys.Tool(), []wire.Message{question})
				if again.Err == nil && again.Info != nil {
					*a = again
				}
			}
		})
	}
	asking.Wait()
	return newSurvey(answers)
}

// Encode returns the message that carries a question.
func Encode(q nodeinfo.Question) wire.Aside {
	body, _ := json.Marshal(q) // it holds only numbers, so this cannot fail
	return wire.Aside{Topic: nodeinfo.TopicInspect, Body: body}
}

// decode returns nil unless the message answers a nodeinfo.Question.
func decode(m wire.Aside) *nodeinfo.Reply {
	reply := new(nodeinfo.Reply)
	if m.Topic != nodeinfo.TopicInspect || json.Unmarshal(m.Body, reply) != nil {
		return nil
	}
	return reply
}
