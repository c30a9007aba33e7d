package transport

import (
	"github.com/paxoscommit/paxoscommit/internal/credential"
	"github.com/paxoscommit/paxoscommit/wire"
)

// Cluster is the protocol that nodes speak, to each other and to applications.
var Cluster = Protocol[wire.Message]{
	Name:          "paxoscommit",
	Version:       1,
	OldestVersion: 1,
	NewCodec:      func() Codec[wire.Message] { return new(wire.Codec) },
}

// The roles of the Cluster protocol.
const (
	RoleNode        = credential.Node
	RoleApplication = credential.Application
	RoleAdmin       = credential.Admin
)
