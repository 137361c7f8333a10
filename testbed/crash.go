package testbed

import (
	"context"
	"errors"
	"slices"

	"outrider/testbed/bird"
)

// crash sends a node SIGKILL, and starts it again once its upstream has dropped its routes.
func crash(pop string) step {
	return func(ctx context.Context, l *lab) error {
		n := l.nodes[pop]
		l.beforeCrash = l.latest
		l.timeline.notef(kindAction, "PoP %s's node is killed", pop)
		n.process.kill()
		<-n.process.ended
		if err := waitFor(ctx, "the upstream to miss PoP "+pop, func() error {
			routes, err := l.hosts[l.topology.providerOf(pop)].router.Routes()
			if err == nil && slices.ContainsFunc(routes, func(r bird.Route) bool { return r.From == pop }) {
				return errors.New("it still has its routes")
			}
			return err
		}); err != nil {
			return err
		}
		left, err := n.kernelState()
		if err != nil {
			return err
		}
		if len(left) <= len(n.found) {
			return &unmetError{want: "the crash leaves something to clean up", saw: "the kernel has only " + list(left)}
		}
		l.timeline.notef(kindCheck, "its upstream has dropped its routes, and it left %d rules and routes in the kernel", len(left)-len(n.found))
		l.timeline.notef(kindAction, "PoP %s's node is started again", pop)
		return l.launch(n)
	}
}

// releaseAll runs `outrider release --all` on a PoP.
func releaseAll(pop string) step {
	return func(ctx context.Context, l *lab) error {
		l.timeline.notef(kindAction, "PoP %s's operator runs `outrider release --all`", pop)
		_, err := l.command(ctx, l.nodes[pop], "release", "--all", "--reason", "a drill")
		return err
	}
}
