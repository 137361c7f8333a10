package coord

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"outrider/api"
	"outrider/coord/store"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

// cluster is real coordinators, and a PoP p that the test plays.
type cluster struct {
	t       *testing.T
	dir     string
	network [4]byte
	configs map[ids.PoP]config.Config
	running map[ids.PoP]*Coordinator
	stops   map[ids.PoP]func()
	p       *identity.Identity
}

func newCluster(t *testing.T, names ...ids.PoP) *cluster {
	t.Parallel()
	c := &cluster{
		t: t, dir: t.TempDir(), network: [4]byte{127, byte(1 + rand.N(254)), byte(rand.N(256))},
		configs: map[ids.PoP]config.Config{}, running: map[ids.PoP]*Coordinator{}, stops: map[ids.PoP]func(){},
	}
	testenv.Equal(t, identity.Init(c.dir, identity.Roster{AS: identitytest.AS, Internal4: netip.MustParsePrefix("198.18.255.0/24"), Internal6: netip.MustParsePrefix("2001:db8:ff::/64")}), nil)
	c.enlist("p", false)
	for _, name := range names {
		c.enlist(name, true)
	}
	c.p = c.load("p")
	return c
}

func (c *cluster) enlist(name ids.PoP, coordinates bool) {
	c.network[3]++
	subject := identity.Subject{Name: name, Operator: ids.Operator(name), PoP: true, Coordinator: coordinates}
	testenv.Equal(c.t, identity.Add(c.dir, identity.Member{Subject: subject, Address: netip.AddrFrom4(c.network)}), nil)
	cfg := config.Default()
	cfg.StateDir = c.t.TempDir()
	c.configs[name] = cfg
}

func (c *cluster) load(name ids.PoP) *identity.Identity {
	return must(identity.Load(identity.MemberDir(c.dir, name)))
}

func (c *cluster) start(names ...ids.PoP) {
	for _, name := range names {
		log := slog.New(slog.NewTextHandler(c.t.Output(), nil)).With("at", name)
		c.running[name] = must(Open(c.t.Context(), c.configs[name], c.load(name), log))
		c.stops[name] = testenv.Background(c.t, c.running[name].Run)
	}
}

func (c *cluster) stop(names ...ids.PoP) {
	for _, name := range names {
		c.stops[name]()
		delete(c.running, name)
	}
}

func (c *cluster) wipe(name ids.PoP) {
	testenv.Equal(c.t, os.RemoveAll(StoreDir(c.configs[name])), nil)
}

func (c *cluster) client(id *identity.Identity) api.CoordinatorClient {
	conn := must(config.Default().DialCoordinator(id))
	c.t.Cleanup(func() { _ = conn.Close() })
	return api.NewCoordinatorClient(conn)
}

// settled repeats a call for as long as elections get in its way.
func settled[T any](t *testing.T, call func(context.Context) (T, error)) (result T, err error) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if result, err = call(t.Context()); status.Code(err) == codes.Unavailable {
			return err
		}
		return nil
	})
	return result, err
}

func (c *cluster) status() *api.StatusResponse {
	return must(settled(c.t, func(ctx context.Context) (*api.StatusResponse, error) {
		return c.client(c.p).Status(ctx, &api.StatusRequest{})
	}))
}

func (c *cluster) leader() ids.PoP { return ids.PoP(c.status().GetLeader()) }

func (c *cluster) followers() (names []ids.PoP) {
	leader := c.leader()
	for name := range c.running {
		if name != leader {
			names = append(names, name)
		}
	}
	return names
}

// hold makes a change that is acknowledged, and that held finds again.
func (c *cluster) hold() {
	must(settled(c.t, func(ctx context.Context) (*api.ReleaseAllResponse, error) {
		return c.client(c.p).ReleaseAll(ctx, &api.ReleaseAllRequest{Hold: durationpb.New(time.Hour)})
	}))
}

func (c *cluster) held() bool { return c.status().GetPops()[0].GetHeldUntil() != nil }

