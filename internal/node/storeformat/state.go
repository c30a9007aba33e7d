package storeformat

import (
	"fmt"
	"math"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/badgerdb"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// NodeState is what a node keeps in its store beside the records.
type NodeState struct {
	Name     string
	Founders []wire.Node // as this node recorded them; none if it joined later
	Apps     credential.Apps
	replica.State
}

// stateFields is the number of fields in format 1. Format 2 adds the archives, and the applications
// if there are any.
const stateFields = 16

// Encode returns the value to store under KeyState.
func (s NodeState) Encode() []byte {
	var w pack.Writer
	w.Reset(nil)
	w.Array(stateFields + 1 + min(len(s.Apps), 1))
	w.String(s.Name)
	pack.WriteList(&w, s.Founders, writeNode)
	w.Uint(uint64(s.Members.Cluster))
	w.Uint(uint64(s.Members.Epoch))
	pack.WriteList(&w, s.Members.Nodes, writeNode)
	pack.WriteList(&w, s.Members.Previous, writeNode)
	w.Int(s.Members.SealMs)
	w.Bool(s.CaughtUp)
	w.Bool(s.EverMember)
	writeBallot(&w, s.Next.MBal)
	writeBallot(&w, s.Next.Bal)
	pack.WriteList(&w, s.Next.Nodes, writeNode)
	w.Int(s.FenceMs)
	w.Int(s.WatermarkMs)
	pack.WriteList(&w, s.Peers, func(w *pack.Writer, p replica.PeerCounter) {
		w.Array(3)
		w.Uint(uint64(p.Store))
		w.Uint(uint64(p.Run))
		w.Uint(p.Writes)
	})
	w.Bool(s.RolledBack)
	pack.WriteList(&w, s.Archives, func(w *pack.Writer, a replica.Archive) {
		w.Array(4)
		w.String(a.Resource)
		w.Uint(0) // unused
		w.Int(a.FromMs)
		w.Int(a.UntilMs)
	})
	if len(s.Apps) > 0 {
		pack.WriteList(&w, s.Apps, writeApp)
	}
	return w.Output()
}

// DecodeNodeState is the inverse of Encode. It also reads the state of format 1.
func DecodeNodeState(data []byte) (NodeState, error) {
	r := new(pack.Reader)
	r.Reset(data)
	extra := r.Struct(stateFields)
	s := NodeState{Name: r.String(limit.Name), Founders: readNodes(r)}
	s.Members = wire.Membership{
		Cluster:  wire.Tag(readUint64(r)),
		Epoch:    wire.Epoch(r.Uint(math.MaxUint16)),
		Nodes:    readNodes(r),
		Previous: readNodes(r),
		SealMs:   r.Int(),
	}
	s.CaughtUp = r.Bool()
	s.EverMember = r.Bool()
	s.Next = replica.NextEpoch{MBal: readBallot(r), Bal: readBallot(r), Nodes: readNodes(r)}
	s.FenceMs = r.Int()
	s.WatermarkMs = r.Int()
	s.Peers = pack.ReadList(r, 2*ballot.MaxAcceptors, func(r *pack.Reader) replica.PeerCounter {
		r.Struct(3)
		return replica.PeerCounter{Store: readStoreID(r), Mark: wire.Mark{Run: wire.Incarnation(readUint64(r)), Writes: readUint64(r)}}
	})
	s.RolledBack = r.Bool()
	if extra > 0 {
		s.Archives = pack.ReadList(r, math.MaxInt, func(r *pack.Reader) replica.Archive {
			r.Struct(4)
			name, _ := r.String(limit.Name), readUint64(r)
			return replica.Archive{Resource: name, FromMs: r.Int(), UntilMs: r.Int()}
		})
	}
	if extra > 1 {
		s.Apps = pack.ReadList(r, math.MaxInt, readApp)
	}
	if err := r.Finish(); err != nil {
		return NodeState{}, fmt.Errorf("%w: its state: %w", badgerdb.ErrDamaged, err)
	}
	return s, nil
}

func writeApp(w *pack.Writer, a credential.App) {
	w.Array(7)
	w.String(a.Name)
	w.Int(a.Issued)
	w.Int(a.Changed)
	w.Bool(a.Revoked)
	pack.WriteList(w, a.Resources, (*pack.Writer).String)
	w.Bytes(a.Key)
	w.Bytes(a.Salt)
}

func readApp(r *pack.Reader) credential.App {
	r.Struct(7)
	name := func(r *pack.Reader) string { return r.String(math.MaxInt) }
	secret := func() []byte { return slices.Clone(r.Bytes(math.MaxInt)) }
	return credential.App{
		Name: name(r), Issued: r.Int(), Changed: r.Int(), Revoked: r.Bool(),
		Resources: pack.ReadList(r, math.MaxInt, name), Key: secret(), Salt: secret(),
	}
}

func writeNode(w *pack.Writer, n wire.Node) {
	w.Array(5)
	w.String(n.Name)
	w.Uint(uint64(n.Store))
	for _, address := range []string{n.Address, n.Gossip, n.HTTP} {
		w.String(address)
	}
}

func readNodes(r *pack.Reader) []wire.Node {
	return pack.ReadList(r, ballot.MaxAcceptors, func(r *pack.Reader) wire.Node {
		r.Struct(5)
		text := func() string { return r.String(math.MaxInt) }
		return wire.Node{Name: text(), Store: readStoreID(r), Address: text(), Gossip: text(), HTTP: text()}
	})
}
