// Package transport carries messages over long-lived, authenticated TCP
// connections, as length-limited frames. Any number of transactions share one
// connection.
//
// A [Protocol] names a kind of message and its codec; [Cluster] is the one that
// nodes speak. A client calls [Protocol.Dial], usually inside [Redial]. A server
// calls [Serve], and [Protocol.Accept] for each connection. Both ends then have a
// [Conn], whose Send never blocks.
//
// A connection passes through these parts:
//
//   - The limiting listener (listener.go) bounds the connections that have not
//     authenticated yet, and those of each role. [ServeHTTP] uses it too.
//   - In the handshake (handshake.go, and secure.go for TLS) each side checks the
//     other's version, and proves that it holds the key of the client's role.
//   - The Conn (conn.go and receive.go) has a goroutine that writes what is queued,
//     and a heartbeat that closes the connection when the peer falls silent.
//   - The authentication state (auth.go) records what each side has proved. Every
//     heartbeat checks it against the credential files, so a rotation needs no
//     reconnection, and a withdrawn credential closes the connections that use it.
//   - The buffer budget (budget.go) bounds the memory that the connections of one
//     role hold together.
package transport
