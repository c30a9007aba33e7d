package node

import (
	"encoding/json"

	"github.com/paxoscommit/paxoscommit/ballot"
	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/core/salvage"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

// onRecordsRequest answers `pcnode salvage`, whether or not the node serves. The answer may show
// what is not synced yet, which does no harm: a roster or an outcome is true even if this node
// then loses it.
func (n *node) onRecordsRequest(l *link, body []byte) {
	var request nodeinfo.RecordsRequest
	if l.who.Role != transport.RoleAdmin || n.replica == nil || json.Unmarshal(body, &request) != nil {
		return
	}
	ids := request.Txs[:min(len(request.Txs), nodeinfo.MaxRecords)]
	if len(ids) == 0 {
		ids = n.replica.OpenAfter(request.After, nodeinfo.MaxRecords)
	}
	var answer nodeinfo.Records
	for a, m := range n.replica.Members().Nodes {
		if n.alive().Has(ballot.Acceptor(a)) {
			answer.InTouch = append(answer.InTouch, m.Store)
		}
	}
	for _, id := range ids {
		// The store's keys leave the cluster out, so another cluster's id could find a record.
		if id.Cluster != n.replica.Members().Cluster {
			return
		}
		answer.Records = append(answer.Records, salvage.RecordOf(n.replica.Record(id)))
	}
	encoded, err := json.Marshal(answer)
	for err == nil && len(encoded) > maxReply {
		answer.Records = answer.Records[:len(answer.Records)/2]
		encoded, err = json.Marshal(answer)
	}
	if err == nil {
		l.conn.Send(wire.Aside{Topic: nodeinfo.TopicSalvage, Body: encoded})
	}
}
