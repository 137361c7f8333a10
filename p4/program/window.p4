/* Takes each pair's window minima, applies the two-window rule and reports to the driver. */

struct window_t {
    epoch_t epoch;
    bit<32> serial; /* a gap shows that digests were lost */
    home_t home;
    address_t peer;
    bit<16> port;
    time_t start;
    time_t end;
    time_t minimum;
    bit<32> samples;
    bit<8> alarm;
    bit<8> ttl; /* or hop limit, of the packet that closed it */
}

struct retransmits_t {
    epoch_t epoch;
    bit<32> slot;
    home_t home;
    address_t peer;
    bit<48> count;
}

/* Beyond a pair's first few, retransmissions are reported at intervals, so that they crowd out no window. */
const bit<48> ALWAYS_REPORTED = 16;
const time_t REPORT_INTERVAL = 10000;

/* Takes a sample, or with a sample of 0 a retransmission. */
control SumUp(in settings_t cfg, in route_t route, in tuning_t tuning, in time_t now, in bit<16> port, in bit<8> ttl,
              in time_t sample) {
    @name(".window_start") register<time_t>(PAIR_SLOTS) window_start;
    register<time_t>(PAIR_SLOTS) window_minimum;
    register<bit<32>>(PAIR_SLOTS) window_samples;
    register<time_t>(PAIR_SLOTS) previous_minimum; /* 0 before the first window closes */
    register<bit<48>>(PAIR_SLOTS) retransmits;
    register<time_t>(PAIR_SLOTS) reported_at;
    register<bit<32>>(1) last_serial;

    Find() find;

    apply {
        place_t place;
        claim_t claim = INSIST;

        if (sample == 0) {
            claim = HUMBLE;
            tally.count(RETRANSMITS);
        } else {
            tally.count(SAMPLES);
        }
        find.apply(cfg, FLOW_SLOTS, cfg.pair_sets, 0, route.prefix ++ 80w0, (bit<48>)route.home, claim, now, place);
        if (place.contested) {
            tally.count(PAIR_EVICTIONS);
        }

        bit<32> slot = place.entry - FLOW_SLOTS;

        if (place.fresh) {
            window_samples.write(slot, 0);
            previous_minimum.write(slot, 0);
            retransmits.write(slot, 0);
        }
        if (place.found && sample == 0) {
            bit<48> count;
            time_t reported;

            entry_seen.write(place.entry, now);
            retransmits.read(count, slot);
            count = count + 1;
            retransmits.write(slot, count);
            reported_at.read(reported, slot);
            if (count <= ALWAYS_REPORTED || now - reported >= REPORT_INTERVAL) {
                reported_at.write(slot, now);
                digest<retransmits_t>(1, {cfg.epoch, slot, route.home, route.remote, count});
            }
        } else if (place.found) {
            time_t start;
            time_t minimum;
            bit<32> samples;

            entry_seen.write(place.entry, now);
            entry_proven.write(place.entry, 1);
            window_start.read(start, slot);
            window_minimum.read(minimum, slot);
            window_samples.read(samples, slot);
            if (samples == 0) {
                start = now;
                window_start.write(slot, start);
            }
            if (samples == 0 || sample < minimum) {
                minimum = sample;
                window_minimum.write(slot, minimum);
            }
            samples = samples + 1;

            if (samples < cfg.min_samples || now - start < cfg.window) {
                window_samples.write(slot, samples);
            } else {
                time_t previous;
                bit<32> serial;
                bit<8> alarm = 0;

                window_samples.write(slot, 0);
                previous_minimum.read(previous, slot);
                previous_minimum.write(slot, minimum);
                /* The two-window rule: the threshold is crossed in one step larger than the surge. */
                if (tuning.judged && previous != 0 && previous <= tuning.threshold &&
                    minimum > tuning.threshold && minimum - previous > tuning.surge) {
                    alarm = 1;
                    alarm_epoch.write(tuning.cell, tuning.epoch);
                    alarm_until.write(tuning.cell, now + cfg.max_hold);
                }
                last_serial.read(serial, 0);
                serial = serial + 1;
                last_serial.write(0, serial);
                tally.count(WINDOWS);
                digest<window_t>(1, {cfg.epoch, serial, route.home, route.remote, port, start, now, minimum, samples, alarm, ttl});
            }
        }
    }
}
