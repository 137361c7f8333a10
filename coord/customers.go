package coord

import (
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// mayManage says why a caller may not enrol or remove the customer that made a request.
func (c *Coordinator) mayManage(by identity.Subject, request message.Request) error {
	operates := func(name ids.PoP) bool {
		member, found := c.id.Current().Member(name)
		return found && member.Operator == by.Operator
	}
	if c.runsCoordinator(by) || slices.ContainsFunc(request.PoPs, operates) {
		return nil
	}
	return status.Errorf(codes.PermissionDenied, "customer %s: only the operators of its PoPs %v, or a coordinator's, may do that", request.Name, request.PoPs)
}

// changeRegistry stores a change before anyone can learn of it. The loop's next commit sends it.
func (c *Coordinator) changeRegistry(change registry.Change) error {
	if err := c.store.SaveRegistry(change); err != nil {
		c.resign(err.Error())
		return notStored(err.Error())
	}
	return c.registry.Apply(change)
}

func (c *Coordinator) statuses(customers ...message.Customer) (statuses []*api.CustomerStatus) {
	for i, problems := range c.registry.Problems(time.Now(), c.federation, customers...) {
		statuses = append(statuses, &api.CustomerStatus{Enrolled: customers[i].Proto(), FederationAs: uint32(c.id.Current().AS), Problems: problems})
	}
	return statuses
}

func (s service) EnrolCustomer(ctx context.Context, request *api.EnrolCustomerRequest) (*api.EnrolCustomerResponse, error) {
	c, by := s.c, caller(ctx)
	application, err := message.ParseApplication(request.GetApplication())
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if err := c.mayManage(by, application.Request); err != nil {
		return nil, err
	}
	return ask(ctx, c, true, func() (*api.EnrolCustomerResponse, error) {
		_, known := c.registry.Customer(application.Name)
		change, err := c.registry.Enrol(time.Now(), c.federation, application, by.Name)
		if err != nil {
			return nil, status.Errorf(codes.FailedPrecondition, "customer %s is refused: %v", application.Name, err)
		}
		changed := len(change.Records) > 0
		if changed {
			if err := c.changeRegistry(change); err != nil {
				return nil, err
			}
			c.audit(ctx, decide.AuditEntry{Action: "enrol", What: fmt.Sprintf("enrol customer %s at %v", application.Name, application.PoPs)})
			c.log.Info("customer enrolled", "customer", application.Name, "by", by.Name, "update", known)
		}
		customer, _ := c.registry.Customer(application.Name)
		return &api.EnrolCustomerResponse{Customer: c.statuses(customer)[0], Known: known, Changed: changed}, nil
	})
}

func (s service) RemoveCustomer(ctx context.Context, request *api.RemoveCustomerRequest) (*api.Customer, error) {
	c, by, name := s.c, caller(ctx), request.GetName()
	return ask(ctx, c, true, func() (*api.Customer, error) {
		change, err := c.registry.Remove(time.Now(), name)
		if err != nil {
			return nil, c.notEnrolled(name)
		}
		customer, _ := c.registry.Customer(name)
		if err := c.mayManage(by, customer.Request); err != nil {
			return nil, err
		}
		if err := c.changeRegistry(change); err != nil {
			return nil, err
		}
		c.audit(ctx, decide.AuditEntry{Action: "remove", What: "remove customer " + name})
		c.log.Info("customer removed", "customer", name, "by", by.Name)
		return customer.Proto(), nil
	})
}

func (c *Coordinator) notEnrolled(name string) error {
	for _, customer := range c.configuredCustomers() {
		if customer.GetConfigured().GetName() == name {
			return status.Errorf(codes.FailedPrecondition, "customer %s is not enrolled, but in the config file of PoP %s", name, customer.GetConfiguredAt())
		}
	}
	return status.Errorf(codes.NotFound, "%q: %v; `outrider customers` lists them", name, registry.ErrNoCustomer)
}

func (c *Coordinator) configuredCustomers() (customers []*api.CustomerStatus) {
	for _, pop := range c.id.Current().PoPs() {
		for _, configured := range c.federation.Enrolments[pop.Name].Tunnel.Proto().GetConfigured() {
			customers = append(customers, &api.CustomerStatus{Configured: configured, ConfiguredAt: string(pop.Name), FederationAs: uint32(c.id.Current().AS)})
		}
	}
	return customers
}

func (s service) ListCustomers(request *api.ListCustomersRequest, stream api.Coordinator_ListCustomersServer) error {
	c := s.c
	customers, err := ask(stream.Context(), c, false, func() ([]*api.CustomerStatus, error) {
		if request.GetName() == "" {
			return append(c.statuses(c.registry.Published().Customers...), c.configuredCustomers()...), nil
		}
		if customer, found := c.registry.Customer(request.GetName()); found {
			return c.statuses(customer), nil
		}
		return nil, c.notEnrolled(request.GetName())
	})
	if err != nil {
		return err
	}
	for _, customer := range customers {
		if err := stream.Send(customer); err != nil {
			return err
		}
	}
	return nil
}
