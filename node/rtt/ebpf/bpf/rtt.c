/*
 * The eBPF RTT engine: the twin of ../../software/sampler.go. It sends user
 * space one record for each closed window, and drops what is restricted.
 */
#include "flow.h"
#include "restrict.h"
#include "table.h"

/* TC_ACT_UNSPEC and TCX_NEXT: no verdict, run the next program. */
#define PASS_ON -1
/* TC_ACT_SHOT and TCX_DROP. */
#define DROP 2

struct flow_set {
	struct bpf_spin_lock lock;
	struct directory directory;
	struct flow flows[WAYS];
};

/* With the hash table's own header, a set must fit the allocator's 2 KiB class. */
_Static_assert(sizeof(struct flow_set) <= 2048 - 64, "a flow set would take 4 KiB");

struct window {
	__u64 start, retransmits;
	__u32 min, samples;
};

/* pairSet in tables.go mirrors it. */
struct pair_set {
	struct bpf_spin_lock lock;
	struct directory directory;
	struct window windows[WAYS];
};

/* window in engine.go reads it. */
struct record {
	__u64 start, end;
	__u32 min, samples, home;
	__u16 port;
	__u8 version, ttl;
	__be32 peer[4];
};

/* The loader sizes the first three maps. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct address);
	__type(value, __u32);
} homes SEC(".maps");

/* A hash by set number instead of an array, so that a set takes memory only once it is used. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct flow_set);
} flows SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct pair_set);
} pairs SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct stats);
} counters SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} records SEC(".maps");

/*
 * What is attached only jumps through this table, which the kernel empties when
 * our process ends. A tc filter that outlives a crash therefore drops nothing.
 * readers in load.go has the order.
 */
enum reader { READ_ETHER, READ_IP, READERS };

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, READERS);
	__type(key, __u32);
	__type(value, __u32);
} readers SEC(".maps");

/* generate.sh sets it, and a test compares it with the sources. */
const char source_hash[65] = SOURCE_HASH;

static const __u8 empty_set[sizeof(struct flow_set)];

/* Until then an unknown flow may have data in flight that we did not see. */
__u64 blind_until;

/* Tests supply the time, in nanoseconds. Otherwise the verifier removes the branch. */
volatile const bool clock_injected;
__u64 injected_time;

static __always_inline struct instant read_clock(void)
{
	__u64 ns = clock_injected ? injected_time : bpf_ktime_get_ns();
	__u64 us = ns / 1000;

	return (struct instant){us, us + (us * 1000 != ns)};
}

static __always_inline struct pair_key pair_of(__u32 home, const struct address *remote)
{
	struct pair_key key = {home, remote->version, {remote->words[0], remote->words[1] & bpf_htonl(0xffff0000)}};

	if (remote->version == 4)
		key.remote[0] &= bpf_htonl(0xffffff00);
	return key;
}

static __always_inline struct pair_set *pair_set_of(__u32 home, const struct address *remote, __u64 *tag)
{
	struct pair_key key = pair_of(home, remote);
	__u32 prefix[4] = {key.remote[0], key.remote[1]}, none[4] = {};

	*tag = tag_of(prefix, none, home, remote->version);

	__u32 index = set_of(*tag, settings.pair_sets);

	return bpf_map_lookup_elem(&pairs, &index);
}

/* Returns a pair's open window. Without a reply it may find no room. The set is locked. */
static __always_inline struct window *open_window(struct pair_set *set, __u64 tag, __u64 now, bool replied,
						  struct stats *stats)
{
	__u64 way = find_way(&set->directory, tag), lost_at;

	if (way >= WAYS) {
		way = claim_way(&set->directory, tag, now, !replied, &stats->prefix_evictions, &lost_at);
		if (way >= WAYS)
			return 0;
		set->windows[way] = (struct window){};
	}
	set->directory.slots[way].seen = now;
	set->directory.proven[way] |= replied;
	return &set->windows[way];
}