type voterCall func(api.CoordinatorClient, context.Context, *api.VoterRequest, ...grpc.CallOption) (*api.ListCoordinatorsResponse, error)

// changeVoters tries again after a stray election, which may have come after the change; done is what it then hears.
func (c *cluster) changeVoters(by, name ids.PoP, call voterCall, done string) (err error) {
	interrupted := false
	testenv.Eventually(c.t, func() error {
		_, err = call(c.client(c.load(by)), c.t.Context(), &api.VoterRequest{Name: string(name)})
		if code := status.Code(err); code == codes.Unavailable || code == codes.Aborted {
			interrupted = true
			return err
		}
		return nil
	})
	if interrupted && err != nil && strings.Contains(err.Error(), done) {
		return nil
	}
	return err
}

func (c *cluster) add(by, name ids.PoP) error {
	return c.changeVoters(by, name, api.CoordinatorClient.AddVoter, "voter already")
}

func (c *cluster) remove(by, name ids.PoP) error {
	return c.changeVoters(by, name, api.CoordinatorClient.RemoveVoter, "it is no voter")
}

func (c *cluster) awaitVoters(want ...ids.PoP) {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		response, err := c.client(c.p).ListCoordinators(c.t.Context(), &api.ListCoordinatorsRequest{})
		var voters []ids.PoP
		for _, row := range response.GetCoordinators() {
			if row.GetVoter() {
				voters = append(voters, ids.PoP(row.GetName()))
			}
		}
		if !slices.Equal(voters, slices.Sorted(slices.Values(want))) {
			return errors.Join(err, fmt.Errorf("the voters are %v", voters))
		}
		return nil
	})
}

func (c *cluster) publish() {
	bulletin := must(identity.ReadBulletin(identity.BulletinFile(c.dir)))
	must(settled(c.t, func(ctx context.Context) (*api.PublishBulletinResponse, error) {
		return c.client(c.p).PublishBulletin(ctx, &api.PublishBulletinRequest{Bulletin: bulletin})
	}))
}

func (c *cluster) audit() (entries []*api.AuditEntry) {
	return must(settled(c.t, func(ctx context.Context) ([]*api.AuditEntry, error) {
		return collect(c.client(c.p).ListAudit(ctx, &api.ListAuditRequest{}))
	}))
}

func collect[T any](stream interface{ Recv() (*T, error) }, err error) (all []*T, _ error) {
	for err == nil {
		var next *T
		if next, err = stream.Recv(); err == nil {
			all = append(all, next)
		} else if errors.Is(err, io.EOF) {
			return all, nil
		}
	}
	return nil, err
}

// attend returns a member's stream, and its first assignment.
func (c *cluster) attend(id *identity.Identity) (stream api.Coordinator_AttendClient, first *api.Assignment) {
	hello := &api.Hello{Enrolment: message.Enrolment{PoP: id.Name, Time: time.Now()}.Signed(id).Seal.Proto()}
	testenv.Eventually(c.t, func() (err error) {
		if stream, err = c.client(id).Attend(c.t.Context()); err == nil {
			_ = stream.Send(&api.AttendRequest{Message: &api.AttendRequest_Hello{Hello: hello}})
			first, err = stream.Recv()
		}
		return err
	})
	return stream, first
}

func ending(stream api.Coordinator_AttendClient) error {
	_, err := collect(stream, nil)
	return err
}

func TestThreeFormByThemselvesAndOutliveEachLeader(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	began := time.Now()
	c.start("c", "b", "a")
	c.awaitVoters("a", "b", "c")
	c.hold()
	stream, last := c.attend(c.p)
	testenv.Equal(t, last.GetTerm() >= uint64(began.Unix()) && last.GetTerm() < uint64(began.Add(time.Hour).Unix()), true)
	for range 2 {
		leader := c.leader()
		c.stop(leader)
		testenv.Equal(t, status.Code(ending(stream)), codes.Unavailable)
		var first *api.Assignment
		stream, first = c.attend(c.p)
		testenv.Equal(t, []bool{first.GetTerm() > last.GetTerm(), c.held()}, []bool{true, true})
		last = first
		c.start(leader)
	}
}

