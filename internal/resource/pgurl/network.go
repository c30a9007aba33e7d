package pgurl

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// hostless matches the part of a URL before its parameters, if that names no host.
var hostless = regexp.MustCompile(`^(?:.*@)?(?::\d*)?(?:/[^@]*)?$`)

func (s *settings) hasHost() bool { return s.values["host"] != "" || !hostless.MatchString(s.base) }

// defaultHost lets hostaddr stand for a host that is not given.
func (s *settings) defaultHost() {
	if addresses := s.values["hostaddr"]; addresses != "" && !s.hasHost() && os.Getenv("PGHOST") == "" {
		s.values["host"] = addresses
	}
}

func isSocket(attempt *pgconn.FallbackConfig) bool {
	network, _ := pgconn.NetworkAddress(attempt.Host, attempt.Port)
	return network == "unix"
}

// checkHosts refuses the hosts that the driver would take for names in the DNS, and requirepeer.
func (s *settings) checkHosts(c *pgconn.Config) error {
	for _, attempt := range Attempts(c) {
		_, notIP := netip.ParseAddr(attempt.Host)
		switch {
		case s.values["requirepeer"] != "" && (isSocket(attempt) || s.variables["requirepeer"] == ""):
			// The variable is left alone over TCP, where it means nothing to libpq either.
			return fmt.Errorf("%s is not supported; keep the socket in a directory that only the server can write, or use TCP with sslmode=verify-full",
				s.source("requirepeer"))
		case strings.HasPrefix(attempt.Host, "@"):
			return errors.New("a host in the abstract namespace is not supported; write host=DIRECTORY")
		case !isSocket(attempt) && notIP != nil && strings.Contains(attempt.Host, ":"):
			return errors.New("host must be a name or an address alone; write host=HOST and port=PORT")
		}
	}
	return nil
}

// setAddresses connects to hostaddr in place of looking a host up. The host's name is still
// what its certificate and the password file are checked against.
func (s *settings) setAddresses(c *pgconn.Config) error {
	if s.values["hostaddr"] == "" {
		return nil
	}
	addresses := strings.Split(s.values["hostaddr"], ",")
	for _, address := range addresses {
		if _, err := netip.ParseAddr(address); err != nil && address != "" {
			return errors.New(s.source("hostaddr") + " must be a numeric address; give a name as host")
		}
	}
	hosts := slices.CompactFunc(Attempts(c), func(a, b *pgconn.FallbackConfig) bool { return a.Host == b.Host && a.Port == b.Port })
	errMismatch := errors.New(s.source("hostaddr") + " must have one address for each host, and no host may be a socket or have two addresses")
	if len(hosts) != len(addresses) {
		return errMismatch
	}
	addressOf := map[string]string{}
	for i, h := range hosts {
		if other, seen := addressOf[h.Host]; (seen && other != addresses[i]) || (isSocket(h) && addresses[i] != "") {
			return errMismatch
		}
		addressOf[h.Host] = addresses[i]
	}
	lookup := c.LookupFunc
	c.LookupFunc = func(ctx context.Context, host string) ([]string, error) {
		if address := addressOf[host]; address != "" {
			return []string{address}, nil
		}
		return lookup(ctx, host)
	}
	return nil
}

// setDialer applies the options of TCP. One that is 0 or not given keeps Go's default.
func (s *settings) setDialer(c *pgconn.Config) error {
	numbers := map[string]int{"keepalives": 1}
	for _, name := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count"} {
		if text := s.values[name]; text != "" {
			n, err := strconv.ParseInt(text, 10, 16)
			if err != nil {
				return fmt.Errorf("%s must be a whole number below 32768", name)
			}
			numbers[name] = max(int(n), 0)
		}
	}
	dialer := &net.Dialer{Timeout: c.ConnectTimeout, KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   numbers["keepalives"] != 0,
		Idle:     time.Duration(numbers["keepalives_idle"]) * time.Second,
		Interval: time.Duration(numbers["keepalives_interval"]) * time.Second,
		Count:    numbers["keepalives_count"],
	}}
	// The server has a setting of the same name, and gets it too. Only the server takes a unit.
	if ms, err := strconv.ParseInt(s.values["tcp_user_timeout"], 10, 32); err == nil && ms > 0 {
		dialer.Control = func(network, _ string, socket syscall.RawConn) error {
			if network == "unix" {
				return nil
			}
			return setUserTimeout(socket, int(ms))
		}
	}
	c.DialFunc = dialer.DialContext
	return nil
}
