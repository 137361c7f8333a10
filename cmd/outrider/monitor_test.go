package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/testenv"
)

// monitor is the real binary checking routes from a RIS Live server of our own. It needs no root.
type monitor struct {
	t                     *testing.T
	dir, config, identity string
	url                   string
	node                  *exec.Cmd
	stop                  func()

	mu      sync.Mutex
	clients []*websocket.Conn
}

func newMonitor(t *testing.T, settings string) *monitor {
	m := stoppedMonitor(t, settings)
	m.start()
	return m
}

func stoppedMonitor(t *testing.T, settings string) *monitor {
	m := &monitor{t: t, dir: t.TempDir(), identity: identity.MemberDir(identitytest.Dir(t, "a"), "a")}
	server := httptest.NewServer(http.HandlerFunc(m.serve))
	t.Cleanup(server.Close)
	m.url, m.config = "ws"+strings.TrimPrefix(server.URL, "http"), filepath.Join(m.dir, "outrider.yaml")
	m.configure(settings)
	return m
}

func (m *monitor) serve(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	m.mu.Lock()
	m.clients = append(m.clients, conn)
	m.mu.Unlock()
	for err == nil {
		_, _, err = conn.Read(context.Background())
	}
}

func (m *monitor) write(name, content string, perm os.FileMode) {
	if err := os.WriteFile(filepath.Join(m.dir, name), []byte(content), perm); err != nil {
		m.t.Fatal(err)
	}
}

func (m *monitor) read(name string) string {
	text, _ := os.ReadFile(filepath.Join(m.dir, name))
	return string(text)
}

// configure takes the settings beside the identity. URL in them stands for the server's.
func (m *monitor) configure(settings string) {
	m.write("outrider.yaml", fmt.Sprintf("identity: %s\nstate_dir: state\n%s\n", m.identity, strings.ReplaceAll(settings, "URL", m.url)), 0o600)
}

func (m *monitor) reload(settings, logged string) {
	before := strings.Count(m.read("log"), logged)
	m.configure(settings)
	if err := m.node.Process.Signal(syscall.SIGHUP); err != nil {
		m.t.Fatal(err)
	}
	m.await(func() string { return fmt.Sprint(strings.Count(m.read("log"), logged) > before, m.read("log")) }, "true")
}

