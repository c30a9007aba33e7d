package badgerdb

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// lockDir keeps other processes out of a directory, and returns it open.
func lockDir(dir string) (*os.File, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("%s is in use by another process", dir)
		}
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	return f, nil
}

func unlockDir(f *os.File) {
	// Closing is not enough while a forked child still shares the descriptor.
	_ = syscall.Flock(int(f.Fd()), syscall.LOCK_UN)
	f.Close()
}
