package rotation

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
)

func (r *Rotation) plan() ([]step, error) {
	if r.Subject == Certificates || r.Subject == CA {
		if r.admin.CAFile == "" {
			return nil, errors.New("this cluster does not use TLS")
		}
		for _, n := range r.admin.Nodes {
			if r.nodeFile(n.Name) == nil {
				return nil, fmt.Errorf("%s holds no file of node %s, whose certificate must be replaced too", r.dir.Name(), n.Name)
			}
		}
	} else if r.CA != nil {
		return nil, errors.New("a CA is needed only to rotate certificates or ca")
	}
	switch r.Subject {
	case Token:
		return keySteps(credential.Application, r.admin.TokenFile), nil
	case AdminKey:
		return keySteps(credential.Admin, r.admin.AdminKeyFile), nil
	case NodeKey:
		if i := slices.IndexFunc(r.files, isNode); i >= 0 {
			return keySteps(credential.Node, r.files[i].NodeKeyFile), nil
		}
		return nil, fmt.Errorf("%s holds no node's file, and so no node key", r.dir.Name())
	case Certificates:
		_, err := r.issuer()
		return []step{{what: "new certificates for all", write: r.reissue(func(*config.File) bool { return true })}}, err
	case CA:
		return r.authoritySteps(), nil
	default:
		return nil, fmt.Errorf("what can be rotated is %s, %s, %s, %s or %s", Token, AdminKey, NodeKey, Certificates, CA)
	}
}

// keySteps returns the steps that replace a secret key. At every moment the file at path holds
// exactly one key, and every node accepts it.
func keySteps(role credential.Role, path string) []step {
	overlap := credential.OverlapFile(path)
	return []step{
		{what: "nodes accept the new beside the old", write: func() ([]string, error) {
			old, err := credential.ReadSecret(path)
			if err != nil {
				return nil, err
			}
			return []string{overlap}, config.Replace(overlap, fmt.Sprintf("%s\n%s\n", old, config.NewSecret()))
		}},
		{what: "its holders use the new", awaited: []credential.Role{role}, write: func() ([]string, error) {
			text, err := os.ReadFile(overlap)
			keys := bytes.Split(bytes.TrimSpace(text), []byte("\n"))
			if err != nil || len(keys) != 2 {
				return nil, fmt.Errorf("%s is not as step 1 left it; remove the file %q, and begin again", overlap, progressFile)
			}
			return []string{path}, config.Replace(path, string(keys[1])+"\n")
		}},
		// The file is emptied and not removed, so that copying the directory withdraws the old
		// key on other hosts too.
		{what: "the old is withdrawn", needsGrace: role != credential.Node, write: func() ([]string, error) {
			return []string{overlap}, config.Replace(overlap, "")
		}},
	}
}

// authoritySteps returns the steps that replace the CA. Applications get their new certificates
// before the nodes do. An application that shows a new certificate must have the new CA file
// too, which proves that it will accept the nodes' new certificates.
func (r *Rotation) authoritySteps() []step {
	return []step{
		{what: "all trust the new CA beside the old", write: r.offerAuthority},
		{
			what: "applications and operators use new certificates", awaited: []credential.Role{credential.Application, credential.Admin},
			write: r.reissue(func(f *config.File) bool { return !isNode(f) }),
		},
		{what: "nodes use new certificates", awaited: []credential.Role{credential.Node}, needsGrace: true, write: r.reissue(isNode)},
		{what: "the old CA is withdrawn", write: r.withdrawAuthority},
	}
}

func isNode(f *config.File) bool { return f.Name != "" }

func (r *Rotation) nextKeyFile() string { return r.admin.CAKeyFile() + ".next" }

func (r *Rotation) offerAuthority() (_ []string, err error) {
	keys, err := credential.Open(r.admin.Files)
	if err != nil {
		return nil, err
	}
	ca, key := r.CA, ""
	if ca == nil {
		if ca, err = credential.NewAuthority(); err != nil {
			return nil, err
		}
		if key, err = ca.KeyPEM(); err != nil {
			return nil, err
		}
		if err := config.Replace(r.nextKeyFile(), key); err != nil {
			return nil, err
		}
	}
	return r.replaceRoots(ca.CertPEM(keys.Current().Certs))
}

