package nodeinfo

import (
	"encoding/json"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/wire"
)

// TopicApps is the topic of the wire.Aside that holds Apps.
const TopicApps = "apps"

// Apps is a node's whole list of applications, for a peer or an operator. From an operator it holds
// the one entry that is to change, or none, and asks for the list.
type Apps struct {
	Cluster wire.Tag         `json:"Cluster"`
	Apps    []credential.App `json:"Apps"`
	Refusal string           `json:"Refusal,omitempty"` // why the node has not acted
}

// Message returns the out-of-band message.
func (a Apps) Message() wire.Aside {
	body, _ := json.Marshal(a) // it holds only numbers and strings, so this cannot fail
	return wire.Aside{Topic: TopicApps, Body: body}
}

// ReadApps is the inverse of Message, and reports whether m holds Apps.
func ReadApps(m wire.Aside) (a Apps, ok bool) {
	ok = m.Topic == TopicApps && json.Unmarshal(m.Body, &a) == nil
	return a, ok
}
