// Package nodeinfo defines what a node tells an operator's tools about itself. The node
// imports it to answer, and packages inspect and doctor import it to ask.
//
// There are two exchanges, each carried as JSON in out-of-band messages (wire.Aside). A node
// answers a Question with a Reply, at once and from what it already knows. It answers a
// request for a health check with a HealthCheck, after it has examined its own machine.
//
// Nodes and tools of different versions exchange these messages, so a key may be added but
// never changed. That also holds for the types of other packages that the messages contain.
package nodeinfo
