package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/limit"
	"github.com/paxoscommit/paxoscommit/internal/base/pack"
)

const maxAddress = 300

// A Node is one acceptor of a membership. Its store is its identity.
type Node struct {
	Name  string
	Store StoreID
	// Where it was when it joined, for those whose files do not list it. A founder
	// has none: every file lists it.
	Address, Gossip, HTTP string
}

// A Membership is the acceptor set of one epoch. A node's position in Nodes is
// its ballot.Acceptor. As a message, it says that the epoch has been chosen.
type Membership struct {
	Cluster  Tag
	Epoch    Epoch
	Nodes    []Node
	Previous []Node // the nodes of the epoch before, whose records are copied to Nodes
	// SealMs is a fence that is at least every global watermark of the earlier epochs. A node
	// raises its own to it on entering the epoch, or a wrong clock could put a new
	// transaction below an old watermark.
	SealMs int64
}

// FirstMembership returns the membership that founders form. The tag derives
// from their stores, so a cluster that is wiped and formed again has another.
func FirstMembership(founders []Node) Membership {
	var stores []byte
	for _, n := range founders {
		stores = binary.BigEndian.AppendUint64(stores, uint64(n.Store))
	}
	sum := sha256.Sum256(stores)
	return Membership{Cluster: Tag(binary.BigEndian.Uint64(sum[:]) & max48), Epoch: 1, Nodes: founders}
}

// Acceptor returns the position of the node that has the given store.
func (m Membership) Acceptor(store StoreID) (ballot.Acceptor, bool) {
	i := slices.IndexFunc(m.Nodes, func(n Node) bool { return n.Store == store })
	return ballot.Acceptor(max(i, 0)), i >= 0
}

// Owns reports whether these acceptors decide the transaction: it began in their
// epoch or in an earlier one.
func (m Membership) Owns(id TxID) bool { return id.Cluster == m.Cluster && id.Epoch <= m.Epoch }

// Founding tells a peer which founders the sender has durably recorded. They are
// none until it has met them all.
type Founding struct {
	Founders []Node
}

// Change is an operator's request that Nodes follow the membership of Epoch. The
// answer is ChangeRefused, or the next Membership, which may be a rival's.
type Change struct {
	Epoch Epoch
	Nodes []Node
}

// ChangeRefused says that the node has not proposed a Change, or has refused an Override.
type ChangeRefused struct {
	Reason string
}

// Change1a is phase 1a of the instance that chooses what follows Bal's epoch.
type Change1a struct {
	Bal ballot.Ballot
}

// Change1b gives the sender's promise in that instance, and what it has accepted.
type Change1b struct {
	MBal, Bal ballot.Ballot
	Nodes     []Node
}

// Change2a proposes the next epoch's nodes.
type Change2a struct {
	Bal   ballot.Ballot
	Nodes []Node
}

// Change2b says that the sender has durably accepted the proposal of Bal.
type Change2b struct {
	Bal ballot.Ballot
}

// Pull asks a node that has entered Epoch for its records of earlier epochs, from
// the latest deadline down.
type Pull struct {
	Epoch  Epoch
	Whole  bool // only a node that has caught up is to answer
	Before TxID // zero for the first page
}

// A Page answers a Pull.
type Page struct {
	Pull            Pull
	Next            TxID  // zero in the last page, which is empty
	SealMs, FloorMs int64 // the sender's fence and global watermark, as in Progress
	Records         []Report
}

func (m Founding) encode(w *pack.Writer) {
	begin(w, kindFounding)
	pack.WriteList(w, m.Founders, writeNode)
}

const membershipFields = 5

func (m Membership) encode(w *pack.Writer) {
	begin(w, kindMembership)
	writeMembership(w, m)
}

func writeMembership(w *pack.Writer, m Membership) {
	w.Uint(uint64(m.Cluster))
	w.Uint(uint64(m.Epoch))
	pack.WriteList(w, m.Nodes, writeNode)
	pack.WriteList(w, m.Previous, writeNode)
	w.Uint(uint64(m.SealMs))
}

func readMembership(r *pack.Reader) Membership {
	return Membership{Tag(r.Uint(max48)), readEpoch(r), readNodes(r), readNodes(r), readMs(r)}
}

func writeNode(w *pack.Writer, n Node) {
	w.Array(5)
	w.String(n.Name)
	w.Uint(uint64(n.Store))
	w.String(n.Address)
	w.String(n.Gossip)
	w.String(n.HTTP)
}

func readNode(r *pack.Reader) Node {
	defer r.Skip(r.Struct(5))
	return Node{readName(r), readStore(r), r.String(maxAddress), r.String(maxAddress), r.String(maxAddress)}
}

func readNodes(r *pack.Reader) []Node { return pack.ReadList(r, ballot.MaxAcceptors, readNode) }

func (m Change) encode(w *pack.Writer) {
	begin(w, kindChange)
	w.Uint(uint64(m.Epoch))
	pack.WriteList(w, m.Nodes, writeNode)
}

func (m ChangeRefused) encode(w *pack.Writer) {
	begin(w, kindChangeRefused)
	w.String(m.Reason)
}

func (m Change1a) encode(w *pack.Writer) {
	begin(w, kindChange1a)
	writeBallot(w, m.Bal)
}

func (m Change1b) encode(w *pack.Writer) {
	begin(w, kindChange1b)
	writeBallot(w, m.MBal)
	writeBallot(w, m.Bal)
	pack.WriteList(w, m.Nodes, writeNode)
}

func (m Change2a) encode(w *pack.Writer) {
	begin(w, kindChange2a)
	writeBallot(w, m.Bal)
	pack.WriteList(w, m.Nodes, writeNode)
}

func (m Change2b) encode(w *pack.Writer) {
	begin(w, kindChange2b)
	writeBallot(w, m.Bal)
}

func (m Pull) encode(w *pack.Writer) {
	begin(w, kindPull)
	writePull(w, m)
}

func writePull(w *pack.Writer, m Pull) {
	w.Uint(uint64(m.Epoch))
	w.Bool(m.Whole)
	writeCursor(w, m.Before)
}

func readPull(r *pack.Reader) Pull { return Pull{readEpoch(r), r.Bool(), readCursor(r)} }

func (m Page) encode(w *pack.Writer) {
	begin(w, kindPage)
	writePull(w, m.Pull)
	writeCursor(w, m.Next)
	w.Uint(uint64(m.SealMs))
	w.Uint(uint64(m.FloorMs))
	pack.WriteList(w, m.Records, func(w *pack.Writer, rec Report) {
		w.Array(reportFields)
		writeReport(w, rec)
	})
}

func readPage(r *pack.Reader, _ *memos) Message {
	return Page{readPull(r), readCursor(r), readMs(r), readMs(r), pack.ReadList(r, limit.Page, func(r *pack.Reader) Report {
		defer r.Skip(r.Struct(reportFields))
		return readReport(r)
	})}
}

// writeCursor writes a list of one id, or of none for the zero one.
func writeCursor(w *pack.Writer, id TxID) {
	if id == (TxID{}) {
		w.Array(0)
		return
	}
	w.Array(1)
	writeTx(w, id)
}

func readCursor(r *pack.Reader) (id TxID) {
	if r.List(1) == 1 {
		id = readTx(r)
	}
	return id
}
