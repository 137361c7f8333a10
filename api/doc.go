// Package api holds Outrider's protobuf messages and its gRPC service. It is
// the only Go package of the module that other programs may import.
package api

//go:generate sh -c "cd .. && protoc --plugin=protoc-gen-go=$(go tool -n protoc-gen-go) --plugin=protoc-gen-go-grpc=$(go tool -n protoc-gen-go-grpc) --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. api/*.proto"

// CoordinatorName is the TLS server name that only a coordinator's certificate carries.
const CoordinatorName = "coordinator.outrider.invalid"

// The gRPC metadata in which a caller tells the audit log who it is and why it acts.
const (
	UserKey   = "outrider-user-bin"
	ReasonKey = "outrider-reason-bin"
)
