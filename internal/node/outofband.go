package node

import (
	"github.com/paxoscommit/paxoscommit/internal/base/tracing"
	"github.com/paxoscommit/paxoscommit/internal/base/txstats"
	"github.com/paxoscommit/paxoscommit/internal/ops/nodeinfo"
	"github.com/paxoscommit/paxoscommit/wire"
)

// asides gives each topic its handler. A handler runs on the loop, so it must not
// block, and n.replica is nil until the node knows of a cluster.
var asides = map[string]func(n *node, l *link, body []byte){
	nodeinfo.TopicHealthCheck: (*node).onCheckup,
	nodeinfo.TopicInspect:     (*node).onInspect,
	txstats.Topic:             (*node).onTally,
	tracing.Topic:             (*node).onTrace,
}

func (n *node) onAside(l *link, m wire.Aside) {
	if handle := asides[m.Topic]; handle != nil {
		handle(n, l, m.Body)
	}
}
