package nodeinfo

import (
	"github.com/paxoscommit/paxoscommit/internal/core/salvage"
	"github.com/paxoscommit/paxoscommit/wire"
)

// TopicSalvage is the topic of the wire.Aside that holds a RecordsRequest or its Records. A node
// answers only the holder of the admin key.
const TopicSalvage = "salvage"

// MaxRecords is the most records in one request or answer.
const MaxRecords = 500

// A RecordsRequest asks for the records of Txs or, if there are none, for the open records that
// follow After.
type RecordsRequest struct {
	Txs   []wire.TxID `json:"Txs,omitempty"`
	After wire.TxID   `json:"After"`
}

// Records answers a RecordsRequest with the first of those that it asks for, as many as fit.
type Records struct {
	Records []salvage.Record `json:"Records"`
	// InTouch holds the members that the node hears from, which the asker may be unable to reach.
	InTouch []wire.StoreID `json:"InTouch"`
}
