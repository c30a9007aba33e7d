package config

import (
	"errors"
	"reflect"
	"slices"
)

// A Revision is what a running node's file holds now.
type Revision struct {
	Resources []Resource
	// NeedRestart names the keys that differ from those that the node started with, and that
	// it reads only then.
	NeedRestart []string
}

// Reread reads the file of a running node again, with the environment's overrides. f must be
// from LoadToServe. The credentials are not opened, since f.Keys follows them by itself.
// hasResources says that the node has some now.
func (f *File) Reread(hasResources bool) (Revision, error) {
	top, err := read(f.Path)
	if err != nil {
		return Revision{}, err
	}
	if err := top.override(); err != nil {
		return Revision{}, err
	}
	top.doc.rereading = true
	now, err := load(f.Path, top)
	switch {
	case err != nil:
		return Revision{}, err
	case now.Name == "":
		return Revision{}, position{path: f.Path}.wrap(errors.New("it is not a node's file: it has no name"))
	case hasResources && !top.has("resources"):
		// The resources come last, so this is what a file that was cut short looks like.
		return Revision{}, position{path: f.Path}.wrap(errors.New("it has no [resources], and may be cut short; to remove every resource, keep that heading"))
	}
	revision := Revision{Resources: now.Resources}
	for _, key := range slices.Concat(sharedKeys, nodeOnlyKeys) {
		// A node that has started has no more use for join.
		if key != "join" && !reflect.DeepEqual(top.values[key], f.started[key]) {
			revision.NeedRestart = append(revision.NeedRestart, key)
		}
	}
	// Nodes that come and go are learned of from the membership, and only a move is not.
	if slices.ContainsFunc(now.Nodes, func(n Node) bool { was, listed := f.Node(n.Name); return listed && was != n }) {
		revision.NeedRestart = append(revision.NeedRestart, "nodes")
	}
	return revision, nil
}