// replaceRoots writes the CA file, and its copy in each application's bundle.
func (r *Rotation) replaceRoots(text string) ([]string, error) {
	changed := []string{r.admin.CAFile}
	for _, f := range r.files {
		if f.TokenFile != r.admin.TokenFile && f.CAFile != "" {
			changed = append(changed, f.CAFile)
		}
	}
	for _, path := range changed {
		if err := config.Replace(path, text); err != nil {
			return nil, err
		}
	}
	return changed, nil
}

func (r *Rotation) withdrawAuthority() ([]string, error) {
	ca, err := r.issuer()
	if err != nil {
		return nil, err
	}
	changed, err := r.replaceRoots(ca.CertPEM(nil))
	if err != nil {
		return nil, err
	}
	if err := os.Rename(r.nextKeyFile(), r.admin.CAKeyFile()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return changed, nil
}

// issuer returns the CA of the new certificates, which the CA file must trust.
func (r *Rotation) issuer() (*credential.Authority, error) {
	keys, err := credential.Open(r.admin.Files)
	if err != nil {
		return nil, err
	}
	ca, certs := r.CA, keys.Current().Certs
	if ca == nil {
		key := r.admin.CAKeyFile()
		if _, err := os.Stat(r.nextKeyFile()); err == nil && r.Subject == CA {
			key = r.nextKeyFile()
		}
		if ca, err = credential.LoadAuthority(r.admin.CAFile, key); err != nil {
			return nil, fmt.Errorf("%w; name the CA with --ca-cert and --ca-key", err)
		}
	}
	if r.Subject == CA && !ca.Leads(certs) {
		return nil, errors.New("this is not the CA that the rotation began with; give the same --ca-cert and --ca-key")
	}
	if !ca.TrustedBy(certs) {
		return nil, fmt.Errorf("%s does not hold this CA; to move to it, use `pcnode rotate ca`", r.admin.CAFile)
	}
	return ca, nil
}

func (r *Rotation) reissue(chosen func(*config.File) bool) func() ([]string, error) {
	return func() (changed []string, err error) {
		ca, err := r.issuer()
		if err != nil {
			return nil, err
		}
		for _, f := range r.files {
			if !chosen(f) || f.CAFile == "" || slices.Contains(changed, f.CertFile) {
				continue
			}
			cert, key, err := ca.Issue(strings.TrimSuffix(filepath.Base(f.Path), ".toml"), r.hostsOf(f.CertFile)...)
			if err != nil {
				return nil, err
			}
			if f.KeyFile == "" || f.KeyFile == f.CertFile {
				cert += key
			} else {
				if err := config.Replace(f.KeyFile, key); err != nil {
					return nil, err
				}
				changed = append(changed, f.KeyFile)
			}
			if err := config.Replace(f.CertFile, cert); err != nil {
				return nil, err
			}
			changed = append(changed, f.CertFile)
		}
		return changed, nil
	}
}

// hostsOf returns every host by which some file reaches a node with this certificate.
func (r *Rotation) hostsOf(certFile string) (hosts []string) {
	for _, owner := range r.files {
		if isNode(owner) && owner.CertFile == certFile {
			for _, f := range r.files {
				hosts = append(hosts, f.HostsOf(owner.Name)...)
			}
		}
	}
	return hosts
}

// names lists files as they are seen from the directory.
func (r *Rotation) names(paths []string) string {
	dir, _ := filepath.Abs(r.dir.Name()) // if this fails, so does Rel
	var names []string
	for _, path := range paths {
		name, err := filepath.Rel(dir, path)
		if err != nil || !filepath.IsLocal(name) {
			name = filepath.Base(path)
		}
		names = append(names, name)
	}
	return strings.Join(names, ", ")
}
