package reach

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// While a call lasts, the leader is asked for a sign of life after each pulse, and has pulseTimeout to give it.
const pulse, pulseTimeout = time.Second, 5 * time.Second

var errSilent = status.Error(codes.Unavailable, "the leading coordinator has gone silent")

// Conn sends each call to the coordinator that leads at that time.
type Conn struct {
	host   Host
	closed context.Context
	close  context.CancelFunc
}

// Leader returns a connection to whoever leads. It connects anew for each call or stream.
func (h Host) Leader() *Conn {
	c := &Conn{host: h}
	c.closed, c.close = context.WithCancel(context.Background())
	return c
}

// Close ends all calls.
func (c *Conn) Close() error {
	c.close()
	return nil
}

// call is a connection that lasts as long as its context.
type call struct {
	ctx  context.Context
	end  context.CancelCauseFunc
	conn *grpc.ClientConn
}

func (c *Conn) begin(ctx context.Context) (call, error) {
	ctx, end := context.WithCancelCause(ctx)
	detach := context.AfterFunc(c.closed, func() { end(nil) })
	conn, err := c.host.findLeader(ctx)
	if err != nil {
		detach()
		end(nil)
		return call{}, err
	}
	begun := call{ctx, end, conn}
	go func() {
		defer detach()
		defer conn.Close()
		begun.watch(c.host)
	}()
	return begun, nil
}

func (c call) watch(h Host) {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(pulse):
		}
		limited, cancel := context.WithTimeout(c.ctx, pulseTimeout)
		_, err := h.standing(limited, c.conn, false)
		cancel()
		if status.Code(err) == codes.DeadlineExceeded {
			c.end(errSilent)
		}
	}
}

func (c call) explain(err error) error {
	if status.Code(err) == codes.Canceled && errors.Is(context.Cause(c.ctx), errSilent) {
		return errSilent
	}
	return err
}

// Invoke implements grpc.ClientConnInterface. It repeats nothing, as a call that failed may have been carried out.
func (c *Conn) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	call, err := c.begin(ctx)
	if err != nil {
		return err
	}
	defer call.end(nil)
	return call.explain(call.conn.Invoke(call.ctx, method, request, response, options...))
}

// NewStream implements grpc.ClientConnInterface.
func (c *Conn) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	call, err := c.begin(ctx)
	if err != nil {
		return nil, err
	}
	opened, err := call.conn.NewStream(call.ctx, desc, method, append(options, grpc.OnFinish(func(error) { call.end(nil) }))...)
	if err != nil {
		call.end(nil)
		return nil, err
	}
	return stream{opened, call}, nil
}

type stream struct {
	grpc.ClientStream
	call call
}

func (s stream) RecvMsg(m any) error { return s.call.explain(s.ClientStream.RecvMsg(m)) }
