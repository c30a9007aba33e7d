package proc

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"
)

// start returns once the child has printed a line. The reader ends when nobody
// that the child started is left.
func start(t *testing.T, s Spec) (*Process, *bufio.Reader) {
	t.Helper()
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	t.Cleanup(func() { r.Close() })
	s.Output = w
	p, err := Start(s)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Kill)
	if err := r.SetReadDeadline(time.Now().Add(30 * time.Second)); err != nil {
		t.Fatal(err)
	}
	output := bufio.NewReader(r)
	if line, err := output.ReadString('\n'); line != "ready\n" {
		t.Fatalf("the child printed %q, %v", line, err)
	}
	return p, output
}

func shell(script string) Spec { return Spec{Binary: "sh", Args: []string{"-c", script}} }

func TestExitCodeOutputAndEnvironment(t *testing.T) {
	var stdout, stderr bytes.Buffer
	s := shell(`echo "$GREETING"; echo oops >&2; exit 7`)
	s.Env, s.Output, s.Stderr = []string{"GREETING=hello"}, &stdout, &stderr
	p, err := Start(s)
	if err != nil {
		t.Fatal(err)
	}
	exit, ok := errors.AsType[*exec.ExitError](p.Wait())
	if !ok || exit.ExitCode() != 7 || stdout.String() != "hello\n" || stderr.String() != "oops\n" || !p.Exited() {
		t.Errorf("got %v, %q, %q", p.Wait(), &stdout, &stderr)
	}
	if _, err := Start(Spec{Binary: "/absent"}); err == nil {
		t.Error("started a binary that is absent")
	}
}

func TestKillEndsTheWholeGroup(t *testing.T) {
	p, output := start(t, shell("sleep 60 & echo ready; wait"))
	p.Kill()
	if _, err := io.ReadAll(output); err != nil || p.Wait() == nil {
		t.Errorf("reading: %v; exit: %v", err, p.Wait())
	}
}

func TestStopWakesAFrozenChild(t *testing.T) {
	// No sleep here: a shell that is caught in vfork cannot stop before its child runs.
	p, _ := start(t, shell("trap 'exit 0' TERM; echo ready; while :; do :; done"))
	p.Freeze()
	if stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Pid())); runtime.GOOS == "linux" && !bytes.Contains(stat, []byte(") T ")) {
		t.Errorf("not stopped: %s", stat)
	}
	if err := p.Stop(30 * time.Second); err != nil {
		t.Error(err)
	}
}

func TestStopKillsAChildThatStays(t *testing.T) {
	p, _ := start(t, shell("trap '' TERM; echo ready; sleep 60"))
	if err := p.Stop(time.Millisecond); err == nil || !strings.Contains(err.Error(), "had not stopped") || !p.Exited() {
		t.Errorf("got %v", err)
	}
}

func TestChildDiesWithItsParent(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux can do this")
	}
	if os.Getenv("PROC_TEST_PARENT") != "" {
		s := shell("echo ready; exec sleep 60")
		s.Output = os.Stdout
		child, err := Start(s)
		if err != nil {
			t.Fatal(err)
		}
		t.Fatal(child.Wait())
	}
	parent, output := start(t, Spec{Binary: os.Args[0], Args: []string{"-test.run=" + t.Name()}, Env: []string{"PROC_TEST_PARENT=1"}})
	parent.Kill()
	if _, err := io.ReadAll(output); err != nil {
		t.Errorf("the child is still there: %v", err)
	}
}

func TestConsoleKeepsLinesWhole(t *testing.T) {
	var out bytes.Buffer
	console := NewConsole(&out)
	a, b := console.Prefixed("a | "), console.Prefixed("b | ")
	fmt.Fprint(a, "one ")
	fmt.Fprint(b, "two\nthree\n")
	fmt.Fprint(a, "line\n")
	if want := "b | two\nb | three\na | one line\n"; out.String() != want {
		t.Errorf("got %q", &out)
	}
}
