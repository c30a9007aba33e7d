package powercut

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
)

// outerEnv is set in the process that runs the tests, to the mount namespace that it has left.
const outerEnv = "POWERCUT_TEST_OUTER_NAMESPACE"

// noNamespace says why this process must not mount anything, or is nil.
var noNamespace error

// TestMain runs the tests in a copy of this process that has a private mount namespace. The
// kernel unmounts all that is in it when its last process ends.
func TestMain(m *testing.M) {
	own, err := os.Readlink("/proc/self/ns/mnt")
	switch outer := os.Getenv(outerEnv); {
	case err != nil:
		noNamespace = err
	case os.Geteuid() != 0:
		noNamespace = errors.New("it needs root")
	case outer == "":
		noNamespace = exitAfterRerun(own)
	case outer == own:
		noNamespace = errors.New("it has no mount namespace of its own")
	}
	m.Run()
}

// exitAfterRerun returns only if the copy cannot be started.
func exitAfterRerun(namespace string) error {
	runtime.LockOSThread() // the copy is killed when the thread that started it ends
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), outerEnv+"="+namespace)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	// With this flag, Go also stops mounts from propagating out of the new namespace.
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("no mount namespace can be made: %w", err)
	}
	if err := cmd.Wait(); err != nil {
		os.Exit(1)
	}
	os.Exit(0)
	return nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