static __always_inline void count_retransmit(const struct segment *s, __u32 home, __u64 now, struct stats *stats)
{
	__u64 tag;
	struct pair_set *set = pair_set_of(home, &s->dst, &tag);

	stats->retransmits++;
	if (!set)
		return;
	bpf_spin_lock(&set->lock);
	struct window *w = open_window(set, tag, now, false, stats);

	if (w)
		w->retransmits++;
	bpf_spin_unlock(&set->lock);
}

/* Returns 0 for a packet that came over the backbone, whose TTL has another PoP's hops in it. */
static __always_inline __u8 internet_ttl(const struct segment *s)
{
	__u32 device = s->tap >> 8;

	return bpf_map_lookup_elem(&internet_side, &device) ? s->tap & 0xff : 0;
}

/* The functions that are not static are verified once, whatever path led to them. */
__noinline int record_sample(__u32 sample, const struct segment *reply, __u32 home, __u64 now, struct stats *stats)
{
	if (!reply || !stats)
		return 0;

	struct record closed = {};
	__u64 tag;
	struct pair_set *set = pair_set_of(home, &reply->src, &tag);

	stats->samples++;
	if (!set)
		return 0;
	bpf_spin_lock(&set->lock);
	struct window *w = open_window(set, tag, now, true, stats);

	if (w) {
		if (!w->samples)
			w->start = now;
		if (!w->samples || sample < w->min)
			w->min = sample;
		if (++w->samples >= settings.min_samples && now >= w->start + settings.window) {
			closed.start = w->start;
			closed.min = w->min;
			closed.samples = w->samples;
			w->samples = 0;
		}
	}
	bpf_spin_unlock(&set->lock);
	if (!closed.samples)
		return 0;

	closed.end = now;
	closed.home = home;
	closed.port = reply->src_port;
	closed.version = reply->src.version;
	closed.ttl = internet_ttl(reply);
	__builtin_memcpy(closed.peer, reply->src.words, sizeof(closed.peer));
	stats->windows++;
	if (bpf_ringbuf_output(&records, &closed, sizeof(closed), 0))
		stats->windows_lost++;
	return 0;
}

static __always_inline struct flow *use_flow(struct flow_set *set, __u64 way, __u64 now)
{
	struct slot *slot = &set->directory.slots[way];

	flow_expire(&set->flows[way], now, idle(slot, now));
	slot->seen = now;
	return &set->flows[way];
}

/* Returns the way of an outbound segment's flow, starting it if need be, or WAYS. The set is locked. */
static __always_inline __u64 admit(struct flow_set *set, __u64 tag, const struct segment *s, __u64 now,
				   struct stats *stats)
{
	__u64 way = find_way(&set->directory, tag), lost_at = 0;

	if (way < WAYS) {
		if (flow_foreign(&set->flows[way], s)) {
			set->directory.proven[way] = false;
			flow_start(&set->flows[way], s, true);
		}
		return way;
	}
	way = claim_way(&set->directory, tag, now, s->flags & SYN, &stats->flow_evictions, &lost_at);
	if (way >= WAYS)
		return WAYS;
	flow_start(&set->flows[way], s, now < blind_until);
	if (lost_at && lost_at + settings.blind_time > blind_until)
		blind_until = lost_at + settings.blind_time;
	return way;
}

__noinline int outbound(const struct segment *s, __u32 home, struct stats *stats)
{
	if (!s || !stats || s->flags & RST)
		return 0;

	__u64 tag = tag_of(s->src.words, s->dst.words, (__u32)s->src_port << 16 | s->dst_port, s->src.version);
	__u32 index = set_of(tag, settings.flow_sets);
	struct flow_set *set = bpf_map_lookup_elem(&flows, &index);
	__u64 now = read_clock().down;

	if (!set) {
		bpf_map_update_elem(&flows, &index, empty_set, BPF_NOEXIST);
		set = bpf_map_lookup_elem(&flows, &index);
	}
	if (!set) { /* out of memory */
		stats->flow_evictions++;
		blind_until = now + settings.blind_time;
		return 0;
	}

	bpf_spin_lock(&set->lock);
	__u64 way = admit(set, tag, s, now, stats);
	bool again = way < WAYS && flow_sent(use_flow(set, way, now), s, now);

	bpf_spin_unlock(&set->lock);
	if (again && !s->dropped)
		count_retransmit(s, home, now, stats);
	return 0;
}

