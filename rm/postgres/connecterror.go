package postgres

import (
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// refusedTLS ends the driver's line for an attempt on a server that has no TLS.
const refusedTLS = ": tls error: server refused TLS connection"

// A connectError is the driver's, with a shorter text.
type connectError struct {
	error
	text string
}

func (e connectError) Error() string { return e.text }

func (e connectError) Unwrap() error { return e.error }

// withoutFalseAttempts keeps only the causes in an error of connecting. With sslmode=prefer the driver
// tries each address with TLS and then without, and reports both. That the server has no TLS is then
// no fault, and it would come before the real one.
func withoutFalseAttempts(err error) error {
	if _, ok := errors.AsType[*pgconn.ConnectError](err); !ok {
		return err
	}
	lines := strings.Split(err.Error(), "\n\t")
	var kept []string
	for _, line := range lines {
		address, refused := strings.CutSuffix(line, refusedTLS)
		triedWithout := refused && slices.ContainsFunc(lines, func(other string) bool { return other != line && strings.HasPrefix(other, address) })
		if !triedWithout && !slices.Contains(kept, line) {
			kept = append(kept, line)
		}
	}
	if len(kept) == len(lines) {
		return err
	}
	if len(kept) == 2 {
		return connectError{err, kept[0] + " " + kept[1]}
	}
	return connectError{err, strings.Join(kept, "\n\t")}
}
