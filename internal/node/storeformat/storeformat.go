// Package storeformat defines every key and value of a node's store. Package storage
// decides when to write them, and the node supplies its own state. The encoding is kept
// apart from that of package wire, so that either can change alone.
//
// # Keys
//
//	'm'           Meta: the format's version, the store's id, its boot count and its cluster
//	'r' + id      the acceptor's record of one transaction
//	's'           NodeState: the membership, and what else the node keeps beside the records
//	'u' + number  a page: the keys, end to end, of the records that one batch opened
//	'w'           Progress: the write counter, and how far old records have been deleted
//
// The id in a record's key is big-endian: deadline (8 bytes), epoch (2), initiator (8),
// counter (8), timeout (4) and caller (1). Records therefore sort by age, and the keys
// that change often sort after all of them. The cluster is stored once, in Meta.
//
// # Values
//
// Every value except a page is a msgpack array. Below, x... stands for an array of x, and
// format 2 added the fields after a bar.
//
//	Meta       [version, store id, boot count, cluster]
//	Progress   [write counter, global watermark, swept key | spared key]
//	record     [promised ballot, vote..., outcome, branch..., finished instance... |
//	           heard outcome, heard branch...]
//	vote       [ballot, instance, value, branch... | origin's term, origin's position]
//	branch     [instance, resource, database, serial | origin's term, origin's position]
//	ballot     [round, epoch, node, boot count]
//	NodeState  [name, founding node..., cluster, epoch, node..., previous node...,
//	           the epoch's fence, caught up, ever a member,
//	           the next epoch's promised ballot, its accepted ballot, its accepted node...,
//	           fence, global watermark, peer..., rolled back | archive..., app...]
//	node       [name, store id, address, gossip address, HTTP address]
//	peer       [store id, incarnation, write counter]
//	archive    [resource, unused, from, until]
//	app        [name, issued, changed, revoked, resource..., hash of its token, salt]
//
// In a record, ballot 0 is an empty array. An origin is left out if it is zero, and so is what
// the node has heard from its peers. Format 2 only appends fields to the arrays of format 1, so
// values of format 1 are read as they are.
//
// # Open and closed records
//
// A page, which package badgerdb maintains, lasts until all of its records are closed. A
// node reads only the records on pages when it starts. Any other record is closed, and
// unless its contents give another reason, that is because all of its branches committed.
// A commit without a fault therefore writes its record once, and never updates it.
package storeformat

import "github.com/paxoscommit/paxoscommit/internal/base/version"

// Version is the format that this program writes, and the latest that it can read.
const Version = version.StoreFormat
