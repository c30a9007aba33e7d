package agent

import (
	"crypto/tls"
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/transport"
	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

func TestOnlyALastingMistakeEndsAWaitEarly(t *testing.T) {
	var (
		web         error = &wrongport.Error{Found: wrongport.HTTP, Want: wrongport.Node}
		certificate error = &tls.CertificateVerificationError{Err: errors.New("unknown authority")}
		starting    error = syscall.ECONNREFUSED
		rejected          = transport.ErrCredential
	)
	for name, c := range map[string]struct {
		errs         []error
		first, later bool // whether each kind of wait ends early
	}{
		"a wrong token":                    {[]error{rejected, rejected, starting}, true, true},
		"wrong ports":                      {[]error{web, web, web}, true, false},
		"a CA that is being replaced":      {[]error{certificate, certificate, certificate}, false, false},
		"one that may name other members":  {[]error{web, web, starting}, false, false},
		"one that has yet to give answers": {[]error{web, web, errConnecting}, false, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			a := &Agent{life: t.Context()}
			for _, err := range c.errs {
				a.dialers = append(a.dialers, &dialer{lastErr: err})
			}
			began := time.Now()
			if err := a.AwaitFirstMajority(t.Context(), time.Second); err == nil || (time.Since(began) == 0) != c.first {
				t.Errorf("%s: the first wait took %v: %v", name, time.Since(began), err)
			}
			began = time.Now()
			if err := a.AwaitMajority(t.Context(), time.Second); err == nil || (time.Since(began) == 0) != c.later {
				t.Errorf("%s: a later wait took %v: %v", name, time.Since(began), err)
			}
		})
	}
}
