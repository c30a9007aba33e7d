// Package crashpoint lets a node kill itself at a named point, so that chaos
// tests hit the moments around a sync or a send that random kills seldom do.
package crashpoint

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
)

// A Point is a place in a node's work.
type Point string

// The points.
const (
	BeforeSync   Point = "before-sync"   // requests are taken, and nothing is written
	AfterSync    Point = "after-sync"    // they are on disk, and no reply is sent
	AfterSend    Point = "after-send"    // the replies are handed to their connections
	AfterPhase1a Point = "after-phase1a" // a leader has its first promise from a peer
	AfterPhase2a Point = "after-phase2a" // a leader has its first acceptance from a peer
	AfterDecide  Point = "after-decide"  // a leader knows the outcome, and has told nobody
	AfterFinish  Point = "after-finish"  // a resource has acknowledged an outcome
)

// AfterVotes is where a gateway knows an HTTP caller's outcome, and has applied nothing.
const AfterVotes Point = "after-votes"

// Points lists the points that any transaction can bring a node to.
var Points = []Point{BeforeSync, AfterSync, AfterSend, AfterPhase1a, AfterPhase2a, AfterDecide, AfterFinish}

var (
	armed Point
	left  atomic.Int64 // how many more times the armed point is to be reached
)

// Arm takes POINT or POINT:N, and has the process killed when it reaches the
// point for the first or the Nth time. Call it before the node starts.
func Arm(spec string) error {
	name, count, counted := strings.Cut(spec, ":")
	if all := append(slices.Clip(Points), AfterVotes); !slices.Contains(all, Point(name)) {
		return fmt.Errorf("no crash point is named %q: there are %v", name, all)
	}
	n, err := strconv.ParseInt(count, 10, 64)
	if !counted {
		n = 1
	} else if err != nil || n < 1 {
		return fmt.Errorf("crash point %q: the count must be a positive number", spec)
	}
	armed = Point(name)
	left.Store(n)
	return nil
}

// Reach kills the process with SIGKILL if p is armed and its count has run out.
func Reach(p Point) {
	if p == armed && left.Add(-1) <= 0 {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL) // cannot fail for our own id
		select {}                                      // the signal is not instant, and nothing after the point may run
	}
}
