package transport

import (
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Cluster is the protocol that nodes speak, to each other and to applications.
var Cluster = Protocol[wire.Message]{
	Name:          "paxoscommit",
	Version:       2,
	OldestVersion: 1,
	NewCodec:      func() Codec[wire.Message] { return new(wire.Codec) },
	Since:         firstVersion,
}

// firstVersion returns the version of the protocol that introduced m's kind.
func firstVersion(m wire.Message) uint32 {
	switch m.(type) {
	case wire.Recall, wire.Recalled, wire.Swept, wire.Override, wire.Notice:
		return 2
	default:
		return 1
	}
}

// The roles of the Cluster protocol.
const (
	RoleNode        = credential.Node
	RoleApplication = credential.Application
	RoleAdmin       = credential.Admin
)
