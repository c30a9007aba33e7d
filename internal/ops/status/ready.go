package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/paxoscommit/paxoscommit/internal/base/config"
	"github.com/paxoscommit/paxoscommit/internal/base/wrongport"
)

const maxProblem = 4 << 10

// Ready asks a node's /readyz, and returns why it is not ready, or nil.
func Ready(ctx context.Context, f *config.File, n config.Node) error {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, f.URL(n)+"/readyz", nil)
	if err != nil {
		return err
	}
	client := f.Keys.Tool().HTTPClient()
	defer client.CloseIdleConnections()
	response, err := client.Do(request)
	if err != nil {
		if wrong := wrongport.Probe(ctx, n.HTTP, wrongport.HTTP); errors.As(wrong, new(*wrongport.Error)) {
			return fmt.Errorf("its http address is %s, and %w", n.HTTP, wrong)
		}
		return explain(ctx, err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return nil
	}
	var problem struct{ Detail string }
	_ = json.NewDecoder(io.LimitReader(response.Body, maxProblem)).Decode(&problem) // the status is reason enough
	return fmt.Errorf("it answers %d, %q", response.StatusCode, problem.Detail)
}
