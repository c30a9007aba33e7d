package deploy

import (
	"debug/elf"
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/lab/demo"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
	"github.com/paxoscommit/paxoscommit/internal/test/manualtest"
	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
)

const module = "github.com/paxoscommit/paxoscommit"

// clone returns a clone of what is committed, so that a file left out of git is missed.
func clone(t *testing.T) string {
	t.Helper()
	if os.Getenv("PCNODE_TEST_LONG") != "1" {
		t.Skip("set PCNODE_TEST_LONG=1 to run")
	}
	top, err := filepath.Abs("..")
	noError(t, err)
	if _, err := os.Stat(filepath.Join(top, ".git")); err != nil {
		t.Skip("this is not a git checkout")
	}
	dir := filepath.Join(t.TempDir(), "clone")
	shell{}.run(t, "git", "clone", "--quiet", "file://"+top, dir)
	return dir
}

func runDemo(t *testing.T, pcnode ...string) {
	t.Helper()
	var report demo.Report
	noError(t, json.Unmarshal([]byte(shell{dir: t.TempDir()}.run(t, append(pcnode, "demo", "--json")...)), &report))
	if report.Outcome != "committed" || report.Total != 1000 || report.Prepared != 0 {
		t.Errorf("the demo reports %+v", report)
	}
}

func TestLongDemoFromAnArchive(t *testing.T) {
	source, out := clone(t), shell{dir: filepath.Join(t.TempDir(), "with space")}
	noError(t, os.RemoveAll(filepath.Join(source, ".git")))
	shell{dir: source}.run(t, "make", "dist", "VERSION=v9.8.7", "DIST="+out.dir, "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH)
	noError(t, os.RemoveAll(source))

	name := "pcnode-v9.8.7-" + runtime.GOOS + "-" + runtime.GOARCH
	if checked := out.run(t, "shasum", "-a", "256", "-c", "SHA256SUMS"); checked != name+".tar.gz: OK" {
		t.Errorf("shasum says %q", checked)
	}
	files := strings.Fields(out.run(t, "tar", "-tzf", name+".tar.gz"))
	for _, want := range []string{
		"README.md", "docs/deployment.md", "deploy/Dockerfile", "deploy/.keep", "deploy/compose.yaml", "completions/pcnode.zsh",
		"clients/python/pyproject.toml", "clients/python/paxoscommit/__init__.py",
		"clients/java/pom.xml", "clients/java/src/main/java/io/github/paxoscommit/Cluster.java",
	} {
		if !slices.Contains(files, name+"/"+want) {
			t.Errorf("the archive lacks %s", want)
		}
	}
	out.run(t, "tar", "-xzf", name+".tar.gz")
	manualtest.CheckLinks(t, filepath.Join(out.dir, name))
	shell{dir: filepath.Join(out.dir, name)}.run(t, "go", "build", "./...") // the SDK and the examples
	binary := filepath.Join(out.dir, name, "pcnode")
	if version := out.run(t, binary, "version"); !strings.HasPrefix(version, "pcnode v9.8.7\n") {
		t.Errorf("the version is %q", version)
	}
	if runtime.GOOS == "linux" {
		f, err := elf.Open(binary)
		noError(t, err)
		defer f.Close()
		if slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC }) {
			t.Error("the binary is not static")
		}
	}
	runDemo(t, binary)
}

func TestLongDemoFromGoInstall(t *testing.T) {
	source, bin := clone(t), t.TempDir()
	shell{source, []string{"GOBIN=" + bin}}.run(t, "go", "install", "./cmd/pcnode")
	noError(t, os.RemoveAll(source))
	runDemo(t, filepath.Join(bin, "pcnode"))
}

func TestLongAnotherModuleCommits(t *testing.T) {
	source, app := clone(t), shell{dir: t.TempDir()}
	writeFile(t, filepath.Join(app.dir, "main.go"), readFile(t, "testdata/application.go"))
	// The clone's sums spare a question to the checksum database.
	writeFile(t, filepath.Join(app.dir, "go.sum"), readFile(t, filepath.Join(source, "go.sum")))
	app.run(t, "go", "mod", "init", "application")
	app.run(t, "go", "mod", "edit", "-require", module+"@v0.0.0", "-replace", module+"="+source)
	app.run(t, "go", "build", "-mod=mod", "-o", "application", ".")

	c := pcnodetest.StartCluster(t, localcluster.Options{Nodes: 3, TLS: true, KV: []string{"a", "b"}})
	for _, want := range []string{"-5 5", "-10 10"} {
		if got := app.run(t, "./application", c.ClientConfig(), c.KV("a").URL, c.KV("b").URL); got != want {
			t.Errorf("the balances are %q, want %q", got, want)
		}
	}
}