func (m *monitor) start() {
	log, err := os.OpenFile(filepath.Join(m.dir, "log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		m.t.Fatal(err)
	}
	defer log.Close()
	node := exec.Command(testenv.Built(m.t, "outrider"), "node", "--config", m.config)
	if node.Stderr = log; node.Start() != nil {
		m.t.Fatal("the node did not start")
	}
	m.node, m.stop = node, sync.OnceFunc(func() {
		_ = node.Process.Signal(syscall.SIGTERM)
		if err := node.Wait(); err != nil {
			m.t.Errorf("%v:\n%s", err, m.read("log"))
		}
	})
	m.t.Cleanup(m.stop)
	m.await(m.output("status", "--json"), `"up":true`)
}

func (m *monitor) output(args ...string) func() string {
	return func() string {
		o := outrider(m.t, append(args, "--config", m.config)...)
		return o.stdout + o.stderr
	}
}

func (m *monitor) await(text func() string, words ...string) {
	m.t.Helper()
	testenv.Eventually(m.t, func() error {
		got := text()
		if i := slices.IndexFunc(words, func(word string) bool { return !strings.Contains(got, word) }); i >= 0 {
			return fmt.Errorf("no %q in:\n%s\nThe node's log:\n%s", words[i], got, m.read("log"))
		}
		return nil
	})
}

// send delivers an update with the given body to whoever is connected.
func (m *monitor) send(body string) {
	text := fmt.Sprintf(`{"type":"ris_message","data":{"type":"UPDATE","timestamp":%.3f,"peer":"198.18.0.1","peer_asn":"64601","host":"rrc00",%s}}`,
		float64(time.Now().UnixMilli())/1000, body)
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, conn := range m.clients {
		_ = conn.Write(m.t.Context(), websocket.MessageText, []byte(text)) // earlier connections are closed
	}
}

const (
	hijack     = `"path":[64601,64666],"announcements":[{"next_hop":"198.18.0.1","prefixes":["198.18.16.0/24"]}]`
	withdrawal = `"withdrawals":["198.18.16.0/24"]`
	risFeed    = "feeds: [{ris_live: {url: URL}}]\n"
)

func rule(more string) string {
	return "rules: [{prefixes: [198.18.16.0/23], origin_asns: [65010], " + more + "}]\n"
}

func TestAHijackRunsAScriptAndOutlivesARestart(t *testing.T) {
	m := newMonitor(t, risFeed+rule("mitigation: ./cure")+"coordinator: {hold_down: 200ms}")
	m.write("cure", "#!/bin/sh\necho \"$@\" >>\"$0.calls\"\n", 0o700)
	m.send(hijack)
	show := m.output("incidents", "show", "1")
	m.await(show, "is ongoing", "S|0|-|-", "AS64666", "outrider mitigate 1")
	m.await(m.output("mitigate", "1"), "is mitigating")
	m.await(show, "in force: the script exited with status 0")
	m.stop()
	m.start()
	m.await(m.output("status", "--json"), `"alarms":1`)
	m.await(show, "is mitigating")
	m.send(withdrawal)
	m.await(show, "is withdrawn", "has undone order 1: the script exited with status 0")
	const start = `-i {"key":"1","prefix":"198.18.16.0/24","type":"S|0|-|-","hijacker":64666,"configured_prefix":"198.18.16.0/23"}`
	testenv.Equal(t, m.read("cure.calls"), start+"\n"+start+" -e\n")
	testenv.Equal(t, strings.Count(m.output("incidents", "--json")(), "\n"), 1)
}

func TestABadFileKeepsTheOldConfigAndAGoodOneTakesEffect(t *testing.T) {
	m := newMonitor(t, risFeed+rule(""))
	m.reload(risFeed+rule("neighbours: [1]"), `keeping the old config`)
	m.send(hijack)
	m.await(m.output("incidents"), "ongoing")
	m.reload(risFeed+"rules: [{prefixes: [198.18.16.0/23^+], origin_asns: [65010, 64666]}]\nquorum: 5", "config is reloaded")
	m.await(m.output("incidents"), "outdated")
	m.await(func() string { return m.read("log") }, "need a restart: quorum", `did you mean \"neighbors\"`)
}

func TestASilentFeedRaisesItsOwnAlarm(t *testing.T) {
	m := newMonitor(t, "feeds: [{ris_live: {url: URL}, name: ris, silence: 3s}]\n"+rule(""))
	m.send(withdrawal)
	m.await(m.output("incidents", "--json"), `"detector":"feed","state":"ongoing"`, "feed-silent", "a/ris")
	m.await(func() string {
		m.send(withdrawal)
		return m.output("incidents", "--json")()
	}, `"state":"resolved"`)
}

func TestAnIncidentFollowsTheROAs(t *testing.T) {
	stayrtr, dir := testenv.Program(t, "stayrtr"), t.TempDir()
	publish := func(roas string) {
		if err := os.WriteFile(dir+"/next", []byte(`{"roas":[`+roas+`]}`), 0o600); err != nil || os.Rename(dir+"/next", dir+"/vrps.json") != nil {
			t.Fatal(err)
		}
	}
	publish(`{"asn":"AS1","prefix":"198.19.0.0/24","maxLength":24}`)
	address := net.JoinHostPort(spareLoopback(t), "3323")
	cache := exec.Command(stayrtr, "-bind", address, "-cache", dir+"/vrps.json", "-metrics.addr", "", "-checktime=false", "-refresh", "1")
	if err := cache.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = cache.Process.Kill(), cache.Wait() })

	m := newMonitor(t, risFeed+rule("accept_rpki_valid: true")+"rpki: {rtr: '"+address+"'}")
	m.await(m.output("status"), "198.18.16.0/23 has no ROA")
	m.send(hijack)
	m.await(m.output("incidents", "--json"), `"rpki":"not found"`)
	publish(`{"asn":"AS65010","prefix":"198.18.16.0/23","maxLength":23}`)
	m.await(m.output("incidents", "--json"), `"rpki":"invalid"`)
	publish(`{"asn":"AS64666","prefix":"198.18.16.0/24","maxLength":24}`)
	m.await(m.output("incidents", "--json"), `"state":"outdated"`)
}

func TestAScriptsOwnRoutesNeitherEndItNorRaiseAlarms(t *testing.T) {
	for _, prefixes := range []string{"198.18.16.0/23", "198.18.16.0/23^+"} {
		m := newMonitor(t, risFeed+"rules: [{prefixes: ["+prefixes+"], origin_asns: [65010], neighbors: [64601], mitigation: [{do: script, script: /bin/true}]}]")
		announce := func(path, prefixes string) {
			m.send(`"path":[` + path + `],"announcements":[{"next_hop":"198.18.0.1","prefixes":["` + prefixes + `"]}]`)
		}
		announce("64601,64666", "198.18.16.0/23")
		m.await(m.output("incidents", "show", "1"), "exited with status 0")
		announce("64601,65010", `198.18.16.0/24","198.18.17.0/24`)
		m.await(m.output("incidents", "show", "1"), "AS64601 hears our routes", "0 have withdrawn")
		announce("64601,64667,65010", "198.18.17.0/24")
		m.await(m.output("incidents", "show", "2"), "AS64667")
	}
}

func TestAFeedThatCouldNotStartIsTriedAgainOnReload(t *testing.T) {
	taken, err := net.Listen("tcp", net.JoinHostPort(spareLoopback(t), "11019"))
	if err != nil {
		t.Fatal(err)
	}
	m, settings := newMonitor(t, risFeed+rule("")), "feeds: [{bmp: {listen: '"+taken.Addr().String()+"'}}]\n"+rule("")
	m.reload(settings, "a feed cannot start")
	_ = taken.Close()
	m.reload(settings, "config is reloaded")
	testenv.Eventually(t, func() error {
		conn, err := net.Dial("tcp", taken.Addr().String())
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func spareLoopback(t *testing.T) string { return identitytest.Federation(t, "a")["a"].Address.String() }
