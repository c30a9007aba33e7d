package wire

import (
	"math"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

// Hello opens a connection to a node.
type Hello struct {
	Node      Node        // set by a node
	Initiator Incarnation // set by whoever runs transactions
}

// Welcome answers Hello.
type Welcome struct {
	Node       Node
	Membership Membership // zero until the node knows of a cluster
	Serving    bool       // it is a member, and takes votes
	WallMs     int64
	Resources  []Resource
}

// A Resource is one whose branches a node can finish.
type Resource struct {
	Name  string
	Store StoreID // the database's identity in the last listing; zero if there has been none
	Term  uint64  // the highest in which the node has listed that database
	Role  string  // the database role that the node finishes branches as, where that matters
}

// Resources replaces those of the sender's Welcome.
type Resources struct {
	Resources []Resource
}

// Heartbeat shows that its sender is alive, and asks for a Pulse.
type Heartbeat struct {
	Sent time.Duration // on the sender's own monotonic clock
}

// Pulse answers a Heartbeat.
type Pulse struct {
	Sent     time.Duration // echoed
	WallMs   int64         // the node's wall clock, or its fence if that is later
	Refusing Refusal       // why it would refuse a new transaction, or zero
}

// Suspect says that the sender cannot see an initiator, and asks for a Sighting.
type Suspect struct {
	Initiator Incarnation
}

// Sighting answers Suspect.
type Sighting struct {
	Initiator Incarnation
	Alive     bool
}

// StatusRequest asks a node for its Status.
type StatusRequest struct{}

// Status is what one node knows of the cluster's health.
type Status struct {
	InDoubt   uint32 // transactions
	Resources []ResourceStatus
	Epoch     Epoch
	Whole     bool    // it has caught up: its state transfer into Epoch has ended
	Fresh     bool    // it has never been a member
	Open      uint32  // transactions in its memory
	Refusing  Refusal // as in Pulse
	SealMs    int64   // its fence, as in Progress
	FloorMs   int64   // the global watermark, as in Progress
	HorizonMs int64   // how far its own clock and retention would let it forget
}

// ResourceStatus is the result of a node's last sweep of a resource.
type ResourceStatus struct {
	Name      string
	Reachable bool
	Foreign   uint32 // prepared branches of other clusters, which the node leaves alone
	Store     StoreID
	Damaged   uint32 // branches found finished against their outcome since the node started
	Held      uint32 // cases that wait for an operator
}

func (m Hello) encode(w *pack.Writer) {
	begin(w, kindHello)
	writeNode(w, m.Node)
	w.Uint(uint64(m.Initiator))
}

func (m Welcome) encode(w *pack.Writer) {
	begin(w, kindWelcome)
	writeNode(w, m.Node)
	w.Array(membershipFields)
	writeMembership(w, m.Membership)
	w.Bool(m.Serving)
	w.Uint(uint64(m.WallMs))
	pack.WriteList(w, m.Resources, writeResource)
}

func readWelcome(r *pack.Reader, _ *memos) Message {
	node, extra := readNode(r), r.Struct(membershipFields)
	members := readMembership(r)
	r.Skip(extra)
	return Welcome{node, members, r.Bool(), readMs(r), readResources(r)}
}

func (m Resources) encode(w *pack.Writer) {
	begin(w, kindResources)
	pack.WriteList(w, m.Resources, writeResource)
}

func writeResource(w *pack.Writer, res Resource) {
	if res.Term == 0 && res.Role == "" {
		w.Array(2)
		w.String(res.Name)
		w.Uint(uint64(res.Store))
		return
	}
	w.Array(4)
	w.String(res.Name)
	w.Uint(uint64(res.Store))
	w.Uint(res.Term)
	w.String(res.Role)
}

func readResources(r *pack.Reader) []Resource {
	return pack.ReadList(r, limit.Resources, func(r *pack.Reader) Resource {
		extra := r.Struct(2)
		res := Resource{Name: readName(r), Store: readStore(r)}
		if extra >= 2 {
			res.Term, res.Role, extra = r.Uint(math.MaxUint64), r.String(limit.Role), extra-2
		}
		r.Skip(extra)
		return res
	})
}

func (m Heartbeat) encode(w *pack.Writer) {
	begin(w, kindHeartbeat)
	w.Int(int64(m.Sent))
}

func (m Pulse) encode(w *pack.Writer) {
	begin(w, kindPulse)
	w.Int(int64(m.Sent))
	w.Uint(uint64(m.WallMs))
	w.Uint(uint64(m.Refusing))
}

func (m Suspect) encode(w *pack.Writer) {
	begin(w, kindSuspect)
	w.Uint(uint64(m.Initiator))
}

func (m Sighting) encode(w *pack.Writer) {
	begin(w, kindSighting)
	w.Uint(uint64(m.Initiator))
	w.Bool(m.Alive)
}

func (StatusRequest) encode(w *pack.Writer) { begin(w, kindStatusRequest) }

func (m Status) encode(w *pack.Writer) {
	begin(w, kindStatus)
	w.Uint(uint64(m.InDoubt))
	pack.WriteList(w, m.Resources, func(w *pack.Writer, s ResourceStatus) {
		w.Array(5 + int(min(s.Held, 1)))
		w.String(s.Name)
		w.Bool(s.Reachable)
		w.Uint(uint64(s.Foreign))
		w.Uint(uint64(s.Store))
		w.Uint(uint64(s.Damaged))
		if s.Held > 0 {
			w.Uint(uint64(s.Held))
		}
	})
	w.Uint(uint64(m.Epoch))
	w.Bool(m.Whole)
	w.Bool(m.Fresh)
	w.Uint(uint64(m.Open))
	w.Uint(uint64(m.Refusing))
	w.Uint(uint64(m.SealMs))
	w.Uint(uint64(m.FloorMs))
	w.Uint(uint64(m.HorizonMs))
}

func readStatus(r *pack.Reader, _ *memos) Message {
	return Status{
		readUint32(r), pack.ReadList(r, limit.Resources, readResourceStatus),
		readEpoch(r), r.Bool(), r.Bool(), readUint32(r), readRefusal(r), readMs(r), readMs(r), readMs(r),
	}
}

func readResourceStatus(r *pack.Reader) ResourceStatus {
	extra := r.Struct(5)
	s := ResourceStatus{Name: readName(r), Reachable: r.Bool(), Foreign: readUint32(r), Store: readStore(r), Damaged: readUint32(r)}
	if extra > 0 {
		s.Held, extra = readUint32(r), extra-1
	}
	r.Skip(extra)
	return s
}
