/*
 * Outrider's RTT detector for a v1model switch.
 *
 * Ports 0 and 1 are a bump in the wire. What arrives on any other port is a
 * mirror's copy, which is measured and dropped. No packet is ever changed.
 * Times are in microseconds.
 */
#include <core.p4>
#include <v1model.p4>

#include "types.p4"
#include "parser.p4"
#include "directory.p4"
#include "marks.p4"
#include "flow.p4"
#include "window.p4"
#include "restrict.p4"

control Detector(inout headers_t hdr, inout packet_t p, inout standard_metadata_t std) {
    settings_t cfg;
    tuning_t tuning;
    route_t route;
    bool from_home = false;
    bool to_home = false;

    @name(".configure")
    action configure(epoch_t epoch, bit<64> salt, bit<32> flow_sets, bit<32> pair_sets,
                     time_t window, bit<32> min_samples, time_t spacing, time_t copy_gap,
                     time_t blind_time, time_t max_ack_age, time_t max_echo_age,
                     time_t grace, time_t idle_time, time_t max_hold, bit<1> stamped) {
        cfg = {epoch, salt, flow_sets, pair_sets, window, min_samples, spacing, copy_gap,
               blind_time, max_ack_age, max_echo_age, grace, idle_time, max_hold, stamped == 1};
    }
    /* The driver sets the default action. Until then nothing is measured. */
    @name(".settings")
    table settings {
        actions = { configure; }
        default_action = configure(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0);
    }

    @name(".leaves")
    action leaves(home_t home) {
        from_home = true;
        route = {true, home, p.src, p.dst, 0};
    }
    @name(".home_sources")
    table home_sources {
        key = {
            p.version : exact @name("version");
            p.src     : lpm @name("address");
        }
        actions = { leaves; @defaultonly NoAction; }
        size = HOMES;
    }

    @name(".arrives")
    action arrives(home_t home) {
        to_home = true;
        route = {false, home, p.dst, p.src, 0};
    }
    @name(".home_destinations")
    table home_destinations {
        key = {
            p.version : exact @name("version");
            p.dst     : lpm @name("address");
        }
        actions = { arrives; @defaultonly NoAction; }
        size = HOMES;
    }

    @name(".judge")
    action judge(time_t threshold, time_t surge, bit<32> cell, epoch_t epoch) {
        tuning = {true, threshold, surge, cell, epoch};
    }
    @name(".tunings")
    table tunings {
        key = {
            route.home   : exact @name("home");
            route.prefix : exact @name("prefix");
        }
        actions = { judge; @defaultonly NoAction; }
        size = TUNINGS;
    }

    Restrict() restrict;
    TimeFlow() time_flow;
    SumUp() sum_up;

    apply {
        bool in_line = std.ingress_port <= 1;

        cfg = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, false};
        tuning = {false, 0, 0, 0, 0};
        route = {false, 0, 0, 0, 0};
        home_sources.apply();
        home_destinations.apply();
        if (from_home != to_home) {
            settings.apply();
        }

        if (cfg.epoch != 0) {
            p.now = std.ingress_global_timestamp;
            if (cfg.stamped) {
                p.now = hdr.ethernet.src;
            }
            route.prefix = route.remote[127:80];
            if (p.version == 4) {
                route.prefix = route.prefix & 0xffffff000000;
            }
            tunings.apply();
            if (in_line && !p.is_icmp) {
                restrict.apply(route, tuning, p.now, p.held);
            }
            /* A held segment still moves its flow on, or its repeat would pass for a first transmission. */
            if (p.is_tcp) {
                time_t sample;
                bool again;

                tally.count(PACKETS);
                time_flow.apply(cfg, route, p, hdr.tcp, sample, again);
                if (!p.held && (sample != 0 || again)) {
                    sum_up.apply(cfg, route, tuning, p.now, hdr.tcp.src_port, p.tap[7:0], sample);
                }
            }
        }

        if (in_line && !p.held) {
            std.egress_spec = std.ingress_port ^ 1;
        } else {
            mark_to_drop(std);
        }
    }
}

control NoEgress(inout headers_t hdr, inout packet_t p, inout standard_metadata_t std) {
    apply {}
}

control NoChecksum(inout headers_t hdr, inout packet_t p) {
    apply {}
}

V1Switch(Parse(), NoChecksum(), Detector(), NoEgress(), NoChecksum(), Deparse()) main;