func TestALeaderWithoutAQuorumAcknowledgesNothingAndDropsItsNodes(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	c.start("a", "b", "c")
	stream, _ := c.attend(c.p)
	followers := c.followers()
	c.stop(followers...)
	for _, left := range c.running {
		conn := must(c.p.Dial(left.id.APIAddr()))
		_, err := api.NewCoordinatorClient(conn).ReleaseAll(t.Context(), &api.ReleaseAllRequest{Hold: durationpb.New(time.Hour)})
		testenv.Equal(t, status.Code(errors.Join(err, conn.Close())), codes.Unavailable)
	}
	testenv.Equal(t, status.Code(ending(stream)), codes.Unavailable)
	c.start(followers[0])
	c.hold()
}

func TestOneVoterGrowsToThreeAndShrinksAgain(t *testing.T) {
	c := newCluster(t, "a")
	c.start("a")
	c.hold()
	testenv.WantError(t, c.remove("a", "a"), "only voter")
	c.enlist("b", true)
	c.enlist("c", true)
	testenv.WantError(t, c.add("a", "p"), "no such coordinator")
	c.publish()
	testenv.WantError(t, c.add("a", "b"), "cannot reach it")
	c.start("b", "c")
	testenv.Equal(t, status.Code(c.add("p", "b")), codes.PermissionDenied)
	testenv.Equal(t, []error{c.add("a", "b"), c.add("b", "c")}, []error{nil, nil})
	c.awaitVoters("a", "b", "c")
	testenv.WantError(t, c.add("a", "c"), "voter already")

	c.stop("c")
	testenv.WantError(t, c.remove("a", "b"), "lose the quorum", "[c]")
	testenv.Equal(t, c.remove("b", "c"), nil)
	// It comes back with a store in which it still votes.
	c.start("c")
	testenv.Equal(t, []error{c.add("a", "c"), c.remove("a", "a")}, []error{nil, nil})
	c.awaitVoters("b", "c")
	c.stop("a")
	testenv.Equal(t, c.held(), true)
	done := slices.DeleteFunc(message.Map(c.audit(), (*api.AuditEntry).GetWhat), func(what string) bool { return strings.HasPrefix(what, "could not") })
	testenv.Equal(t, slices.Compact(done)[1:],
		[]string{"publish bulletin " + fmt.Sprint(c.p.Serial()), "add voter b", "add voter c", "remove voter c", "add voter c", "remove voter a"})
}

func TestAFounderThatLosesItsDiskRemembersThatItIsNotAlone(t *testing.T) {
	c := newCluster(t, "a")
	// On its own host, the CA does not write to the founder's directory.
	own := t.TempDir()
	testenv.Equal(t, os.CopyFS(own, os.DirFS(identity.MemberDir(c.dir, "a"))), nil)
	start := func() (*Coordinator, func()) {
		id := must(identity.Load(own))
		testenv.Equal(t, id.Keep(c.configs["a"].StateDir), nil)
		founder := must(Open(t.Context(), c.configs["a"], id, slog.New(slog.DiscardHandler)))
		return founder, testenv.Background(t, founder.Run)
	}
	_, stop := start()
	c.enlist("b", true)
	c.publish()
	stop()
	testenv.Equal(t, os.RemoveAll(c.configs["a"].StateDir), nil)
	founder, _ := start()
	testenv.Equal(t, founder.store.LastIndex(), 0)
}

func TestAnEmptyStoreStartsNoSecondCluster(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	c.start("a", "b", "c")
	c.hold()
	for _, other := range c.running {
		testenv.Eventually(t, func() error {
			if other.store.LastIndex() < c.running[c.leader()].store.LastIndex() {
				return errors.New("it lags")
			}
			return nil
		})
	}
	// The founder and one more lose their disks, while the one that knows is down.
	c.stop("a", "b", "c")
	c.wipe("a")
	c.wipe("b")
	c.start("a", "b")
	testenv.Equal(t, c.running["a"].found(t.Context()), "its store is empty, and it starts no cluster until coordinator c says that there is none")
	c.start("c")
	testenv.Equal(t, c.held(), true)
}

