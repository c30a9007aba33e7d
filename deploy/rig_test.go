package deploy

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// commandLimit allows for a build with an empty cache on a busy machine.
const commandLimit = 15 * time.Minute

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A shell is where, and with which further variables, commands run.
type shell struct {
	dir string
	env []string
}

// try works in a cleanup too. It returns stdout, and on failure stderr as well.
func (s shell) try(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandLimit)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Stderr = s.dir, &stderr
	cmd.Env = append(cmd.Environ(), s.env...)
	stdout, err := cmd.Output()
	if err != nil {
		stdout = append(stdout, stderr.Bytes()...)
	}
	return strings.TrimSpace(string(stdout)), err
}

func (s shell) run(t *testing.T, args ...string) string {
	t.Helper()
	output, err := s.try(args...)
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(args, " "), err, output)
	}
	return output
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	noError(t, err)
	return string(text)
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	noError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	noError(t, os.WriteFile(path, []byte(text), 0o644))
}

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// documented returns the manual's block of commands that has the phrase.
func documented(t *testing.T, phrase string) string {
	t.Helper()
	for _, block := range shellBlock.FindAllStringSubmatch(readFile(t, "../docs/deployment.md"), -1) {
		if strings.Contains(block[1], phrase) {
			return block[1]
		}
	}
	t.Fatalf("no commands in docs/deployment.md have %q", phrase)
	return ""
}
