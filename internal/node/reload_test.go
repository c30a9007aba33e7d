package node

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	kinds "github.com/paxoscommit/paxoscommit/internal/resource"
)

// A fileRig is a reloader for the one node of a cluster, whose resource b is read from a file.
type fileRig struct {
	*reloader
	t          *testing.T
	path, text string
	urlFile    string
	logged     strings.Builder
	applied    int
}

func newFileRig(t *testing.T) *fileRig {
	dir := t.TempDir()
	r := &fileRig{t: t, path: config.NodeFile(dir, "n1"), urlFile: filepath.Join(t.TempDir(), "url")}
	r.write(r.urlFile, "kv://:secret@127.0.0.1:2")
	resources := []config.Resource{{Name: "a", Value: "kv://:secret@127.0.0.1:1"}, {Name: "b", Value: "file:" + r.urlFile}}
	r.must(config.Init(dir, config.Spec{Nodes: 1, BasePort: config.DefaultBasePort, Resources: resources}))
	text, err := os.ReadFile(r.path)
	r.must(err)
	f, err := config.LoadToServe(r.path)
	r.must(err)
	urls, err := resolveAll(f.Resources)
	r.must(err)
	apply := func(_ context.Context, c change) error {
		r.applied++
		kinds.CloseAll(c.opened)
		return nil
	}
	r.text = string(text)
	r.reloader = &reloader{file: f, apply: apply, log: slog.New(slog.NewTextHandler(&r.logged, nil)), throttle: new(logThrottle)}
	r.state.Store(&fileState{urls: urls})
	return r
}

func (r *fileRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *fileRig) write(path, text string) { r.must(os.WriteFile(path, []byte(text), 0o600)) }

func (r *fileRig) polls(n int) {
	for range n {
		r.poll(r.t.Context())
	}
}

func TestAFileThatIsBeingWrittenChangesNothing(t *testing.T) {
	r := newFileRig(t)
	for length := range len(r.text) + 1 {
		r.write(r.path, r.text[:length])
		r.polls(2)
	}
	for _, url := range []string{"", "kv", "kv://:sec"} {
		r.write(r.urlFile, url)
		r.polls(1)
	}
	r.must(os.Remove(r.urlFile))
	r.polls(2 * readingsToRemove)
	r.must(os.Remove(r.path))
	r.polls(2 * readingsToRemove)
	if state := r.state.Load(); r.applied > 0 || len(state.urls) != 2 || !strings.Contains(state.fault, "no such file") {
		t.Errorf("%d changes were applied, and the state is %+v", r.applied, state)
	}
	if strings.Contains(r.logged.String(), "secret") {
		t.Errorf("the log has a password: %s", &r.logged)
	}
}

// Kubernetes writes the new files to a new directory, and then moves a link.
func TestAChangeIsTakenOnceThroughALink(t *testing.T) {
	r := newFileRig(t)
	next := filepath.Join(t.TempDir(), "n1.toml")
	r.write(next, strings.NewReplacer("\na = ", "\nc = ", "\n", "\r\n").Replace(r.text))
	r.write(r.urlFile, "kv://:another@127.0.0.1:2\n")
	r.must(os.Symlink(next, r.path+".link"))
	r.must(os.Rename(r.path+".link", r.path))
	r.polls(3 * readingsToRemove)
	const want = `msg="the resources have changed" added=[c] changed=[b] removed=[a] why=file` + "\n"
	if got := r.logged.String(); r.applied != 1 || !strings.HasSuffix(got, want) || strings.Count(got, "\n") != 1 {
		t.Errorf("%d changes were applied, and the log is: %s", r.applied, got)
	}
}

func TestOnlyKeysThatWouldDifferNeedARestart(t *testing.T) {
	t.Setenv("PCNODE_RETENTION", "3h")
	r := newFileRig(t)
	r.write(r.path, "retention = \"2h\"\nlisten = \"127.0.0.1:9\"\n"+strings.Replace(r.text, ":7401", ":7402", 1))
	r.polls(4)
	if got := r.logged.String(); !strings.HasSuffix(got, `keys="[listen nodes]"`+"\n") || strings.Count(got, "\n") != 1 {
		t.Errorf("the log is: %s", got)
	}
}
