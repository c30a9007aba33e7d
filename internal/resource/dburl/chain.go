package dburl

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
)

// Chains returns the chains from a server's certificate to the roots, whichever host it names.
func Chains(state tls.ConnectionState, roots *x509.CertPool) ([][]*x509.Certificate, error) {
	if len(state.PeerCertificates) == 0 {
		return nil, errors.New("the server sent no certificate")
	}
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, c := range state.PeerCertificates[1:] {
		options.Intermediates.AddCert(c)
	}
	return state.PeerCertificates[0].Verify(options)
}
