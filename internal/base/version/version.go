// Package version tells which release this build is, and which store format it writes.
package version

import "runtime/debug"

// StoreFormat is the format in which this build writes a node's store.
const StoreFormat = 2

// The linker sets stamp in `make dist` and in the Dockerfile, and commit in both of make's builds.
var stamp, commit string

// String returns the release's name, else the version that Go derived from the
// checkout, else "devel".
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// Commit returns the git commit that this build is of, with "-dirty" if the checkout had changes.
// It is empty if the source was no checkout, or if Go was told not to look, with -buildvcs=false.
func Commit() string {
	if info, ok := debug.ReadBuildInfo(); ok && commit == "" {
		return recordedCommit(info.Settings)
	}
	return commit
}

func recordedCommit(settings []debug.BuildSetting) string {
	var revision, dirty string
	for _, s := range settings {
		switch {
		case s.Key == "vcs.revision":
			revision = s.Value
		case s.Key == "vcs.modified" && s.Value == "true":
			dirty = "-dirty"
		}
	}
	if revision == "" {
		return ""
	}
	return revision + dirty
}
