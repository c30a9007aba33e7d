// Package wrongport tells which kind of server listens on a port. With it, an address that
// leads to the wrong kind is reported as that, and not as a timeout or a garbled answer.
package wrongport

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

// A Kind is a kind of port, in the words of an error. The empty Kind is unknown.
type Kind string

// The kinds that can be recognised.
const (
	Node     Kind = "a node's protocol port"
	Gossip   Kind = "a node's gossip port"
	HTTP     Kind = "an HTTP port"
	Postgres Kind = "a PostgreSQL port"
	MySQL    Kind = "a MariaDB or MySQL port"
)

// GossipBanner is what a gossip port says to anybody but a peer.
const GossipBanner = "pcnode gossip\n"

// HeadSize is how many of a server's first bytes tell its kind.
const HeadSize = 5

// An Error says that an address leads to another kind of port than it should.
type Error struct{ Found, Want Kind }

func (e *Error) Error() string { return fmt.Sprintf("it is %s, not %s", e.Found, e.Want) }

// Check returns an *Error if a server's first bytes are those of another kind than want.
func Check(head []byte, want Kind) error {
	if found := recognize(head); found != "" && found != want {
		return &Error{found, want}
	}
	return nil
}

func recognize(head []byte) Kind {
	const (
		mysqlGreeting, mysqlRefusal = 10, 0xff
		arrayOfThree                = 0x93 // in msgpack; it begins each of a node's answers in a handshake
	)
	switch {
	case string(head) == "S", string(head) == "N": // the answers to sslRequest
		return Postgres
	case len(head) < HeadSize:
		return ""
	case bytes.HasPrefix(head, []byte("HTTP/")):
		return HTTP
	case bytes.HasPrefix(head, []byte(GossipBanner[:HeadSize])):
		return Gossip
	case head[0] == 0 && head[1] == 0 && head[4] == arrayOfThree:
		return Node
	case head[2] == 0 && head[3] == 0 && (head[4] == mysqlGreeting || head[4] == mysqlRefusal):
		return MySQL // a length of three bytes, the packet's number, and its type
	case bytes.HasPrefix(head, []byte("E\x00\x00")):
		return Postgres // an error, and the top of its length
	default:
		return ""
	}
}

const (
	// sslRequest is how a PostgreSQL client begins. A node reads it as half of a frame of 8 bytes.
	sslRequest = "\x00\x00\x00\x08\x04\xd2\x16\x2f"
	// lineEnds completes that frame, and an HTTP request. It follows only after a silence,
	// because PostgreSQL would log it as a possible attack.
	lineEnds     = "\r\n\r\n"
	lineEndsWait = 200 * time.Millisecond
	probeTimeout = time.Second
)

// ErrSilent is Probe's error for a server that takes the connection, and says nothing.
var ErrSilent = errors.New("it accepts connections, and does not answer")

// Probe connects to HOST:PORT, and sends a few bytes that every Kind answers at once. It returns
// an *Error, ErrSilent, or the error of dialing. A server that it does not know passes.
func Probe(ctx context.Context, address string, want Kind) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	// If a write fails, the read tells what the server said before it hung up.
	_, _ = io.WriteString(conn, sslRequest)
	defer time.AfterFunc(lineEndsWait, func() { _, _ = io.WriteString(conn, lineEnds) }).Stop()
	head := make([]byte, HeadSize)
	size, _ := conn.Read(head)
	if size == 0 && ctx.Err() != nil {
		return ErrSilent
	}
	return Check(head[:size], want)
}
