package config

import (
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"outrider/internal/parse"
	"outrider/internal/yamlfile"
)

// DefaultRISLiveURL is RIPE's stream.
const DefaultRISLiveURL = "wss://ris-live.ripe.net/v1/ws/?client=outrider"

const (
	risLiveSilence = 10 * time.Minute
	// routerSilence is longer, since one router may have no news for a while.
	routerSilence = time.Hour
)

var feedKinds = []string{"ris_live", "bmp", "bgp"}

func risLiveFeed(collectors []string) Feed {
	return Feed{Name: "ris_live", Silence: risLiveSilence, RISLive: &RISLive{URL: DefaultRISLiveURL, Collectors: collectors}}
}

func (c *Config) readFeeds(n yamlfile.Node) {
	names, listens := map[string]bool{}, map[netip.AddrPort]bool{}
	var unnamed []int
	for _, entry := range n.List() {
		feed, named := readFeed(entry)
		switch {
		case !named:
			unnamed = append(unnamed, len(c.Feeds))
		case names[feed.Name]:
			entry.Errorf("two feeds are named %s; rename one", feed.Name)
		default:
			names[feed.Name] = true
		}
		listen := feed.listen()
		if listens[listen] && listen.IsValid() {
			entry.Errorf("two feeds listen on %s; give one another port", listen)
		}
		listens[listen] = true
		c.Feeds = append(c.Feeds, feed)
	}
	for _, i := range unnamed {
		feed := &c.Feeds[i]
		for kind, number := feed.Name, 2; names[feed.Name]; number++ {
			feed.Name = fmt.Sprintf("%s-%d", kind, number)
		}
		names[feed.Name] = true
	}
}

func (f Feed) listen() netip.AddrPort {
	switch {
	case f.BMP != nil:
		return f.BMP.Listen
	case f.BGP != nil:
		return f.BGP.Listen
	}
	return netip.AddrPort{}
}

// readFeed names the feed after its kind unless the file names it.
func readFeed(n yamlfile.Node) (feed Feed, named bool) {
	if n.IsScalar() {
		switch kind := strings.ToLower(n.Text()); kind {
		case "ris_live":
		case "bmp", "bgp":
			n.Errorf("needs settings; write it like `%s: {listen: ...}`", kind)
		default:
			n.Unknown("feed", n.Text(), feedKinds)
		}
		return risLiveFeed(nil), false
	}
	m := n.Mapping(slices.Concat(feedKinds, []string{"name", "silence"})...)
	kinds := slices.DeleteFunc(slices.Clone(feedKinds), func(kind string) bool { return !m.Has(kind) })
	switch {
	case len(kinds) != 1:
		n.Errorf("a feed is exactly one of %s; start each with its own dash", strings.Join(feedKinds, ", "))
	case m.Has("bmp"):
		feed = Feed{Name: "bmp", Silence: routerSilence, BMP: readBMP(m.Get("bmp"))}
	case m.Has("bgp"):
		feed = Feed{Name: "bgp", Silence: routerSilence, BGP: readBGP(m.Get("bgp"))}
	default:
		ris := m.Get("ris_live").Mapping("url", "collectors")
		feed = risLiveFeed(yamlfile.Each(ris.Get("collectors"), parseCollector))
		feed.RISLive.URL = yamlfile.Optional(ris.Get("url"), parseWebSocketURL, DefaultRISLiveURL)
	}
	feed.Name = yamlfile.Optional(m.Get("name"), parse.Text, feed.Name)
	feed.Silence = yamlfile.Optional(m.Get("silence"), parse.DurationOrOff, feed.Silence)
	return feed, m.Get("name").Present()
}

func readBMP(n yamlfile.Node) *BMP {
	m := n.Mapping("listen", "allow")
	bmp := &BMP{Listen: yamlfile.Required(m.Get("listen"), parse.ListenAddr), Allow: yamlfile.Each(m.Get("allow"), parse.PrefixOrAddr)}
	if len(bmp.Allow) == 0 {
		if bmp.Listen.IsValid() && !bmp.Listen.Addr().IsLoopback() {
			m.Get("allow").Errorf("missing; BMP has no authentication, so list the routers that may connect to %s", bmp.Listen)
		}
		bmp.Allow = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	}
	return bmp
}

func readBGP(n yamlfile.Node) *BGP {
	m := n.Mapping("listen", "as", "routers")
	speaker := &BGP{
		Listen:  yamlfile.Required(m.Get("listen"), parse.ListenAddr),
		AS:      yamlfile.Required(m.Get("as"), parsePeerAS),
		Routers: readRouters(m.Get("routers"), nil),
	}
	if len(speaker.Routers) == 0 {
		m.Get("routers").Errorf("missing; give the address and AS of each router that connects")
	}
	return speaker
}

var collectorPattern = regexp.MustCompile(`^rrc\d\d$`)

func parseCollector(text string) (string, error) {
	name := strings.TrimSuffix(strings.ToLower(text), ".ripe.net")
	if !collectorPattern.MatchString(name) {
		return "", fmt.Errorf("%q is not a RIS collector; write it like rrc00", text)
	}
	return name, nil
}

func parseWebSocketURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "ws" && u.Scheme != "wss" || u.Host == "" {
		return "", fmt.Errorf("%q is not a WebSocket URL; write it like %s", text, DefaultRISLiveURL)
	}
	return text, nil
}
