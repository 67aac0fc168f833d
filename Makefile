VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT ?= bin/$(GOLANGCI_LINT_VERSION)/golangci-lint
# The tests often wait on servers, so more run at once than there are cores. make lint vets.
TEST := go test -vet=off -count=1 -timeout 20m -p 3 -parallel 3
# With these, make test would take more than ten minutes on two cores.
SLOW := ./internal/sandbox/demo ./internal/ops/doctor ./internal/mesh/quorum ./internal/ops/remove ./test/deploy ./test/faults ./test/load ./test/monitoring ./test/routing
COMPOSE := docker compose -f docker-compose.multiregion.yml

.PHONY: compose-up compose-cut compose-heal compose-down
.PHONY: build dist demo test test-slow test-long test-versions chaos race bench test-tools lint clean

build:
	go build -ldflags '-X main.version=$(VERSION)' -o bin/idemesh ./cmd/idemesh

dist:
	scripts/dist.sh '$(VERSION)' dist

# On a terminal the demo runs until Ctrl-C. Anywhere else nobody could press it,
# so it plays its story once.
demo: build
	@if [ -t 0 ]; then bin/idemesh demo; else bin/idemesh demo --once; fi

test: test-tools
	@$(TEST) $(filter-out $(SLOW),$(patsubst github.com/idemesh/idemesh/%,./%,$(shell go list ./...)))

test-slow: test-tools
	$(TEST) $(SLOW)

test-long: test-tools
	go test -tags long -timeout 60m -run 'Long$$' -v ./...

test-versions: test-tools
	for major in 15 16 17 18; do \
		IDEMESH_POSTGRES_VERSION=$$major $(TEST) ./... || exit; \
	done
	go test -tags long -count=1 -timeout 20m -run TestMixedVersionsLong -v ./test/chaos

chaos: race
	go test -tags long -count=1 -timeout 2h -run 'TestChaosLong|TestCheckerCatches' -v ./test/chaos $(CHAOS)

bench: build
	go run ./test/bench $(BENCH)

race:
	go test -tags long -count=1 -timeout 2h -run TestRacingKeysRunOnceUnderFaultsLong -v ./internal/mesh/quorum

test-tools:
	@scripts/test-tools.sh

lint: $(GOLANGCI_LINT)
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "run gofmt -w on:" $$unformatted; exit 1; }
	go vet -tags long ./...
	$(GOLANGCI_LINT) run ./...

bin/$(GOLANGCI_LINT_VERSION)/golangci-lint:
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

compose-up:
	$(COMPOSE) up --build --wait

compose-cut compose-heal:
	@deploy/compose/link.sh $(@:compose-%=%) '$(REGION)'

compose-down:
	$(COMPOSE) down --volumes

clean:
	rm -rf bin dist
