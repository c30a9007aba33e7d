// Package version tells which release this build is, and which store format it writes.
package version

import "runtime/debug"

// StoreFormat is the format in which this build writes a node's store.
const StoreFormat = 2

// stamp is set by the linker in `make dist` and in the Dockerfile.
var stamp string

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
