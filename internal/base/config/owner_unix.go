//go:build unix

package config

import (
	"os"
	"syscall"
)

// giveTo gives the file at path the owner of another, which only root may do.
func giveTo(model os.FileInfo, path string) {
	if stat, ok := model.Sys().(*syscall.Stat_t); ok {
		_ = os.Chown(path, int(stat.Uid), int(stat.Gid))
	}
}
