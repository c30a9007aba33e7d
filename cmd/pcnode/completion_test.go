package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/paxoscommit/paxoscommit/internal/test/pcnodetest"
	"github.com/paxoscommit/paxoscommit/internal/test/testenv"
)

func TestCompletionOffersAndNeverRuns(t *testing.T) {
	t.Chdir(t.TempDir())
	// "_" marks the cursor.
	for line, want := range map[string]string{
		"de_":                       "words demo dev",
		"k_":                        "words", // kv is hidden
		"--v_":                      "words --version",
		"member re_":                "words remove replace",
		"--json member l_":          "words list",
		"member add n4 --ho_":       "words --host",
		"serve --c_":                "words --config",
		"serve --config _":          "files",
		"serve --config=cl_":        "files",
		"--config _":                "files",
		"init --dir _":              "directories",
		"init --nodes _":            "words",
		"init --json=_":             "words",
		"init --nonesuch _":         "words",
		"rotate --force c_":         "words certificates ca",
		"rotate token _":            "words",
		"completion _":              "words bash zsh fish",
		"nonesuch _":                "words",
		"init _":                    "words",
		"init -- _":                 "words",
		"init -- --d_":              "words",
		"init --dir d -- --dir=_":   "words",
		"init --help --dir d --js_": "words --json",
	} {
		words := strings.Split(completeRequest+" "+strings.TrimSuffix(line, "_"), " ")
		var got []string
		for reply := range strings.Lines(inProcess(t, words...).expect(t, 0).stdout) {
			got = append(got, strings.Fields(reply)[0])
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
	inProcess(t, completeRequest).expect(t, 0, "demo\t")
	inProcess(t, "init", "--", "--generate-bash-completion").expect(t, exitUsage)
	inProcess(t, "completion", "csh").expect(t, exitUsage, "bash|zsh|fish")
	if entries, _ := os.ReadDir("."); len(entries) != 0 {
		t.Errorf("a completion ran init: %v", entries)
	}
}

// typeInto runs a shell on a terminal, loads the completion, and types each further
// argument and a tab. It then has the shell write the line that results to a file.
// It reads until the terminal closes, since a shell saves its history as it exits.
const typeInto = `
zmodload zsh/zpty
zpty shell $1
zpty -w shell "$2; echo load''ed"
zpty -r -m shell seen '*loaded*' || exit 1
for line in "${@[3,-1]}"; do
	zpty -w shell "$line"$'\t\C-a'"echo >>../lines "$'\C-e'"; echo typ''ed"
	zpty -r -m shell seen '*typed*' || exit 1
done
zpty -w shell exit
while zpty -r shell seen; do :; done`

func TestCompletionInShells(t *testing.T) {
	t.Parallel()
	lines := [][2]string{
		{"pcnode mem", "pcnode member"},
		{"pcnode member repl", "pcnode member replace"},
		{"pcnode init --resource a=postgres://h:1/a --base", "pcnode init --resource a=postgres://h:1/a --base-port"},
		{"pcnode serve --config on", "pcnode serve --config one file.toml"},
		{"pcnode serve --config=on", "pcnode serve --config=one file.toml"},
		{"pcnode init --dir o", "pcnode init --dir other"},
		{"pcnode init -- on", "pcnode init -- on"},
	}
	for shell, start := range map[string][2]string{
		"bash": {"bash --norc", `eval "$(pcnode completion bash)"`},
		"zsh":  {"zsh -f", `bindkey -e; autoload compinit; compinit -u -D; eval "$(pcnode completion zsh)"`},
		"fish": {"fish --no-config", "pcnode completion fish | source"},
	} {
		t.Run(shell, func(t *testing.T) {
			t.Parallel()
			for _, program := range []string{"zsh", shell} {
				_, err := exec.LookPath(program)
				testenv.Require(t, err)
			}
			home := t.TempDir()
			dir := filepath.Join(home, "work")
			noError(t, os.MkdirAll(filepath.Join(dir, "other"), 0o700))
			noError(t, os.WriteFile(filepath.Join(dir, "one file.toml"), nil, 0o600))
			noError(t, os.Symlink(pcnodetest.Binary(t), filepath.Join(home, "pcnode")))
			// Otherwise fish starts to index the manual pages, and outlives the test.
			noError(t, os.MkdirAll(filepath.Join(home, ".local/share/fish/generated_completions"), 0o700))

			args, want := []string{"-f", "-c", typeInto, "zsh", start[0], start[1]}, ""
			for _, line := range lines {
				args, want = append(args, line[0]), want+line[1]+"\n"
			}
			cmd := exec.CommandContext(pcnodetest.Context(t), "zsh", args...)
			cmd.Dir, cmd.Env = dir, []string{"HOME=" + home, "TMPDIR=" + home, "PATH=" + home + ":" + os.Getenv("PATH"), "TERM=dumb", pcnodetest.RaceEnv}
			if output, err := cmd.CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			got, err := os.ReadFile(filepath.Join(home, "lines"))
			noError(t, err)
			if strings.ReplaceAll(string(got), "other/", "other") != want {
				t.Errorf("got:\n%swant:\n%s", got, want)
			}
			if entries, _ := os.ReadDir(dir); len(entries) != 2 {
				t.Errorf("a completion ran init: %v", entries)
			}
		})
	}
}
