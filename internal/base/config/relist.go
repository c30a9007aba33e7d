package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

// LockDir keeps other commands from changing the files in f's directory, until the caller
// closes the result.
func LockDir(f *File) (*os.File, error) {
	dir, err := os.Open(filepath.Dir(f.Path))
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		dir.Close()
		return nil, fmt.Errorf("another command is changing the files in %s", dir.Name())
	}
	return dir, nil
}

// Node returns the entry that has the name.
func (f *File) Node(name string) (Node, bool) {
	if i := slices.IndexFunc(f.Nodes, func(n Node) bool { return n.Name == name }); i >= 0 {
		return f.Nodes[i], true
	}
	return Node{}, false
}

// Check reports why a node's file could not list n.
func (n Node) Check() error {
	for _, a := range [][2]string{{"address", n.Address}, {"gossip", n.Gossip}, {"http", n.HTTP}} {
		if err := checkAddress(a[1]); err != nil {
			return fmt.Errorf("%s of %s: %w", a[0], n.Name, err)
		}
	}
	return nil
}

// Relist atomically replaces the list of nodes in f's file. It keeps the rest of the text,
// comments included, if the nodes are written as [[nodes]] tables. Otherwise it writes the
// whole file anew.
func (f *File) Relist(nodes []Node) error {
	old, err := textutil.ReadFile(f.Path, maxFile)
	if err != nil {
		return err
	}
	text := spliceNodes(old, nodes)
	if spliced, err := fromText(f.Path, text); err != nil || !slices.Equal(spliced.Nodes, nodes) {
		dir, err := filepath.Abs(filepath.Dir(f.Path))
		if err != nil {
			return err
		}
		next := *f
		next.Nodes = nodes
		text = next.text(dir)
		if _, err := fromText(f.Path, text); err != nil {
			return err
		}
	}
	return Replace(f.Path, text)
}

var nodesHeading = regexp.MustCompile(`^\[\[\s*nodes\s*]]`)

// spliceNodes replaces the [[nodes]] tables in old, and keeps the comments that were among them.
func spliceNodes(old string, nodes []Node) string {
	var w writer
	inNode, written := false, false
	for line := range strings.Lines(old) {
		trimmed := strings.TrimSpace(line)
		if strings.HasPrefix(trimmed, "[") {
			inNode = nodesHeading.MatchString(trimmed)
		}
		if inNode && !written {
			w.nodes(nodes)
			written = true
		}
		if !inNode || strings.HasPrefix(trimmed, "#") {
			w.WriteString(line)
		}
	}
	return w.String()
}

func fromText(path, text string) (*File, error) {
	top, err := parse(path, text)
	if err != nil {
		return nil, err
	}
	return load(path, top)
}
