package main

import (
	"path/filepath"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
)

func TestInitCopiesResourcesAsGiven(t *testing.T) {
	const url = `postgres://u:hunter2@h1:1,h2:2/d?options=-c a="b\c" `
	var files clusterFiles
	inProcess(t, "init", "--dir", filepath.Join(t.TempDir(), "new", "d"), "--resource", "a="+url, "--hosts", "h1, h2,[::1]", "--json").
		expect(t, 0, "n3.toml").decode(t, &files)
	for _, path := range []string{files.Client, files.Admin, files.Nodes[2].Config} {
		f, err := config.Load(path)
		noError(t, err)
		if len(f.Resources) != 1 || f.Resources[0].Value != url || f.Nodes[1].Address != "h2:7412" || f.Nodes[2].HTTP != "[::1]:7403" {
			t.Errorf("%s has %v and %v", path, f.Resources, f.Nodes)
		}
	}
}

func TestInitSaysWhatToTypeNext(t *testing.T) {
	t.Chdir(t.TempDir())
	inProcess(t, "init", "--dir", "it's here").expect(t, 0, `pcnode serve --config 'it'\''s here/n3.toml'`, "no --resource")
}
