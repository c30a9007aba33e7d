package browser

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

// A chromium is driven by the DevTools protocol over a pair of pipes. So it listens
// on no port, and it exits when the test's process does, however that ends.
type chromium struct {
	commands *os.File
	replies  chan message

	lastID int

	mu     sync.Mutex
	events []message
}

type message struct {
	ID     int
	Method string
	Params json.RawMessage
	Result json.RawMessage
	Error  *struct{ Message string }
}

type object = map[string]any

var flags = []string{
	"--headless", "--remote-debugging-pipe", "--no-first-run", "--disable-gpu", "--hide-scrollbars", "--disable-lcd-text", "--log-level=3",
	// It shows only the test's own pages, and a sandbox is not to be had as root or in a container.
	"--no-sandbox", "--no-zygote",
	// No name resolves, and no address but the nodes' can be reached.
	"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server",
	"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-extensions",
	"--disable-default-apps", "--disable-domain-reliability", "--disable-breakpad", "--disable-crash-reporter",
	"--disable-component-extensions-with-background-pages", "--password-store=basic",
	"--disable-features=AutofillServerCommunication,MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,Translate",
}

func startChromium(t *testing.T) *chromium {
	binary, err := exec.LookPath("chromium")
	testenv.Require(t, err)
	// Not t.TempDir, whose name would make the path of Chromium's socket too long.
	home, err := os.MkdirTemp("", "chromium-")
	must(t, err)
	t.Cleanup(func() {
		pcnodetest.Eventually(t, "Chromium's files are removed", func() bool { return os.RemoveAll(home) == nil })
	})
	log, err := os.Create(filepath.Join(home, "log"))
	must(t, err)
	defer log.Close()
	itsIn, commands, err := os.Pipe()
	must(t, err)
	defer itsIn.Close()
	replies, itsOut, err := os.Pipe()
	must(t, err)
	defer itsOut.Close()

	cmd := exec.Command(binary, append(flags, "--user-data-dir="+filepath.Join(home, "profile"))...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + home, "TMPDIR=" + home, "DBUS_SESSION_BUS_ADDRESS=disabled:", "DBUS_SYSTEM_BUS_ADDRESS=disabled:"}
	cmd.Stderr, cmd.ExtraFiles, cmd.SysProcAttr = log, []*os.File{itsIn, itsOut}, &syscall.SysProcAttr{Setpgid: true}
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // fails if it has gone already
		_ = cmd.Wait()                                      // says that it was killed
		commands.Close()
		replies.Close()
		if text, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("the end of Chromium's log:\n%s", text[max(0, len(text)-2000):])
		}
	})
	c := &chromium{commands: commands, replies: make(chan message, 1)}
	go c.read(bufio.NewReader(replies))
	return c
}

func (c *chromium) read(in *bufio.Reader) {
	defer close(c.replies)
	for {
		var m message
		frame, err := in.ReadBytes(0)
		if err != nil || json.Unmarshal(frame[:len(frame)-1], &m) != nil {
			return
		}
		if m.ID != 0 {
			c.replies <- m
			continue
		}
		c.mu.Lock()
		c.events = append(c.events, m)
		c.mu.Unlock()
	}
}

// call runs one command at a time, in a tab's session or else in the browser.
func (c *chromium) call(session, method string, params object, result any) error {
	c.lastID++
	command := object{"id": c.lastID, "method": method, "params": params}
	if session != "" {
		command["sessionId"] = session
	}
	frame, err := json.Marshal(command)
	if err != nil {
		return err
	}
	if _, err := c.commands.Write(append(frame, 0)); err != nil {
		return err
	}
	select {
	case m := <-c.replies:
		switch {
		case m.ID != c.lastID:
			return errors.New("the browser has exited, or is out of step")
		case m.Error != nil:
			return fmt.Errorf("%s: %s", method, m.Error.Message)
		case result == nil:
			return nil
		}
		return json.Unmarshal(m.Result, result)
	case <-time.After(pcnodetest.Timeout):
		return fmt.Errorf("%s: the browser does not answer", method)
	}
}

// eventsOf returns the parameters of each event of one kind so far.
func eventsOf[T any](t *testing.T, c *chromium, method string) (all []T) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.events {
		if m.Method == method {
			var params T
			must(t, json.Unmarshal(m.Params, &params))
			all = append(all, params)
		}
	}
	return all
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