__noinline int inbound(const struct segment *s, __u32 home, struct stats *stats)
{
	if (!s || !stats)
		return 0;

	__u64 tag = tag_of(s->dst.words, s->src.words, (__u32)s->dst_port << 16 | s->src_port, s->src.version);
	__u32 index = set_of(tag, settings.flow_sets), sample = 0;
	struct flow_set *set = bpf_map_lookup_elem(&flows, &index);

	if (!set)
		return 0;
	struct instant now = read_clock();

	bpf_spin_lock(&set->lock);
	__u64 way = find_way(&set->directory, tag);

	if (way < WAYS && flow_answered_by(&set->flows[way], s)) {
		set->directory.proven[way] = true;
		sample = flow_received(use_flow(set, way, now.down), s, now.up);
	}
	bpf_spin_unlock(&set->lock);
	if (sample && !s->dropped)
		record_sample(sample, s, home, now.down, stats);
	return 0;
}

__noinline int measure(struct __sk_buff *skb, __u32 ip_offset, __u32 dropped)
{
	struct extent rest = {ip_offset, 0};
	struct segment s = {.dropped = dropped};
	__u32 first = 0;

	if (!parse_ip(skb, &rest, &s) || !parse_tcp(skb, rest, &s))
		return 0;

	struct stats *stats = bpf_map_lookup_elem(&counters, &first);
	__u32 *from = bpf_map_lookup_elem(&homes, &s.src);
	__u32 *to = bpf_map_lookup_elem(&homes, &s.dst);

	if (!stats)
		return 0;
	if (from && !to) {
		stats->packets++;
		outbound(&s, *from, stats);
	} else if (to && !from) {
		stats->packets++;
		inbound(&s, *to, stats);
	}
	return 0;
}

__noinline int held_back(struct __sk_buff *skb, __u32 ip_offset)
{
	__u32 device = skb->ifindex, first = 0;
	struct datagram d = {};

	if (!bpf_map_lookup_elem(&internet_side, &device) || !restrictable(skb, ip_offset, &d))
		return false;

	__u32 *from = bpf_map_lookup_elem(&homes, &d.src);
	__u32 *to = bpf_map_lookup_elem(&homes, &d.dst);
	const struct address *remote;
	struct pair_key key;

	if (from && !to)
		key = pair_of(*from, remote = &d.dst);
	else if (to && !from)
		key = pair_of(*to, remote = &d.src);
	else
		return false;

	__s64 rate = rate_for(&key, remote);

	if (rate == UNLIMITED || (rate && afford(&key, rate, wire_size(skb, ip_offset, &d), read_clock().down)))
		return false;

	struct stats *stats = bpf_map_lookup_elem(&counters, &first);

	if (stats)
		stats->restricted++;
	return true;
}

static __always_inline int handle(struct __sk_buff *skb, __u32 ip_offset)
{
	bool dropped = any_rule && held_back(skb, ip_offset);

	measure(skb, ip_offset, dropped);
	return dropped ? DROP : PASS_ON;
}

SEC("tc")
int read_ether(struct __sk_buff *skb)
{
	struct extent rest;

	return skip_ethernet(skb, &rest) ? handle(skb, rest.offset) : PASS_ON;
}

SEC("tc")
int read_ip(struct __sk_buff *skb)
{
	return handle(skb, 0);
}

SEC("tc")
int outrider_ether(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &readers, READ_ETHER);
	return PASS_ON;
}

/* For devices without a link header, such as tun and WireGuard. */
SEC("tc")
int outrider_ip(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &readers, READ_IP);
	return PASS_ON;
}
