package postgres

import (
	"net/url"
	"strings"
	"testing"
)

func TestAServerWithoutTLSIsBlamedOnlyIfTLSIsRequired(t *testing.T) {
	for mode, cause := range map[string]string{"prefer": "28P01", "require": "refused TLS"} {
		_, err := open(t, editURL(t, server(t).URL(), func(u *url.URL) {
			u.User, u.RawQuery = url.UserPassword("nobody", "wrong"), "sslmode="+mode
		})).List(t.Context())
		wantError(t, err, cause)
		if text := err.Error(); strings.Contains(text, "\n") || (mode == "prefer" && (strings.Contains(text, "tls") || sqlState(err) != cause)) {
			t.Errorf("%s: %s", mode, text)
		}
	}
}
