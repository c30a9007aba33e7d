package dbserver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// WriteFile creates or replaces a file in the server's directory, which only the
// server's user can read.
func (s *Server) WriteFile(name, text string) error {
	file, err := os.CreateTemp(s.dir, "file-")
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	if s.user != nil {
		err = errors.Join(err, file.Chown(int(s.user.Uid), int(s.user.Gid)))
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	// The server's user owns the directory, and may have put a symbolic link at this name.
	// A rename replaces the link, where opening the name would follow it.
	return os.Rename(file.Name(), filepath.Join(s.dir, name))
}

// A Backup is a cold copy of a server's data. It goes away with that server.
type Backup struct{ dir string }

// Backup crashes the server if it is up, and copies its data. The server stays
// down until Restart.
func (s *Server) Backup(ctx context.Context) (Backup, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backups++
	backup := Backup{filepath.Join(s.dir, fmt.Sprint("backup-", s.backups))}
	return backup, s.copyCold(ctx, backup.dir, "data")
}

// Restore crashes the server if it is up, and replaces its data with a backup,
// which can be used again. The server stays down until Restart.
func (s *Server) Restore(ctx context.Context, backup Backup) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copyCold(ctx, "data", backup.dir)
}

// copyCold stops the server and replaces one directory with a copy of another. It
// does so as the server's user, who must own the result.
func (s *Server) copyCold(ctx context.Context, to, from string) error {
	if err := s.stop(); err != nil {
		return err
	}
	if err := s.runToEnd(ctx, "/bin/sh", "-c", `rm -rf -- "$1" && cp -Rp -- "$2" "$1"`, "dbserver-copy", to, from); err != nil {
		return fmt.Errorf("copying the data of %s: %w", s.spec.Name, err)
	}
	return nil
}
