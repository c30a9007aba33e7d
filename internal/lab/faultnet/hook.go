package faultnet

import "context"

// A Hook lets a test look at, change or hold the bytes of each connection. The proxy
// calls it once for each connection, and it returns a filter for each direction. A nil
// filter passes everything.
//
// ctx ends when the connection is closed or cut. A filter that blocks must return then
// at the latest, since Proxy.Close waits for it.
type Hook func(ctx context.Context) (toTarget, toClient Filter)

// A Filter gets the bytes of one read, and returns those to deliver in their place. While
// it blocks, its direction of the connection delivers nothing. If it returns false, the
// bytes are lost and the connection is closed.
//
// On loopback a short message arrives in one read, but a read may hold several of them.
type Filter func(data []byte) (deliver []byte, ok bool)

// apply does not show the filter the empty read with which a connection ends.
func (f Filter) apply(data []byte) (deliver []byte, ok bool) {
	if f == nil || len(data) == 0 {
		return data, true
	}
	return f(data)
}
