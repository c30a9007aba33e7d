package pgurl

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/paxoscommit/paxoscommit/internal/resource/dburl"
)

// crlFiles are where the certificate revocation lists are. Either may be empty.
type crlFiles struct{ file, dir string }

// setRevocation has each connection that verifies its server also consult the revocation lists.
func (s *settings) setRevocation(c *pgconn.Config) error {
	files := crlFiles{s.values["sslcrl"], s.values["sslcrldir"]}
	inURL := (files.file != "" && s.variables["sslcrl"] == "") || (files.dir != "" && s.variables["sslcrldir"] == "")
	if files == (crlFiles{}) {
		files.file = inHome(".postgresql/root.crl")
		if _, err := os.Stat(files.file); err != nil {
			files.file = ""
		}
	}
	// The nodes' machines may have a mode or a root certificate that this one has not.
	mode := s.values["sslmode"]
	if files == (crlFiles{}) || (s.checking && (!inURL || mode == "" || requiresTLS(mode))) {
		return nil
	}
	verifying := slices.DeleteFunc(tlsConfigs(c), verifiesNothing)
	if len(verifying) == 0 && inURL {
		return errors.New("sslcrl and sslcrldir need a server that is verified; add sslmode=verify-full and sslrootcert=PATH")
	}
	if len(verifying) == 0 {
		return nil // the machine's lists are for the connections that verify, as in libpq
	}
	for _, config := range verifying {
		config.VerifyConnection = func(state tls.ConnectionState) error { return files.verify(state, config.RootCAs) }
	}
	_, err := files.read()
	return err
}

func verifiesNothing(config *tls.Config) bool {
	return config.InsecureSkipVerify && config.VerifyPeerCertificate == nil
}

// verify reads the lists anew, since they are replaced more often than a node restarts.
func (f crlFiles) verify(state tls.ConnectionState, roots *x509.CertPool) error {
	lists, err := f.read()
	if err != nil {
		return err
	}
	chains, err := dburl.Chains(state, roots)
	for _, chain := range chains {
		if err = checkChain(chain, lists); err == nil {
			break
		}
	}
	return err
}

// checkChain demands a current list from each issuer, as libpq does.
func checkChain(chain []*x509.Certificate, lists []*x509.RevocationList) error {
	for i, issuer := range chain[1:] {
		current := false
		for _, list := range lists {
			if list.CheckSignatureFrom(issuer) != nil {
				continue
			}
			current = current || list.NextUpdate.IsZero() || time.Now().Before(list.NextUpdate)
			for _, entry := range list.RevokedCertificateEntries {
				if entry.SerialNumber.Cmp(chain[i].SerialNumber) == 0 {
					return fmt.Errorf("the certificate of %q has been revoked", chain[i].Subject)
				}
			}
		}
		if !current {
			return fmt.Errorf("sslcrl has no revocation list from %q, or only one that has expired", issuer.Subject)
		}
	}
	return nil
}

// hashedName matches the names that `openssl rehash` gives to revocation lists.
var hashedName = regexp.MustCompile(`\.r\d+$`)

func (f crlFiles) read() (lists []*x509.RevocationList, err error) {
	var paths []string
	if f.file != "" {
		paths = append(paths, f.file)
	}
	if f.dir != "" {
		entries, err := os.ReadDir(f.dir)
		if err != nil {
			return nil, fmt.Errorf("sslcrldir: %w", err)
		}
		for _, entry := range entries {
			if hashedName.MatchString(entry.Name()) {
				paths = append(paths, filepath.Join(f.dir, entry.Name()))
			}
		}
	}
	for _, path := range paths {
		more, err := readCRLs(path)
		if err != nil {
			return nil, fmt.Errorf("sslcrl: %w", err)
		}
		lists = append(lists, more...)
	}
	if len(lists) == 0 {
		return nil, errors.New("sslcrldir holds no revocation list; run `openssl rehash` on it")
	}
	return lists, nil
}

func readCRLs(path string) (lists []*x509.RevocationList, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "X509 CRL" {
			continue
		}
		list, err := x509.ParseRevocationList(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w; it must be a list of version 2, which has a CRL number", path, err)
		}
		lists = append(lists, list)
	}
	if len(lists) == 0 {
		return nil, fmt.Errorf("%s holds no PEM revocation list", path)
	}
	return lists, nil
}
