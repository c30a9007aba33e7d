package sqlconn

import "testing"

type cancelRules struct {
	Rules
	answered bool
}

func (r cancelRules) Cancel() bool { return r.answered }

// A request that the server has not answered could fail a statement of the connection's next user.
func TestAnUnansweredCancelRetiresTheConnection(t *testing.T) {
	for _, answered := range []bool{true, false} {
		g := &Guard{rules: cancelRules{answered: answered}}
		err := g.Call(func() error {
			g.Interrupt(ErrDeadlock)
			return nil
		})
		if err != nil || g.Retired == answered {
			t.Errorf("answered %v: retired is %v, and the error %v", answered, g.Retired, err)
		}
	}
}
