package httpapi

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"sync"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/base/wait"
	"github.com/paxoscommit/paxoscommit/internal/core/httpcaller"
)

// A caller shows that it is alive by sending one heartbeat after another to any one node, whose
// gateway tells all the nodes. They take its silence for a freeze. The gateway also tells them
// when the heartbeat's connection closes, which is how a kill is noticed at once.

const (
	heartbeatPattern = "POST /v1/callers/{caller}/heartbeat"
	// heartbeatHold is how long a reply stays open. A proxy passes a caller's hang-up on only
	// during a request, so there must always be one.
	heartbeatHold = 500 * time.Millisecond
	// hangUpGrace lets a live caller replace a connection that something else has closed.
	hangUpGrace = 100 * time.Millisecond
	// lastHeartbeatLasts is longer than the nodes believe a sighting.
	lastHeartbeatLasts = 3 * time.Second
	maxCallers         = 4096
)

var callerName = regexp.MustCompile(`^[A-Za-z0-9_-]{16,64}$`)

func parseCaller(r *http.Request, name string) (httpcaller.Caller, error) {
	if !callerName.MatchString(name) {
		return 0, badRequest("a caller's name is 16 to 64 random letters, digits, _ and -, not %.80q", name)
	}
	return callerOf(r, name), nil
}

// A heartbeat is one request's.
type heartbeat struct {
	superseded chan struct{} // closed by the same caller's next
}

// heartbeats holds each caller's latest heartbeat.
type heartbeats struct {
	mu     sync.Mutex // also keeps one caller's sightings in order
	latest map[httpcaller.Caller]*heartbeat
}

func (g *Gateway) serveHeartbeat(w http.ResponseWriter, r *http.Request) {
	caller, beat, err := g.takeHeartbeat(w, r)
	if err != nil {
		Fail(w, err)
		return
	}
	setHeaders(w, "application/json")
	_ = http.NewResponseController(w).Flush() // if the connection has closed, the context ends
	hungUp := transport.HungUp(r)
	select {
	case <-time.After(heartbeatHold):
		fmt.Fprintln(w, "{}")
	case <-r.Context().Done():
		hungUp = r.Context().Done()
	}
	go g.watchCaller(caller, beat, hungUp)
}

func (g *Gateway) takeHeartbeat(w http.ResponseWriter, r *http.Request) (httpcaller.Caller, *heartbeat, error) {
	r, err := g.authenticate(r)
	if err != nil {
		return 0, nil, err
	}
	caller, err := parseCaller(r, r.PathValue("caller"))
	if err != nil {
		return 0, nil, err
	}
	// The server watches for a hang-up only once the body has been read.
	r.Body = http.MaxBytesReader(w, r.Body, maxBody)
	if err := decode(r, &struct{}{}); err != nil {
		return 0, nil, err
	}
	h := &g.heartbeats
	h.mu.Lock()
	defer h.mu.Unlock()
	if earlier := h.latest[caller]; earlier != nil {
		close(earlier.superseded)
		delete(h.latest, caller)
	}
	if len(h.latest) == maxCallers {
		return 0, nil, fmt.Errorf("this node is at its limit of %d callers that send heartbeats", maxCallers)
	}
	// A refusal moves the caller to another node, while there is still time. The sighting is sent
	// all the same, in case the nodes are only slow.
	if !g.agent.TellNodes(httpcaller.Sighting{Caller: caller}.Note()) {
		return 0, nil, errors.New("this node has not heard from a majority lately, so send the heartbeats to another")
	}
	beat := &heartbeat{make(chan struct{})}
	h.latest[caller] = beat
	return caller, beat, nil
}

// watchCaller waits for the caller's next heartbeat, and tells the nodes if it hangs up instead.
// A node that is stopping closes every connection, which says nothing of the callers.
func (g *Gateway) watchCaller(caller httpcaller.Caller, beat *heartbeat, hungUp <-chan struct{}) {
	dead := false
	select {
	case <-beat.superseded:
		return
	case <-hungUp:
		dead = wait.Sleep(g.life, hangUpGrace) == nil
	case <-time.After(lastHeartbeatLasts):
	case <-g.life.Done():
	}
	h := &g.heartbeats
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.latest[caller] != beat {
		return
	}
	delete(h.latest, caller)
	if dead {
		g.agent.TellNodes(httpcaller.Sighting{Caller: caller, HungUp: true}.Note())
	}
}
