package main

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/lab/localcluster"
)

func TestSIGHUPDuringTheStartIsKeptForLater(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := filepath.Join(t.TempDir(), "url")
	noError(t, os.WriteFile(path, []byte("kv://:secret@127.0.0.1:1"), 0o600))
	pcnode(t, "init", "--dir", dir, "--base-port", freeBasePort(t), "--resource", "a=file:"+path).expect(t, 0)

	// The node waits in the middle of its start for as long as its URL's file is an open pipe.
	noError(t, os.Rename(path, path+".later"))
	noError(t, syscall.Mkfifo(path, 0o600))
	node := spawn(t, "serve", "--config", config.NodeFile(dir, "n1"))
	pipe, err := os.OpenFile(path, os.O_WRONLY, 0)
	noError(t, err)
	node.Signal(syscall.SIGHUP)
	noError(t, os.Rename(path+".later", path))
	_, err = pipe.WriteString("kv://:secret@127.0.0.1:1")
	noError(t, err)
	noError(t, pipe.Close())
	node.await(t, "the resources are unchanged")

	// Its cluster has not formed, and it takes a change all the same.
	noError(t, localcluster.Edit(config.NodeFile(dir, "n1"), func(f *config.File) { f.Resources[0].Name = "b" }))
	node.Signal(syscall.SIGHUP)
	node.await(t, `added=[b] changed=[] removed=[a] why=SIGHUP`)
	node.Signal(syscall.SIGTERM)
	node.finish(t).expect(t, 0)
}
