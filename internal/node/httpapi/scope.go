package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/paxoscommit/paxoscommit/internal/base/audit"
	"github.com/paxoscommit/paxoscommit/internal/base/credential"
	"github.com/paxoscommit/paxoscommit/internal/core/httpcaller"
	"github.com/paxoscommit/paxoscommit/internal/core/replica"
	"github.com/paxoscommit/paxoscommit/wire"
)

// The acceptors see only the gateway, which has a node's key. So it is the gateway that confines an
// application with a token of its own to its resources.

// unregisteredFor is far longer than a live gateway takes to register a compact transaction.
const unregisteredFor = 2 * time.Second

type principalKey struct{}

func withPrincipal(r *http.Request, who credential.Principal) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), principalKey{}, who))
}

// appOf returns the application of an authenticated request, or nil if its token is not confined.
func appOf(r *http.Request) *credential.App {
	return r.Context().Value(principalKey{}).(credential.Principal).App
}

// asker describes whoever has sent an authenticated request.
func asker(r *http.Request, reason string) audit.Request {
	who := r.Context().Value(principalKey{}).(credential.Principal)
	return audit.Request{Who: who.String(), From: r.RemoteAddr, Reason: reason}.Printable()
}

// forbid logs a refusal, and returns its error.
func (g *Gateway) forbid(r *http.Request, format string, args ...any) *problem {
	p := &problem{Status: http.StatusForbidden, Detail: fmt.Sprintf(format, args...)}
	g.cfg.Refused(asker(r, ""), r.Pattern, p)
	return p
}

// checkMayUse comes before any check that would show which other resources there are.
func (g *Gateway) checkMayUse(r *http.Request, resources []string) error {
	for _, name := range resources {
		if app := appOf(r); !app.May(name) {
			p := g.forbid(r, "application %s may not use resource %.80q; its resources are %v", app.Name, name, app.Resources)
			p.Resource = name
			return p
		}
	}
	return nil
}

// checkScope refuses a request about a transaction that is not the application's to see or end.
func (g *Gateway) checkScope(r *http.Request, tx snapshot) error {
	switch app := appOf(r); {
	case app == nil || replica.InScope(app, tx.ID, tx.Roster):
		return nil
	case len(tx.Roster) == 0 && (tx.final() || tx.late()):
		// Nothing says whose it is, and the request can abort nothing that the nodes would not.
		return nil
	case len(tx.Roster) == 0 && tx.ID.Caller == wire.CallerHTTP:
		// Its own application must be able to settle it, if the node that began it has died.
		if age := tx.timeout() - time.Until(tx.Deadline); age > unregisteredFor {
			return nil
		}
		return unknown(tx.ID, errors.New(`the nodes do not know its resources yet, and so whose it is; give its "roster", or ask again`))
	default:
		return g.forbid(r, "the transaction is outside the resources of application %s", app.Name)
	}
}

// callerOf returns the Caller of a name that parseCaller has passed. The salt keeps an application
// from finding a name that stands for another's caller, and hanging up in its place.
func callerOf(r *http.Request, name string) httpcaller.Caller {
	if app := appOf(r); app != nil {
		name += string(app.Salt)
	}
	return httpcaller.Named(name)
}