func TestABackupRebuildsTheClusterInAHigherTerm(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	c.start("a", "b", "c")
	c.hold()
	fetch := func(by ids.PoP) ([]*api.BackupPiece, error) {
		return settled(t, func(ctx context.Context) ([]*api.BackupPiece, error) {
			return collect(c.client(c.load(by)).Backup(ctx, &api.BackupRequest{}))
		})
	}
	_, err := fetch("p")
	testenv.Equal(t, status.Code(err), codes.PermissionDenied)
	backup := must(store.ReadBackup(bytes.NewReader(slices.Concat(message.Map(must(fetch("c")), (*api.BackupPiece).GetData)...))))
	c.hold()
	entries, term := c.audit(), c.status().GetTerm()
	_, err = backup.Restore(StoreDir(c.configs["b"]), "b", time.Now())
	testenv.WantError(t, err, "stop that first")

	c.stop("a", "b", "c")
	// A test is quicker than an operator, and its elections may outrun the clock.
	must(backup.Restore(StoreDir(c.configs["b"]), "b", time.Now().Add(time.Minute)))
	c.wipe("a")
	c.start("a", "b", "c")
	testenv.Equal(t, []bool{c.held(), c.status().GetTerm() > term}, []bool{true, true})
	testenv.WantError(t, c.add("b", "c"), "another cluster")
	testenv.Equal(t, c.add("b", "a"), nil)
	c.awaitVoters("a", "b")
	for _, entry := range c.audit() {
		testenv.Equal(t, entry.GetId() > entries[len(entries)-1].GetId(), entry.GetAction() == "add-voter")
	}
}

func TestARevokedCoordinatorIsCutOffAndLosesItsVote(t *testing.T) {
	for name, pick := range map[string]func(*cluster) ids.PoP{"leader": (*cluster).leader, "follower": func(c *cluster) ids.PoP { return c.followers()[0] }} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, "a", "b", "c")
			c.start("a", "b", "c")
			out := pick(c)
			theirs, _ := c.attend(c.load(out))
			testenv.Equal(t, identity.Remove(c.dir, out), nil)
			// The publisher's own directory has the bulletin already.
			c.p = c.load("p")
			c.publish()
			testenv.Equal(t, ending(theirs) != nil, true)
			rest := slices.DeleteFunc([]ids.PoP{"a", "b", "c"}, func(name ids.PoP) bool { return name == out })
			c.awaitVoters(rest...)
			testenv.Eventually(t, func() error {
				if c.running[rest[0]].id.Serial() != c.p.Serial() || c.running[rest[1]].id.Serial() != c.p.Serial() {
					return errors.New("the bulletin has not spread")
				}
				return nil
			})
		})
	}
}

func TestABulletinComesFirstThenOnChangeAndANodeMayBringIt(t *testing.T) {
	c := newCluster(t, "a")
	c.start("a")
	stream, first := c.attend(c.p)
	beat := must(stream.Recv())
	testenv.Equal(t, []bool{first.GetBulletin() != nil, beat.GetBulletin() != nil, beat.GetSequence() > first.GetSequence()}, []bool{true, false, true})
	c.enlist("q", false)
	bulletin := must(identity.ReadBulletin(identity.BulletinFile(c.dir)))
	testenv.Equal(t, stream.Send(&api.AttendRequest{Message: &api.AttendRequest_Bulletin{Bulletin: bulletin}}), nil)
	for beat.GetBulletin() == nil {
		beat = must(stream.Recv())
	}
	testenv.Equal(t, beat.GetBulletin().GetSignature(), bulletin.GetSignature())
	c.attend(c.load("q"))
	testenv.Equal(t, len(c.status().GetPops()), 3)
}
