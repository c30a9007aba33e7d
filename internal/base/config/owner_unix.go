//go:build unix

package config

import (
	"os"
	"syscall"
)

// copyOwner gives the file at path the owner of another, which only root may do.
func copyOwner(model os.FileInfo, path string) {
	if stat, ok := model.Sys().(*syscall.Stat_t); ok {
		_ = os.Chown(path, int(stat.Uid), int(stat.Gid))
	}
}
