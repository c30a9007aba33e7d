// Package cpuprofile writes the process's CPU profile to a file.
package cpuprofile

import (
	"errors"
	"os"
	"runtime/pprof"
)

// During runs f, and profiles it unless path is empty.
func During(path string, f func() error) error {
	if path == "" {
		return f()
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	if err = pprof.StartCPUProfile(file); err == nil {
		err = f()
		pprof.StopCPUProfile()
	}
	if closeErr := file.Close(); closeErr != nil {
		return errors.Join(err, closeErr)
	}
	return err
}
