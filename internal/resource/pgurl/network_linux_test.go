package pgurl

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTheOptionsOfTCPReachTheSocket(t *testing.T) {
	isolate(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	for _, c := range []struct {
		keywords            string
		level, option, want int
	}{
		{"", unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
		{"keepalives=0 keepalives_idle=30", unix.SOL_SOCKET, unix.SO_KEEPALIVE, 0},
		{"keepalives_idle=30", unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 30},
		{"keepalives_interval=7", unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 7},
		{"keepalives_count=3", unix.IPPROTO_TCP, unix.TCP_KEEPCNT, 3},
		{"tcp_user_timeout=9000", unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 9000},
	} {
		config, _, err := Parse("host=127.0.0.1 " + c.keywords)
		if err != nil {
			t.Fatal(err)
		}
		conn, err := config.ConnConfig.DialFunc(t.Context(), "tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		socket, err := conn.(*net.TCPConn).File()
		if err != nil {
			t.Fatal(err)
		}
		defer socket.Close()
		if got, err := unix.GetsockoptInt(int(socket.Fd()), c.level, c.option); got != c.want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", c.keywords, got, err, c.want)
		}
	}
}
