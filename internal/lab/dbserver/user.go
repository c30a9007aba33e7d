package dbserver

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// serverUser returns whom to run as, since database servers refuse root. Nil means
// the current user.
func serverUser(name string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := user.Lookup(name)
	if err != nil {
		u, err = user.Lookup("nobody")
	}
	if err != nil {
		return nil, fmt.Errorf("the server does not run as root, and there is no user %s or nobody: %w", name, err)
	}
	// Signed, because nobody is -2 on macOS.
	uid, uidErr := strconv.Atoi(u.Uid)
	gid, gidErr := strconv.Atoi(u.Gid)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return nil, fmt.Errorf("user %s: %w", u.Username, err)
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, nil
}

// tempRoot returns the directory for temporary files, or /tmp if that one is
// private to root and the server runs as somebody else.
func tempRoot(as *syscall.Credential) (string, error) {
	root, err := filepath.Abs(os.TempDir())
	if err != nil || as == nil {
		return root, err
	}
	for dir := root; dir != "/"; dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err == nil && info.Mode()&0o001 == 0 {
			return "/tmp", nil
		}
	}
	return root, nil
}
