VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT ?= bin/$(GOLANGCI_LINT_VERSION)/golangci-lint
# The tests often wait on servers, so more run at once than there are cores. make lint vets.
TEST := test -vet=off -count=1 -timeout 20m -p 3 -parallel 3
# The packages whose goroutines share state.
CONCURRENT := ./idempotency ./internal/agent ./internal/compensation/delivery ./internal/dashboard ./internal/db/... ./internal/mesh/... ./internal/request/...
COMPOSE := docker compose -f docker-compose.multiregion.yml

.PHONY: compose-up compose-cut compose-heal compose-down
.PHONY: build dist manifests demo test test-slow test-all test-race test-long test-versions chaos race bench test-tools lint clean

build:
	go build -ldflags '-X main.version=$(VERSION)' -o bin/idemesh ./cmd/idemesh

dist:
	scripts/dist.sh '$(VERSION)' dist

manifests: test-tools
	bin/helm/bin/helm template idemesh deploy/helm -f deploy/kubernetes/values.yaml --set region=us-east >deploy/kubernetes/us-east.yaml

# On a terminal the demo runs until Ctrl-C. Anywhere else nobody could press it,
# so it plays its story once.
demo: build
	@if [ -t 0 ]; then bin/idemesh demo; else bin/idemesh demo --once; fi

# The tests beside the packages, but for those whose names end in Slow, and the manual's.
test:
	go $(TEST) -skip 'Slow$$' ./...
	go -C test $(TEST) ./docs

# All that make test leaves out.
test-slow: test-tools
	go $(TEST) -run 'Slow$$' $$(grep -rlE --include='*_test.go' --exclude-dir=test '^func Test.*Slow\(' . | xargs -n1 dirname | sort -u)
	go -C test $(TEST) $$(go -C test list ./... | grep -v /docs$$)

test-all: test test-slow

test-race:
	go $(TEST) -race -skip 'Slow$$' $(CONCURRENT)

test-long: test-tools
	go test -tags long -timeout 60m -run 'Long$$' -v ./...
	go -C test test -tags long -timeout 2h -run 'Long$$' -v ./...

test-versions:
	failed=; for major in 15 16 17 18; do \
		IDEMESH_POSTGRES_VERSION=$$major $(MAKE) -k test-all || failed="$$failed $$major"; \
	done; \
	go -C test test -tags long -count=1 -timeout 20m -run TestMixedVersionsLong -v ./chaos || failed="$$failed mixed"; \
	[ -z "$$failed" ] || { echo "failed on Postgres:$$failed"; exit 1; }

chaos: race
	go -C test test -tags long -count=1 -timeout 2h -run 'TestChaosLong|TestCheckerCatches' -v ./chaos $(CHAOS)
	go -C test test -tags long -count=1 -timeout 2h -run TestChaosLong -v ./chaos $(CHAOS) -provider -keys 0

bench: build
	go -C test build -o ../bin/bench ./bench
	bin/bench $(BENCH)

race:
	go test -tags long -count=1 -timeout 2h -run TestRacingKeysRunOnceUnderFaultsLong -v ./internal/mesh/quorum $(RACE)

test-tools:
	@scripts/test-tools.sh

lint: $(GOLANGCI_LINT)
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "run gofmt -w on:" $$unformatted; exit 1; }
	for module in . test; do \
		(cd $$module && go mod tidy -diff && go vet -tags long ./... && $(abspath $(GOLANGCI_LINT)) run ./...) || exit; \
	done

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
