# `make test RACE=1` adds the race detector, which needs a C compiler.
RACEFLAG := $(if $(RACE),-race)
# Tests on real processes mostly wait, so more packages run at once than there are cores.
TESTFLAGS := -count=1 -timeout 20m -p 4 $(RACEFLAG)
LINT_VERSION := v2.15.0
LINT := $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)
MODULES := $(dir $(wildcard go.mod bench/*/go.mod))
FUZZTIME := 15s

.PHONY: build test test-long soak at-length fuzz lint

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

# With -j2 the simulator takes the time that the others leave.
test-long: soak at-length

# Ten million simulated transactions.
soak: build
	GOGC=800 nice -n 19 bin/pcnode chaos sim --seed 1000000 --runs 47000

# Larger models, chaos runs of full length, every planted bug, 10,000 MariaDB recoveries, and damage at every byte.
at-length: build fuzz
	PCNODE_TEST_LONG=1 PCNODE_TEST_REQUIRE_SERVERS=1 PCNODE_TEST_BINARY=$(CURDIR)/bin/pcnode \
		go test -count=1 -p 1 -timeout 1h -run '^TestLong|AtLength|Planted|FourToSplit' ./...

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
