# `make test RACE=1` adds the race detector, which needs a C compiler.
RACEFLAG := $(if $(RACE),-race)
# Tests on real processes mostly wait, so more packages run at once than there are cores.
TESTFLAGS := -count=1 -timeout 20m -p 4 $(RACEFLAG)
LINT_VERSION := v2.15.0
LINT := $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)
MODULES := $(dir $(wildcard go.mod bench/*/go.mod))
FUZZTIME := 30s

.PHONY: build test test-long fuzz lint

build:
	CGO_ENABLED=0 go build -o bin/pcnode ./cmd/pcnode

test:
	@dir=$$(mktemp -d); trap 'rm -rf "$$dir"' EXIT; skipped=$$dir/skipped; : >"$$skipped"; status=0; \
	go build $(RACEFLAG) -buildvcs=false -ldflags=-w -o "$$dir/pcnode" ./cmd/pcnode || exit 1; \
	for m in $(MODULES); do \
		PCNODE_TEST_BINARY=$$dir/pcnode PCNODE_TEST_SKIP_LOG=$$skipped go -C $$m test $(TESTFLAGS) ./... || status=1; \
	done; \
	if [ -s "$$skipped" ]; then \
		printf '\n*** %d TESTS WERE SKIPPED, for want of a server: ***\n' $$(wc -l <"$$skipped"); \
		cut -d: -f2- "$$skipped" | sort | uniq -c; \
	fi; \
	exit $$status

# Larger models, chaos runs of full length, ten million simulated transactions, and fuzzing.
test-long: build fuzz
	PCNODE_TEST_LONG=1 go test -count=1 -p 1 -timeout 1h ./chaos/... ./cmd/...
	bin/pcnode chaos sim --seed 1000000 --runs 47000

fuzz:
	@for file in $$(git grep -l '^func Fuzz' -- '*_test.go'); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z]*\).*/\1/p' $$file); do \
			echo $$target; \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) ./$$(dirname $$file) || exit 1; \
		done; \
	done

lint: $(LINT)
	for m in $(MODULES); do (cd $$m && go vet ./... && $(LINT) run ./...) || exit 1; done

$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@
