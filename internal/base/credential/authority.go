package credential

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"
)

const (
	// A certificate that expires unnoticed stops a cluster, so certificates last ten years.
	lifetime = 10 * 365 * 24 * time.Hour
	// backdating keeps a new certificate valid where a clock is behind.
	backdating = 7 * 24 * time.Hour
)

// An Authority issues certificates.
type Authority struct {
	chain []*x509.Certificate // its own certificate, and then those above it
	key   crypto.Signer
}

// NewAuthority makes a CA for one cluster.
func NewAuthority() (*Authority, error) {
	cert, key, err := newCertificate(&x509.Certificate{
		Subject:  pkix.Name{CommonName: "pcnode CA " + rand.Text()[:8]},
		KeyUsage: x509.KeyUsageCertSign, IsCA: true, MaxPathLenZero: true,
	}, nil)
	return &Authority{[]*x509.Certificate{cert}, key}, err
}

// LoadAuthority reads a CA's private key, and finds its certificate among those in certFile.
func LoadAuthority(certFile, keyFile string) (*Authority, error) {
	text, certErr := readPEM(certFile)
	key, keyErr := readPEM(keyFile)
	if err := errors.Join(certErr, keyErr); err != nil {
		return nil, err
	}
	certs, err := parseCertificates(certFile, text)
	if err != nil {
		return nil, err
	}
	for _, cert := range certs {
		pair, pairErr := parsePair(certFile, encode(cert), keyFile, key)
		if pairErr != nil {
			err = pairErr // returned if the key belongs to none of the certificates
			continue
		}
		maySign := cert.KeyUsage == 0 || cert.KeyUsage&x509.KeyUsageCertSign != 0
		if !cert.IsCA || !maySign {
			return nil, fmt.Errorf("%s is not a CA's certificate: it may not sign others", certFile)
		}
		if time.Now().After(cert.NotAfter) {
			return nil, fmt.Errorf("%s expired on %s", certFile, cert.NotAfter.Format(time.DateOnly))
		}
		return &Authority{ancestry(cert, certs), pair.PrivateKey.(crypto.Signer)}, nil
	}
	return nil, err
}

// ancestry returns cert, then its issuer, and so on towards a root, as far as all has them.
func ancestry(cert *x509.Certificate, all []*x509.Certificate) []*x509.Certificate {
	chain := []*x509.Certificate{cert}
	for {
		i := slices.IndexFunc(all, func(parent *x509.Certificate) bool {
			return !slices.ContainsFunc(chain, parent.Equal) && chain[len(chain)-1].CheckSignatureFrom(parent) == nil
		})
		if i < 0 {
			return chain
		}
		chain = append(chain, all[i])
	}
}

// CertPEM returns the text of a CA file that trusts a. Unless old is nil, the authorities
// that old trusts follow, as they must during a rotation.
func (a *Authority) CertPEM(old *Certs) string {
	certs := slices.Clone(a.chain)
	if old != nil {
		for _, cert := range old.authorities {
			if !slices.ContainsFunc(certs, cert.Equal) {
				certs = append(certs, cert)
			}
		}
	}
	return encode(certs...)
}

// TrustedBy reports whether the holder of c accepts what a issues.
func (a *Authority) TrustedBy(c *Certs) bool {
	return slices.ContainsFunc(a.chain, func(cert *x509.Certificate) bool { return slices.ContainsFunc(c.authorities, cert.Equal) })
}

// Leads reports whether a is the first in c's CA file, where CertPEM puts it.
func (a *Authority) Leads(c *Certs) bool { return a.chain[0].Equal(c.authorities[0]) }

// KeyPEM returns the CA's private key.
func (a *Authority) KeyPEM() (string, error) { return encodeKey(a.key) }

// Issue returns a certificate and its new private key, as PEM. With hosts it is a node's
// certificate, valid for those hosts and, unless the CA has name constraints, for loopback.
// Without hosts it is valid only for a client.
func (a *Authority) Issue(name string, hosts ...string) (cert, key string, err error) {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if len(hosts) > 0 {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
		if !a.constrained() {
			hosts = append(slices.Clip(hosts), "localhost", "127.0.0.1", "::1")
		}
		for _, h := range slices.Compact(slices.Sorted(slices.Values(hosts))) {
			if ip := net.ParseIP(h); ip != nil {
				template.IPAddresses = append(template.IPAddresses, ip)
			} else {
				template.DNSNames = append(template.DNSNames, strings.TrimSuffix(h, "."))
			}
		}
	}
	leaf, private, err := newCertificate(template, a)
	if err != nil {
		return "", "", err
	}
	intermediates := slices.DeleteFunc(slices.Clone(a.chain), func(c *x509.Certificate) bool { return bytes.Equal(c.RawIssuer, c.RawSubject) })
	key, err = encodeKey(private)
	return encode(leaf) + encode(intermediates...), key, err
}

// constrained reports whether the CA has name constraints. The loopback names could
// violate those, which would make the whole certificate invalid.
func (a *Authority) constrained() bool {
	return slices.ContainsFunc(a.chain, func(c *x509.Certificate) bool {
		return len(c.PermittedDNSDomains)+len(c.ExcludedDNSDomains)+len(c.PermittedIPRanges)+len(c.ExcludedIPRanges) > 0
	})
}

// newCertificate makes a key and a certificate for it, which is self-signed if issuer is nil.
func newCertificate(template *x509.Certificate, issuer *Authority) (*x509.Certificate, crypto.Signer, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template.BasicConstraintsValid = true
	template.NotBefore, template.NotAfter = time.Now().Add(-backdating), time.Now().Add(lifetime)
	if issuer == nil {
		issuer = &Authority{[]*x509.Certificate{template}, key}
	}
	if end := issuer.chain[0].NotAfter; end.Before(template.NotAfter) {
		template.NotAfter = end
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.chain[0], key.Public(), issuer.key)
	if err != nil {
		return nil, nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return cert, key, err
}

func encode(certs ...*x509.Certificate) (text string) {
	for _, cert := range certs {
		text += string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw}))
	}
	return text
}

func encodeKey(key crypto.Signer) (string, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})), err
}
