package rmtest

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"testing"
)

const dirEnv = "RMTEST_SERVER_DIR"

// Main is the TestMain of a package that calls StartServer. In the child process
// it runs serve, until the test's process has gone.
func Main(m *testing.M, serve func(ctx context.Context, l net.Listener, dir string) error) {
	dir := os.Getenv(dirEnv)
	if dir == "" {
		m.Run()
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		defer stop()
		_, _ = io.Copy(io.Discard, os.Stdin)
	}()
	l, err := net.FileListener(os.NewFile(3, "listener"))
	if err == nil {
		err = serve(ctx, l, dir)
	}
	os.RemoveAll(dir)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// A Server is a child process. The test holds its socket, so that the port stays
// its own across a kill.
type Server struct {
	Addr, Dir string
	socket    *os.File
	cmd       *exec.Cmd
}

// StartServer does not wait until the server answers.
func StartServer(t testing.TB) *Server {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	s := &Server{Addr: l.Addr().String(), Dir: t.TempDir()}
	if s.socket, err = l.File(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		s.Kill()
		s.socket.Close()
	})
	s.Restart(t)
	return s
}

// Kill ends the process with SIGKILL, if there is one.
func (s *Server) Kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill()
		_ = s.cmd.Wait()
		s.cmd = nil
	}
}

// Restart kills the process and starts another.
func (s *Server) Restart(t testing.TB) {
	s.Kill()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), dirEnv+"="+s.Dir, "GORACE=halt_on_error=1")
	cmd.ExtraFiles, cmd.Stderr = []*os.File{s.socket}, os.Stderr
	if _, err = cmd.StdinPipe(); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	s.cmd = cmd
}
