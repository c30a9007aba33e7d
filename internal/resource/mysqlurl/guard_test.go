package mysqlurl

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestAPortOfAnotherKindIsNamed(t *testing.T) {
	t.Parallel()
	web := httptest.NewServer(http.NotFoundHandler())
	defer web.Close()
	db, err := Open("mysql://app@" + web.Listener.Addr().String() + "/a")
	if err == nil {
		defer db.Close()
		err = db.PingContext(t.Context())
	}
	if err == nil || !strings.Contains(err.Error(), "it is an HTTP port, not a MariaDB or MySQL port") {
		t.Errorf("got %v", err)
	}
}
