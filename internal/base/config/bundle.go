package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/base/textutil"
)

// bundlesDir, beside the operator's file, has a directory for each application with its own token.
const bundlesDir = "apps"

// A Bundle is the directory with all that one application needs to reach the nodes. It holds no
// resource's URL, and so no password.
type Bundle struct {
	Dir   string
	admin *File
}

// BundleOf returns the place of an application's bundle, which need not exist.
func BundleOf(admin *File, name string) Bundle {
	return Bundle{filepath.Join(filepath.Dir(admin.Path), bundlesDir, name), admin}
}

// ClientFile returns the path of the application's configuration file.
func (b Bundle) ClientFile() string { return filepath.Join(b.Dir, ClientFile) }

// Token returns the token in the bundle, or nil if there is none.
func (b Bundle) Token() ([]byte, error) {
	token, err := credential.ReadSecret(filepath.Join(b.Dir, tokenFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return token, err
}

// Write puts a token in the bundle, and adds whichever of the other files it lacks. With TLS, ca
// issues the certificate, and is by default the one that Init made. The caller holds LockDir.
func (b Bundle) Write(token string, ca *credential.Authority) error {
	dir, err := filepath.Abs(b.Dir)
	if err != nil {
		return err
	}
	f := File{Nodes: b.admin.Nodes}
	f.TokenFile, f.Plaintext = filepath.Join(dir, tokenFile), b.admin.Plaintext
	files, err := b.certify(&f, dir, ca)
	if err != nil {
		return err
	}
	files = append(files, newFile{f.TokenFile, token + "\n"})
	// The configuration comes last, so that whoever finds it can count on the others.
	if _, err := os.Stat(b.ClientFile()); err != nil {
		files = append(files, newFile{b.ClientFile(), f.bundleText(dir)})
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, file := range files {
		if err := Replace(file.path, file.text); err != nil {
			return err
		}
	}
	return nil
}

// certify gives f the files of TLS, and returns those to write. It keeps a certificate that is in place.
func (b Bundle) certify(f *File, dir string, ca *credential.Authority) ([]newFile, error) {
	if b.admin.CAFile == "" {
		return nil, nil
	}
	roots, err := textutil.ReadFile(b.admin.CAFile, maxFile)
	if err != nil {
		return nil, err
	}
	f.CAFile, f.CertFile = filepath.Join(dir, caFile), certFile(dir, "client")
	files := []newFile{{f.CAFile, roots}}
	if _, err := os.Stat(f.CertFile); err == nil {
		return files, nil
	}
	if ca == nil {
		if ca, err = b.admin.Authority(); err != nil {
			return nil, fmt.Errorf("%w; name the CA with --ca-cert and --ca-key, or put the application's certificate and private key in %s", err, f.CertFile)
		}
	}
	if !ca.TrustedBy(b.admin.Keys.Current().Certs) {
		return nil, fmt.Errorf("%s does not hold this CA, so the nodes would refuse its certificates", b.admin.CAFile)
	}
	cert, err := f.issue(ca, dir, "client")
	return append(files, cert), err
}

func (f *File) bundleText(dir string) string {
	w := &writer{dir: dir}
	w.line("# For one application. Paths are relative to this file.")
	w.line("\n# Its own token, which is good only for the resources that `pcnode app list` shows.")
	w.path("token_file", f.TokenFile)
	f.writeTLS(w)
	w.line("\n# The nodes, and where to reach each.")
	w.nodes(f.Nodes)
	w.line(`# An application opens its databases itself. For ` + "`pcnode exec`" + `, add NAME = "env:VARIABLE" here.`)
	w.line("[resources]")
	return w.String()
}

// Remove deletes the files that Write makes, and the directory unless it holds others.
func (b Bundle) Remove() (err error) {
	for _, path := range []string{b.ClientFile(), filepath.Join(b.Dir, tokenFile), filepath.Join(b.Dir, caFile), certFile(b.Dir, "client")} {
		if failed := os.Remove(path); !errors.Is(failed, fs.ErrNotExist) {
			err = errors.Join(err, failed)
		}
	}
	_ = os.Remove(b.Dir) // fails if it holds somebody's own files, which stay
	return err
}

// bundleFiles loads the configuration of each bundle beside f.
func bundleFiles(f *File) (files []*File, err error) {
	entries, err := os.ReadDir(BundleOf(f, "").Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range entries {
		path := BundleOf(f, e.Name()).ClientFile()
		if _, err := os.Stat(path); err != nil {
			continue
		}
		loaded, err := Load(path)
		if err != nil {
			return nil, err
		}
		if name, _ := credential.ReadAppToken(loaded.Token); name != "" {
			files = append(files, loaded)
		}
	}
	return files, err
}
