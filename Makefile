PREFIX  ?= /usr/local
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)

# sudo drops this from PATH.
export PATH := $(PATH):/usr/local/go/bin:/usr/sbin

SCION_SERVICES := bin/scion-router bin/scion-control bin/scion-daemon
SCION          := $(SCION_SERVICES) bin/scion-pki bin/scion
BUILD          := CGO_ENABLED=0 go build

# These stay out of go.mod, whose versions they would otherwise move.
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
GOTESTSUM     := gotest.tools/gotestsum@v1.13.0
TEST          := bin/tools/gotestsum --format pkgname --format-hide-empty-pkg -- -count=1 -timeout=20m

.PHONY: build outrider go deps test soak lint eval demo generate install clean

build: outrider $(SCION)

outrider: | go
	$(BUILD) -ldflags '-X main.version=$(VERSION)' -o bin/outrider ./cmd/outrider

# Only the tests run the gateway.
$(SCION_SERVICES) bin/scion-gateway: bin/scion-%: go.mod | go
	$(BUILD) -o $@ github.com/scionproto/scion/$*/cmd/$*
	@touch $@

bin/scion-pki bin/scion: bin/%: go.mod | go
	$(BUILD) -o $@ github.com/scionproto/scion/$*/cmd/$*
	@touch $@

bin/tools/golangci-lint: | go
	GOBIN=$(CURDIR)/bin/tools go install $(GOLANGCI_LINT)

bin/tools/gotestsum: | go
	GOBIN=$(CURDIR)/bin/tools go install $(GOTESTSUM)

go:
	@scripts/install-packages go

deps:
	@scripts/install-packages demo test

# One package at a time: those with real networks in them need the CPU to themselves.
# The scenarios run bin/outrider, so the race detector would add nothing to them.
test: deps build bin/scion-gateway bin/tools/gotestsum
	$(TEST) -race -p 1 $$(go list ./... | grep -vx outrider/testbed)
	$(TEST) ./testbed

SEEDS ?= 10000

soak: | go
	go test -count=1 -timeout=0 -v -run Seeds ./sim -seeds $(SEEDS)

lint: bin/tools/golangci-lint
	bin/tools/golangci-lint run ./...
	go vet ./...

eval: | go
	@go run ./eval/cmd $(EVAL)

demo:
	@[ "$$(id -u)" = 0 ] || { echo "The demo makes network namespaces, so it needs root: sudo make demo" >&2; exit 1; }
	@scripts/install-packages demo
	@$(MAKE) --no-print-directory build
	bin/outrider testbed run demo

generate: | go
	@scripts/install-packages generate
	go generate ./...

install: build
	install -D -t $(DESTDIR)$(PREFIX)/bin bin/outrider $(SCION)

clean:
	rm -rf bin
