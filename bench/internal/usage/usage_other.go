//go:build !linux

package usage

func ofProcess(int) Sample { return Sample{} }

// InMemory reports whether dir is known to be on a file system where a sync does nothing.
func InMemory(string) bool { return false }
