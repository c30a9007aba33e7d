package deploy

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestAlertRules(t *testing.T) {
	t.Parallel()
	_, err := exec.LookPath("promtool")
	testenv.Require(t, err)
	shell{}.run(t, "promtool", "check", "rules", "alerts.yml")
	shell{}.run(t, "promtool", "test", "rules", "alerts_test.yml")
	cases := readFile(t, "alerts_test.yml")
	for _, m := range regexp.MustCompile(`- alert: (\w+)`).FindAllStringSubmatch(readFile(t, "alerts.yml"), -1) {
		if !strings.Contains(cases, "#"+strings.ToLower(m[1])) {
			t.Errorf("no case makes %s fire", m[1])
		}
	}
}
